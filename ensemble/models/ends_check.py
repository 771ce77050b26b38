"""How much it matters to T that a defect's ends are not quite the ideal wire."""

from contextlib import suppress

import numpy as np

from ensemble._util.sampling import evenly_spread
from ensemble.core.blocks import Array, Wire
from ensemble.errors import WARNING, InputError
from ensemble.models import ends, matrices
from ensemble.models.matrices import DefectCells, IdealCell
from ensemble.transport.solver import Problem, solver_at

_ROUNDING = 5e-6  # eV: Wannier90 writes six decimals
_CHECKED_ENERGIES = 12
_TOLERATED = 1e-3  # in T
_TOLERATED_SHARE = 0.1  # of the defect's reflection, which sets ξ


def report(
    defect: DefectCells, ideal: IdealCell, shift: float, energies: Array, must_match: bool
) -> str:
    others, difference = ends.alternatives(defect, ideal)
    note = (
        f"The defect {defect.label} is shifted by {round(shift, 9) + 0:+.4g} eV. Its ends differ "
        f"from the ideal wire by up to {round(difference, 9):.2g} eV, couplings included"
    )
    if difference < _ROUNDING:
        return f"{note}."
    found = _transmissions([defect, *others], ideal, energies)
    if not found:
        return f"{note}."
    changes = {energy: abs(t[2:] - t[1]).max() for energy, t in found.items()}
    worst = max(changes, key=changes.__getitem__)
    note += f", which changes its T by up to {changes[worst]:.2g}, at {worst:g} eV."
    matters = any(
        changes[energy] > np.clip(_TOLERATED_SHARE * (t[0] - t[1]), 1e-5, _TOLERATED)
        for energy, t in found.items()
    )
    if must_match and matters:
        reach = len(ideal.couplings)
        thinner = f" Each end is {reach} cells long, and a `threshold` shortens it."
        return (
            f"{WARNING}{note} Put the defect in the middle of a longer supercell, and compute it "
            f"with the wire's settings and as dense a k-grid.{thinner * (reach > 1)}"
        )
    return note


def _transmissions(
    defects: list[DefectCells], ideal: IdealCell, energies: Array
) -> dict[float, Array]:
    """At some of the energies: the open channels, then T of each defect alone."""
    wire = Wire(
        matrices.build_lead(ideal), tuple(matrices.as_scatterer(each, ideal) for each in defects)
    )
    found = {}
    for energy in np.unique(evenly_spread(np.sort(energies), _CHECKED_ENERGIES)).tolist():
        with suppress(InputError):  # the run itself reports an energy where T is not defined
            solver = solver_at(Problem([wire]), ideal.fermi_energy + energy, "pivoted")
            found[energy] = np.r_[solver.channels, solver.defect_eigenvalues[0].sum(axis=1)]
    return found
