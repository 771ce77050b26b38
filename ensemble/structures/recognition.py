"""Finding the ideal wire in one given structure, and the stretches that differ from it."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.structures.fit import AT_SITE, best_motion, guessed_motions
from ensemble.structures.lattice import Lattice, Patch, joined, moved, potentials_of

log = logging.getLogger("ensemble")

IDEAL = 2e-5  # Å: five decimals
_SAME_CELL = 0.01  # Å


def lead_in_header(atoms: Atoms, source: str) -> tuple[float, int]:
    """Its period, and its number of atoms."""
    try:
        return float(atoms.info["period"]), int(atoms.info["lead_atoms"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"{source} does not describe its lead: its header has no `period` and `lead_atoms`. "
            "Give the lead's unit cell as a file, with --lead."
        ) from None


def lead_from_header(atoms: Atoms, source: str) -> Atoms:
    """The lowest period of the structure, as a periodic cell. The atoms may be in any order."""
    period, count = lead_in_header(atoms, source)
    heights = atoms.positions[:, 2] - atoms.positions[:, 2].min()
    lowest = atoms[np.flatnonzero(heights < period + _SAME_CELL)]
    # A ring that the end cuts through is there twice, one period apart.
    images = KDTree(lowest.positions + np.array([0, 0, period])).query(lowest.positions)[0]
    cell = lowest[images > AT_SITE] if 0.5 < period < np.inf else lowest[:0]
    # A defect in the next cell may reach a little way into this one.
    rises = cell.positions[:, 2] - atoms.positions[:, 2].min()
    cell = cell[np.sort(np.argsort(rises)[: max(count, (rises < period - AT_SITE).sum())])]
    if len(cell) != count or not count:
        raise InputError(
            f"The ends of {source} do not match the lead: its first {period:g} Å hold {len(cell)} "
            f"atoms, and the header says lead_atoms = {count}. Correct the header or the end."
        )
    cell.cell, cell.pbc = [0, 0, period], (False, False, True)
    return cell


class Stretches(NamedTuple):
    """The parts of a structure that are not ideal."""

    patches: list[tuple[int, Patch, Array]]  # each with its first layer, and its atoms' layers
    indices: list[Array]  # of each patch's atoms in the structure; -1 for one that was added
    layers: int  # with those that were added to complete the ends
    given: range  # the layers that hold the structure's own atoms
    origin: float  # Å from the start of layer 0 to the structure's first atom
    placed: Array  # the structure's atoms in the straight wire, in the lattice's frame
    on_sites: Array  # (layers, sites): the atom there, or -1. For ideal layers and contacts only.
    rotation: Array = np.eye(3)  # about z, that has put the structure on the lattice
    unbent: Array | None = None  # of a bent wire: its one patch's positions in a straight one


@dataclass(frozen=True, eq=False)
class Recognized:
    lattice: Lattice
    atoms: Atoms  # in the lattice's frame, with the ends completed to whole ideal layers
    layer_of: Array  # of each atom, from 0
    site_of: Array  # of each of the structure's atoms, from the first of layer 0
    is_ideal: Array  # for each layer
    first_unit: int
    size: int  # units in a layer
    margin: int  # ideal layers at each end of a patch

    def stretches(self, given: int, stays_within: bool = False) -> Stretches:
        """The first `given` atoms are the structure's own.

        Each patch has ideal ends, so that displaced atoms reach only the next layer. But with
        `stays_within`, none goes beyond the structure's own layers.
        """
        own = range(self.layer_of[:given].min(), self.layer_of[:given].max() + 1)
        inside = np.convolve(~self.is_ideal, np.ones(2 * self.margin + 1), "same") > 0
        if stays_within:
            inside[: own.start] = inside[own.stop :] = False
        patches, indices = [], []
        for start, stop in np.flatnonzero(np.diff(np.r_[False, inside, False])).reshape(-1, 2):
            members = self._within(start, stop)
            atoms = self.lattice.screwed(
                self.atoms[members], -(self.first_unit + start * self.size)
            )
            patch = Patch(atoms, int(stop - start) * self.size)
            patches.append((int(start), patch, self.layer_of[members]))
            indices.append(np.where(members < given, members, -1))
        origin = self.atoms.positions[:given, 2].min() - self.first_unit * self.lattice.shift
        on_sites = np.full((len(self.is_ideal), self.size * len(self.lattice.unit)), -1)
        every = np.arange(len(self.site_of))
        ideal = every[self.is_ideal[self.layer_of[every]] | (every >= given)]
        on_sites.flat[self.site_of[ideal]] = ideal
        placed = self.atoms.positions[:given]
        return Stretches(patches, indices, len(self.is_ideal), own, origin, placed, on_sites)

    @cached_property
    def _by_layer(self) -> tuple[Array, Array]:
        order = np.argsort(self.layer_of, kind="stable")
        return order, np.searchsorted(self.layer_of[order], np.arange(len(self.is_ideal) + 1))

    def _within(self, start: int, stop: int) -> Array:
        order, firsts = self._by_layer
        return order[firsts[start] : firsts[stop]]


class Sites:
    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self._margin = lattice.units_across(2.0) + 1
        ideal = lattice.units(-self._margin, lattice.units_per_cell + self._margin)
        self._tree = KDTree(ideal.positions)

    def nearest(self, positions: Array) -> tuple[Array, Array]:
        """The offset from each atom's nearest site, and that site's index along the whole wire."""
        lattice, folded = self.lattice, positions.copy()
        units = (positions[:, 2] // lattice.period).astype(np.int64) * lattice.units_per_cell
        # A whole period may still rotate a unit's atoms into each other, as it does in (4,2).
        plane = (positions[:, 0] + 1j * positions[:, 1]) * np.exp(-1j * lattice.twist * units)
        folded[:, 0], folded[:, 1] = plane.real, plane.imag
        folded[:, 2] -= lattice.shift * units
        along = self._tree.query(folded)[1] + len(lattice.unit) * (units - self._margin)
        return positions - lattice.positions_at(along), along


def recognize(
    atoms: Atoms,
    lattice: Lattice,
    size: int,
    source: str,
    step: float,
    margin: int = 1,
    are_changed: Array | bool = False,
    contacts: Array | None = None,
) -> Recognized:
    """`step` is the last digit of the coordinates, in Å: the coarser of the device and the lead.

    `are_changed` marks atoms that are not ideal, wherever they are. `contacts` is given for a wire
    between contacts, which then begins a layer. It is 0 for the wire's atoms, and -1 or 1 for those
    of an ideal piece that follows on its left or right.
    """
    sites, unit = Sites(lattice), lattice.unit
    atoms = _aligned(moved(atoms, lattice.frame[:3, :3], lattice.frame[:3, 3]), sites)
    if step:
        atoms = _without_rounding(atoms, sites, step, source)
    offsets, index = sites.nearest(atoms.positions)
    distances = np.linalg.norm(offsets, axis=1)
    kind = index % len(unit)
    at_site = (distances < AT_SITE) & (atoms.numbers == unit.numbers[kind])
    units = (margin + 1) * size + lattice.units_across(0.0)
    by_height = (atoms.positions[:, 2] - unit.positions[:, 2].mean()) / lattice.shift
    unit_of = np.where(distances < 0.7, index // len(unit), by_height.round().astype(np.int64))
    if contacts is not None:
        before, behind = unit_of[contacts < 0], unit_of[contacts > 0]
        units += -(units + len(before) // len(unit)) % size
        # An atom of the wire may lean over its end.
        ends = before.max(initial=unit_of.min() - 1) + 1, behind.min(initial=unit_of.max() + 1) - 1
        unit_of = np.where(contacts == 0, unit_of.clip(*ends), unit_of)
    added, first, last = _completed_ends(atoms, lattice, index, at_site, size, units, source)

    exact = at_site & (distances < IDEAL) & (atoms.arrays["onsite"] == unit.arrays["onsite"][kind])
    exact &= abs(potentials_of(atoms) - potentials_of(unit)[kind]) < 1e-7
    exact &= np.logical_not(are_changed)
    exact[np.setdiff1d(np.arange(len(atoms)), np.unique(index, return_index=True)[1])] = False
    layer_of = (np.r_[unit_of, added // len(unit)] - first) // size
    layers = (last - first) // size
    exact = np.r_[exact, np.ones(len(added), bool)]
    counts = [np.bincount(layer_of[mask], minlength=layers) for mask in (exact, ~exact)]
    is_ideal = (counts[0] == size * len(unit)) & (counts[1] == 0)
    whole, site_of = joined(atoms, lattice.at_sites(added)), index - first * len(unit)
    return Recognized(lattice, whole, layer_of, site_of, is_ideal, first, size, margin)


def _aligned(atoms: Atoms, sites: Sites) -> Atoms:
    """Shifted, and rotated about z, so that its first period lies on the lattice."""
    heights = atoms.positions[:, 2]
    head = atoms[np.flatnonzero(heights < heights.min() + sites.lattice.period - AT_SITE)]

    def offsets(motion: tuple[Array, Array]) -> Array:
        return sites.nearest(head.positions @ motion[0].T + motion[1])[0]

    best = (np.eye(3), np.zeros(3))
    if abs(offsets(best)).max() < IDEAL:
        return atoms
    # Of equally good ones the first wins, and those that do not rotate come first.
    best = min(
        guessed_motions(sites.lattice, head),
        key=lambda m: round(float((offsets(m) ** 2).mean()), 8),
        default=best,
    )
    placed = moved(head, *best).positions
    return moved(moved(atoms, *best), *best_motion(placed, placed - offsets(best)))


def _without_rounding(atoms: Atoms, sites: Sites, step: float, source: str) -> Atoms:
    """With the atoms on their sites that are off by rounding alone.

    The lead's period is rounded too, so a long device drifts off its lattice. The drift is fitted
    on ever longer pieces.
    """
    period, length = sites.lattice.period, 2 * sites.lattice.period
    heights, strain = atoms.positions[:, 2] - atoms.positions[:, 2].min(), 0.0
    while True:
        piece = np.flatnonzero(heights < length)
        piece = piece[:: len(piece) // 20_000 + 1]
        for reach in (12 * step, 2 * step):
            offsets = sites.nearest(atoms.positions[piece])[0]
            near = np.linalg.norm(offsets, axis=1) < reach
            if near.any() and np.ptp(near_heights := heights[piece[near]]):
                slope = np.polyfit(near_heights, offsets[near, 2], 1)[0]
                slope = np.clip(strain + slope, -step / period, step / period) - strain
                strain += slope
                on_sites = atoms.positions[piece[near]] - offsets[near]
                atoms.positions[:, 2] -= slope * heights
                atoms = moved(atoms, *best_motion(atoms.positions[piece[near]], on_sites))
        if length > heights.max():
            break
        length *= 3
    offsets = sites.nearest(atoms.positions)[0]
    distances = np.linalg.norm(offsets, axis=1)
    atoms.positions[distances < 2 * step] -= offsets[distances < 2 * step]
    if (furthest := distances[distances < 2 * step].max(initial=0)) > IDEAL:
        log.info(
            f"{source} or its lead is rounded to {step:.1g} Å. Atoms that are up to {furthest:.1g} "
            "Å from a site of the lead count as ideal."
        )
    return atoms


def _completed_ends(
    atoms: Atoms,
    lattice: Lattice,
    index: Array,
    at_site: Array,
    size: int,
    margin: int,
    source: str,
) -> tuple[Array, int, int]:
    """The sites to add so that `margin` ideal units end each side; the first and the last unit."""
    heights = atoms.positions[:, 2]
    per_cell = len(lattice.unit) * lattice.units_per_cell
    lowest = np.full(per_cell, index.max() + per_cell)
    highest = np.full(per_cell, index.min() - per_cell)
    np.minimum.at(lowest, index[at_site] % per_cell, index[at_site])
    np.maximum.at(highest, index[at_site] % per_cell, index[at_site])
    is_whole_cells = np.ptp(highest - lowest) == 0
    for side, outermost, sign in (("left", lowest, 1), ("right", highest, -1)):
        depth = sign * heights - (sign * heights).min()
        strays = (~at_site & (depth < lattice.period - AT_SITE)).sum()
        # Each row of sites must begin within the first period, or the end lacks an atom.
        begins = sign * lattice.at_sites(outermost).positions[:, 2] - (sign * heights).min()
        lacking = (begins > lattice.period + (1.5 if is_whole_cells else AT_SITE)).sum()
        if strays or lacking or (lowest > highest).any():
            raise InputError(
                f"The {side} end of {source} does not match the lead: in its outermost period, "
                f"{strays} atoms are over {AT_SITE} Å from a site of theirs, and {lacking} sites "
                "are empty. Both ends must be ideal cells of the lead, a whole number of periods "
                "apart."
            )
    first = int(lowest.min()) // len(lattice.unit) - margin
    last = first + -(-(int(highest.max()) // len(lattice.unit) + 1 + margin - first) // size) * size
    before = np.arange(first * len(lattice.unit), lowest.max())
    after = np.arange(highest.min(), last * len(lattice.unit))
    added = np.r_[
        before[before < lowest[before % per_cell]], after[after > highest[after % per_cell]]
    ]
    return added, first, last
