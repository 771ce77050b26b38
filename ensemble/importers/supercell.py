"""A defect from a periodic supercell: cut open, and with its ends in the basis of the wire."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from ensemble.core.blocks import Array, dagger, largest
from ensemble.errors import WARNING, EnsembleWarning, InputError
from ensemble.importers import gauge
from ensemble.importers.matching import in_cell_order, matched
from ensemble.importers.periodic import Periodic, at_nearest_images, blocks_along
from ensemble.importers.spinors import in_pairs, spin_order
from ensemble.importers.wire import ImportedWire, read_periodic, without_wrapping
from ensemble.models.matrices import DefectCells, IdealCell

_LENGTH_MISMATCH = 0.15  # Å
_SECOND_LAYERS = 0.3  # their weight in the fit of the gauge: they may feel the defect
_LAYERS_AROUND = 5  # from here on, a defect in the middle leaves the second layers' bonds alone


def read_defect(path: Path, wire: ImportedWire, label: str) -> DefectCells:
    """Its orbitals are reordered so that it begins and ends with one of the wire's layers."""
    supercell, periodic, ideal = read_periodic(path), wire.periodic, wire.ideal
    if (supercell.ranks is None) != (periodic.ranks is None):
        raise InputError(
            f"{path} and {periodic.path.name} have different kinds of orbitals. Give both from "
            "SIESTA, or both from Wannier90."
        )
    if supercell.holds_spin != periodic.holds_spin:
        raise InputError(
            f"Only one of {path} and {periodic.path.name} holds spin. Compute both with spin, "
            "even if the ideal wire is not magnetic."
        )
    if wire.spin_order:
        supercell = in_pairs(supercell, spin_order(supercell) or wire.spin_order)
    for note in supercell.notes:
        warnings.warn(note.removeprefix(WARNING), EnsembleWarning, stacklevel=2)
    if not (supercell.has_geometry and periodic.has_geometry):
        supercell, periodic = in_cell_order(supercell, periodic, wire.vector)
    along, cells = _extent(supercell, wire)
    k = np.insert(np.delete(wire.k, wire.along), along, 0.0)
    supercell = at_nearest_images(without_wrapping(supercell, along, k), along)
    per_layer = len(ideal.couplings)
    supercell, index = matched(supercell, periodic, along, cells, per_layer)
    blocks = blocks_along(supercell, along, k)[:2]

    starts = (cells - 2 * per_layer, cells - per_layer, 0, per_layer)
    layers = [index[start : start + per_layer].ravel() for start in starts]
    sites = np.arange(4 * len(layers[0]))
    if supercell.ranks is None:
        assert periodic.positions is not None
        one = gauge.sites_of(periodic.positions)
        sites = (one + len(one) * np.arange(4 * per_layer)[:, None]).ravel()
        blocks = _in_the_wires_gauge(blocks, layers, sites, ideal)

    _, last, first, _ = layers
    inner = np.setdiff1d(np.arange(supercell.orbitals), np.r_[first, last])
    _refuse_open_bonds(blocks[1, 0], first, last, supercell.path, wire)
    order = np.r_[first, inner, last]
    seam = blocks[1][:, last][:, :, first]
    defect = DefectCells(label, blocks[0][:, order][:, :, order], cells, orbitals=order)
    if seam.any():  # or else the file holds a piece with open ends
        defect = replace(defect, seam=seam)
    if cells >= _LAYERS_AROUND * per_layer and min(map(min, layers)) >= 0:
        inward = _ideal_inward(blocks[0], layers, sites if periodic.ranks is None else None, ideal)
        defect = replace(defect, ideal_inward=inward[:, :, inner])
    return defect


