"""A defect that was computed by itself stands for one in the wire only if its ends are ideal.

Here they are aligned with the wire, and it is measured how much the rest matters to T.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ensemble._util.sampling import evenly_spread
from ensemble.core.blocks import Array, Wire, largest
from ensemble.errors import WARNING, InputError
from ensemble.importers import ends
from ensemble.models import matrices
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
    transmissions = _transmissions([defect, *others], ideal, energies)
    if not transmissions:
        return f"{note}."
    changes = {energy: abs(t[2:] - t[1]).max() for energy, t in transmissions.items()}
    worst = max(changes, key=changes.__getitem__)
    note += f", which changes its T by up to {changes[worst]:.2g}, at {worst:g} eV."
    matters = any(
        changes[energy] > np.clip(_TOLERATED_SHARE * (t[0] - t[1]), 1e-5, _TOLERATED)
        for energy, t in transmissions.items()
    )
    if must_match and matters:
        reach = len(ideal.couplings)
        thinner = f" Each end is {reach} cells long, and a `threshold` shortens it."
        return (
            f"{WARNING}{note} Put the defect in the middle of a longer supercell, and compute it "
            f"with the wire's settings and as dense a k-grid.{thinner if reach > 1 else ''}"
        )
    return note


def _transmissions(
    defects: list[DefectCells], ideal: IdealCell, energies: Array
) -> dict[float, Array]:
    """At some of the energies: the open channels, then T of each defect alone."""
    wire = Wire(
        matrices.build_lead(ideal),
        tuple(matrices.as_scatterer(defect, ideal) for defect in defects),
    )
    transmissions = {}
    for energy in np.unique(evenly_spread(np.sort(energies), _CHECKED_ENERGIES)).tolist():
        with suppress(InputError):  # the run itself reports an energy where T is not defined
            solver = solver_at(Problem([wire]), ideal.fermi_energy + energy, "pivoted")
            transmissions[energy] = np.r_[solver.channels, solver.defect_eigenvalues[0].sum(axis=1)]
    return transmissions


def has_ideal_ends(defect: DefectCells) -> bool:
    """Whether its first and last orbitals are meant to be those of ideal cells."""
    return defect.seam is not None or (defect.left is None and defect.cells >= 3)


def aligned(defect: DefectCells, ideal: IdealCell) -> tuple[DefectCells, float]:
    """With its energy zero moved until its end cells best match the ideal one, and the shift."""
    if defect.left is not None or defect.cells < 3:
        raise InputError(
            f"The defect {defect.label} has no ideal end cells to align by. Give three cells "
            "or more without h_left and h_right, or set align = false."
        )
    n = ideal.size
    h, s = np.array([defect.onsite[:, :n, :n], defect.onsite[:, -n:, -n:]]).transpose(1, 0, 2, 3)
    shift = -float((np.vdot(s, h - ideal.onsite[0]) / np.vdot(s, s)).real)

    def moved(pair: Array) -> Array:
        return np.array([pair[0] + shift * pair[1], pair[1]])

    seam = None if defect.seam is None else moved(defect.seam)
    return replace(defect, onsite=moved(defect.onsite), seam=seam), shift


def alternatives(defect: DefectCells, ideal: IdealCell) -> tuple[list[DefectCells], float]:
    """Other ways to join it to the wire, which all agree if its ends are ideal.

    One has the ideal wire in place of its end layers. Two more take the coupling that crosses its
    supercell's boundary for the way in, and for the way out. Also gives the largest difference
    in H, in eV.
    """
    layer, size, link = ideal.link.shape[1], defect.onsite.shape[1], ideal.link
    onsite = defect.onsite.astype(np.result_type(defect.onsite, link))
    onsite[:, :layer, :layer] = onsite[:, -layer:, -layer:] = ideal.stretch(len(ideal.couplings))
    if size > 2 * layer and defect.cells >= 3 * len(ideal.couplings):
        onsite[:, :layer, -layer:] = onsite[:, -layer:, :layer] = 0
    if defect.ideal_inward is not None:
        ends = np.r_[:layer, size - layer : size]
        onsite[:, ends, layer:-layer] = defect.ideal_inward
        onsite[:, layer:-layer, ends] = defect.ideal_inward.conj().transpose(0, 2, 1)
    others, difference = [replace(defect, onsite=onsite)], largest((onsite - defect.onsite)[0])
    if defect.seam is not None:
        difference = max(difference, largest((defect.seam - link)[0]))
        for entering, leaving in ((defect.seam, link), (link, defect.seam)):
            left = np.pad(entering, ((0, 0), (0, 0), (0, size - layer)))
            right = np.pad(leaving, ((0, 0), (size - layer, 0), (0, 0)))
            others.append(replace(defect, left=left, right=right))
    return others, difference
