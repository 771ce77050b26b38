"""From the tables of kind "matrices" to a system, with a check of each defect's ends."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ensemble.core.blocks import Array, Wire
from ensemble.errors import InputError
from ensemble.models import ends, matrices
from ensemble.models.imported.supercell import read_defect
from ensemble.models.imported.wire import read_wire
from ensemble.models.matrices import DefectCells, IdealCell
from ensemble.models.system import WARNING
from ensemble.spec.tables import DefectTable, WireTable, is_npz
from ensemble.transport.solver import solver_at

_ROUNDING = 5e-6  # eV: Wannier90 writes six decimals
_CHECKED_ENERGIES = 12
_TOLERATED = 1e-3  # in T
_TOLERATED_SHARE = 0.1  # of the defect's reflection, which sets ξ


def read_matrices(
    wire: WireTable, tables: Sequence[DefectTable], energies: Array | None
) -> tuple[IdealCell, list[DefectCells]]:
    """The cell's notes tell of the defects too. Their ends are checked at these `energies`."""
    assert wire.file is not None
    source = None
    if is_npz(wire.file):
        ideal = matrices.ideal_cell(matrices.Arrays.read(wire.file, matrices.WIRE_ARRAYS))
    else:
        options = (wire.axis, wire.k, wire.threshold, wire.period, wire.fermi_energy)
        ideal = (source := read_wire(wire.file, *options)).ideal
    if wire.fermi_energy is not None:
        ideal = replace(ideal, fermi_energy=wire.fermi_energy)
    defects, notes = [], list(ideal.notes)
    for table in tables:
        assert table.file is not None
        if is_npz(table.file):
            arrays = matrices.Arrays.read(table.file, matrices.DEFECT_ARRAYS)
            defect = matrices.defect_cells(arrays, table.label, ideal)
        elif source:
            defect = read_defect(table.file, source, table.label)
        else:
            raise InputError(f"{table.file} must be an .npz file, as the wire's file is.")
        # In an .npz file, ends that differ may be the very barrier that is meant.
        is_supercell, shift = not is_npz(table.file), 0.0
        if is_supercell if table.align is None else table.align:
            defect, shift = ends.aligned(defect, ideal)
        if energies is not None and ends.has_ideal_ends(defect):
            notes.append(_report(defect, ideal, shift, energies, is_supercell or bool(table.align)))
        defects.append(defect)
    return replace(ideal, notes=tuple(notes)), defects


def _report(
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
    chosen = np.linspace(0, len(energies) - 1, _CHECKED_ENERGIES).round().astype(int)
    found = {}
    for energy in np.unique(np.sort(energies)[chosen]).tolist():
        with suppress(InputError):  # the run itself reports an energy where T is not defined
            solver = solver_at(wire, ideal.fermi_energy + energy, "pivoted")
            found[energy] = np.r_[solver.channels, solver.defect_eigenvalues.sum(axis=1)]
    return found