def _extent(supercell: Periodic, wire: ImportedWire) -> tuple[int, int]:
    """Which of its cell vectors lies along the wire, and how many cells it has."""
    assert supercell.cell is not None
    counts = np.round(supercell.cell @ wire.vector / (wire.vector @ wire.vector))
    errors = np.linalg.norm(supercell.cell - np.outer(counts, wire.vector), axis=1)
    along = int(np.where(counts > 0, errors, np.inf).argmin())
    cells, needed = int(counts[along]), 2 * len(wire.ideal.couplings)
    if errors[along] > _LENGTH_MISMATCH or cells < 1:
        raise InputError(
            f"The ends of {supercell.path} do not fit the wire: one of its cell vectors must be a "
            f"multiple of the wire's, {np.round(wire.vector, 3).tolist()} Å, and they are "
            f"{np.round(supercell.cell, 3).tolist()} Å. Give whole cells of this very wire."
        )
    if cells < needed:
        remedy = "Use a longer supercell"
        if cells > 1:
            enough = 1.06 * wire.sizes[cells // 2 + 1 :].max()
            remedy += f", or cut the farthest couplings with threshold = {enough:.2g} (eV)"
        raise InputError(
            f"The ends of {supercell.path} do not fit the wire: it has {cells} cells, and needs "
            f"{needed} or more, because the wire's couplings reach over {needed // 2}. {remedy}."
        )
    return along, cells


def _in_the_wires_gauge(
    blocks: Array, layers: list[Array], sites: Array, ideal: IdealCell
) -> Array:
    """Fitted on the four layers around the supercell's boundary, which are a stretch of wire."""
    index, size = np.concatenate(layers), len(layers[0])
    side = np.arange(4 * size) >= 2 * size
    is_outer = np.repeat([False, True, True, False], size)
    within, across = (block[0][np.ix_(index, index)] for block in blocks)
    across = across * (side[:, None] < side)
    actual = within * (side[:, None] == side) + across + dagger(across)
    stretch = ideal.stretch(4 * len(ideal.couplings))[0]
    # The two runs' energy zeros differ, and the trace does not depend on the gauge.
    actual = actual - np.eye(4 * size) * np.diag(actual - stretch)[is_outer].real.mean()
    centre = np.eye(4 * size) * np.diag(stretch).real.mean()
    actual, stretch = actual - centre, stretch - centre
    if not across.any():
        stretch = stretch * (side[:, None] == side)

    whole = ~np.isin(sites, sites[index < 0])
    weights = np.where(is_outer[:, None] & is_outer, 1, _SECOND_LAYERS)
    present = np.ix_(whole, whole)
    weighted = (actual * weights)[present], (stretch * weights)[present]
    rough = gauge.fitted(*weighted, sites[whole], np.eye(whole.sum()), gain=1.01)
    start = rough[np.ix_(is_outer[whole], is_outer[whole])]
    outer = np.ix_(is_outer, is_outer)
    fine = gauge.fitted(actual[outer], stretch[outer], sites[is_outer], start, gain=2.0)

    blocks, ends = blocks.astype(np.result_type(blocks, fine)), index[is_outer]
    blocks[..., ends] = blocks[..., ends] @ fine
    blocks[..., ends, :] = dagger(fine) @ blocks[..., ends, :]
    # Wannier functions stay orthonormal, and rounding must not make S look otherwise.
    blocks[0, 1], blocks[1, 1] = np.eye(blocks.shape[-1]), 0
    return blocks


def _ideal_inward(
    onsite: Array, layers: list[Array], sites: Array | None, ideal: IdealCell
) -> Array:
    """(2, first and last layer, all orbitals): the couplings inwards, were the wire ideal there."""
    before, last, first, after = layers
    size, link = len(first), ideal.link
    couplings = np.zeros((2, 2 * size, onsite.shape[1]), np.result_type(onsite, link))
    sides = ((0, first, after, link), (size, last, before, link.conj().transpose(0, 2, 1)))
    for row, end, inner, coupling in sides:
        if sites is not None:  # the inner layer keeps the file's gauge
            overlap = dagger(coupling[0]) @ onsite[0][np.ix_(end, inner)]
            coupling = coupling @ gauge.unitary_part(overlap, sites[:size])
        couplings[:, row : row + size, inner] = coupling
    return couplings


def _refuse_open_bonds(
    onward: Array, first: Array, last: Array, path: Path, wire: ImportedWire
) -> None:
    """Only the end layers are joined to the wire, so nothing else may bond across the boundary."""
    lost = abs(onward)
    lost[np.ix_(last, first)] = 0
    cut = wire.sizes[len(wire.ideal.couplings) + 1 :].max(initial=0)
    if largest(lost) > max(2 * cut, 0.1 * wire.sizes[1:].max()):
        raise InputError(
            f"The ends of {path} do not fit the wire: an orbital that is not in an end layer "
            f"couples across the supercell's boundary with {largest(lost):.2g} eV. Put the defect "
            "in the middle of a longer supercell, with the same cross-section as the wire."
        )
