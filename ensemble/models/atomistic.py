"""From a lattice, its defects and a model to the blocks of a wire."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy import sparse

from ensemble.core.blocks import Array, Block, Lead, Scatterer, Wire, largest
from ensemble.errors import WARNING, InputError
from ensemble.models import slicing
from ensemble.models.bands import band_structure, fermi_energy
from ensemble.models.candidates import Candidates
from ensemble.models.images import Origin, images_of
from ensemble.models.model import BlockModel, Model, element_pairs
from ensemble.models.system import System
from ensemble.structures import symmetry
from ensemble.structures.bonds import close_pairs, refuse_overlaps
from ensemble.structures.geometry import Geometry
from ensemble.structures.lattice import (
    Lattice,
    Patch,
    carried,
    joined,
    matching,
    moved,
    rotation_about_z,
)
from ensemble.structures.surroundings import slant
from ensemble.structures.symmetry import Defect

_TAIL = 4.0  # Å beyond the cutoff
_LARGE_LAYER = 64  # orbitals, from which on it pays to know a scatterer's images
_LARGE_COUPLING, _SMALL_COUPLING = 0.25, 0.005  # eV. At 3 Å, carbon loses 0.05 to 0.22.


class Share(NamedTuple):
    """Classes of defects whose positions are all equally likely, and their weight together."""

    defects: Sequence[Defect]
    weight: float


class Layout(NamedTuple):
    """A wire in layers, and every place that a defect can have in one."""

    lattice: Lattice
    geometry: Geometry
    lead: Lead
    origins: list[Origin]  # of each scatterer
    placed: list[tuple[int, int]]
    classes: list[int]  # of each placement
    fuller: Geometry | None  # with the candidates

    def system(self, wire: Wire, shares: Sequence[Share], fermi: float, bands: Array) -> System:
        defects, geometry = _defects_in(shares), self.geometry
        owners = np.array([i for i, x in enumerate(shares) for _ in x.defects], int)[self.classes]
        weights = np.array([share.weight for share in shares])[owners] / np.bincount(owners)[owners]
        return System(
            wire,
            fermi,
            bands,
            self.lattice.period,
            (geometry.units_per_layer, geometry.lattice.units_per_cell),
            tuple(defect.label for defect in defects),
            np.array(self.classes, np.int64),
            weights / weights.sum(),
            geometry,
            details=tuple({key: float(x) for key, x in d.details.items()} for d in defects),
        )


def _defects_in(shares: Sequence[Share]) -> list[Defect]:
    return [defect for share in shares for defect in share.defects]


def laid_out(
    lattice: Lattice,
    model: BlockModel,
    shares: Sequence[Share],
    candidates: Candidates | None = None,
    whole_cells: bool = False,
    fewest_units: int = 1,
) -> Layout:
    """With `whole_cells`, a chiral wire's layers repeat by a shift alone."""
    defects, step = _defects_in(shares), lattice.units_per_cell if whole_cells else 1
    cells = lattice.in_whole_cells() if step > 1 else lattice
    size = -(-max(fewest_units, units_within(lattice, model.cutoff)) // step)
    matrices = symmetry.operations(lattice)
    order = symmetry.rotation_order(matrices) if model.is_isotropic and step == 1 else 1
    while True:
        lead = build_lead(cells, model, size, order)
        origins, placed, classes = _placed(lattice, defects, matrices, lead.order, size * step)
        patches = [origin.patch(lattice) for origin in origins]
        patches = [replace(patch, units=patch.units // step) for patch in patches]
        geometry = Geometry(cells, size, lead.order, tuple(patches), model.inert)
        fuller = candidates and _with_candidates(geometry, placed, candidates)
        every = [(index, 0) for index in range(len(placed))]
        sides = _possible_neighbours(fuller or geometry, every if fuller else placed, model.cutoff)
        if not len(close_pairs(sides[0], cells.screwed(sides[1], size), model.cutoff)[0]):
            return Layout(lattice, geometry, lead, origins, placed, classes, fuller or None)
        size += 1  # displaced atoms reach across a whole layer


def build_system(
    lattice: Lattice,
    model: Model,
    shares: Sequence[Share] = (),
    touching: bool = False,
    candidates: Candidates | None = None,
    whole_cells: bool = False,
    fewest_units: int = 1,
) -> System:
    defects, was_isotropic = _defects_in(shares), model.is_isotropic
    check(lattice, model, defects)
    options = candidates, whole_cells, fewest_units
    layout = laid_out(lattice, model, shares, *options)
    _, geometry, lead, origins, placed, classes, fuller = layout
    cells, size = geometry.lattice, geometry.units_per_layer
    if touching:
        before, after = _possible_neighbours(geometry, placed, model.cutoff)
        refuse_overlaps("A pair of touching defects", before, after)
    wire = _wire(geometry, model, lead, placed, touching)
    if cells is lattice and lead.size >= _LARGE_LAYER and not lead.is_complex:
        originals, images = images_of(
            lattice, size, model, origins, lambda x: build_scatterer(lattice, size, model, x)[0]
        )
        wire = replace(wire, originals=originals, images=images)
    for index, defect in enumerate(defects):
        first = wire.scatterers[placed[classes.index(index)][0]]
        slicing.refuse_indefinite_overlap(f"The {defect.label}", lead, first)

    if cells.twist and not model.is_isotropic:
        raise InputError(
            "model.hopping depends on a bond's direction about the axis, which a chiral wire's "
            "short layers cannot hold. Use the distance and the part along z alone."
        )
    if was_isotropic != model.is_isotropic:
        return build_system(lattice, model, shares, touching, *options)

    bands = band_structure(lead)
    if (fermi := model.fermi_energy) is None:
        fermi = fermi_energy(lead, bands, size * model.filled_levels(cells.unit))
    system = replace(
        layout.system(wire, shares, fermi, bands),
        notes=model_notes(lattice, model, defects),
        spin_degeneracy=model.spin_degeneracy,
    )
    if not fuller:
        return system
    every = [(index, 0) for index in range(len(placed))]
    wire = _wire(fuller, model, build_lead(fuller.lattice, model, size, 1), every, touching)
    return replace(
        system, candidates=replace(system, wire=wire, geometry=fuller, bands=np.zeros(0))
    )


def _with_candidates(
    geometry: Geometry, placed: list[tuple[int, int]], candidates: Candidates
) -> Geometry:
    lattice, plain = geometry.lattice, geometry.without_rotations(np.array(placed))
    patches = tuple(candidates.in_patch(lattice, patch) for patch in plain.patches)
    return replace(plain, lattice=candidates.in_lattice(lattice), patches=patches)


def _wire(
    geometry: Geometry, model: Model, lead: Lead, placed: list[tuple[int, int]], touching: bool
) -> Wire:
    lattice, size = geometry.lattice, geometry.units_per_layer
    neighbours = _possible_neighbours(geometry, placed, model.cutoff) if touching else None
    built = [build_scatterer(lattice, size, model, x, neighbours) for x in geometry.patches]
    couplings = _touching_couplings(geometry, model, [x[1] for x in built]) if touching else {}
    return Wire(lead, tuple(entry[0] for entry in built), tuple(placed), couplings)


def check(lattice: Lattice, model: Model, defects: Sequence[Defect]) -> None:
    margin = lattice.units_across(3.0)
    for label, patch in [("wire", Patch(lattice.unit, 1)), *((d.label, d.patch) for d in defects)]:
        atoms = lattice.padded(patch, margin, margin).atoms
        refuse_overlaps(f"The {label}", atoms)
        if not model.counts(atoms).any():
            raise InputError(f"The {label} has no atom with an orbital in this model. Use another.")
        model.check(atoms)


def _ideal_pairs(lattice: Lattice, reach: float) -> tuple[Atoms, Array, Array, Array]:
    ahead = lattice.units(0, lattice.units_across(reach) + 2)
    return ahead, *close_pairs(lattice.unit, ahead, reach)


def units_within(lattice: Lattice, cutoff: float) -> int:
    """The fewest in a layer, with which only neighbouring layers couple."""
    _, _, j, vectors = _ideal_pairs(lattice, cutoff + 1e-5)
    distances = np.linalg.norm(vectors, axis=1)
    if (distances[distances > 0] > cutoff - 1e-5).any():  # 0 is an atom's from itself
        raise InputError(
            f"model.cutoff = {cutoff:g} Å lies exactly on a distance between atoms, so "
            "rounding would decide which of them couple. Move it by 0.01 Å."
        )
    return max(1, int(j.max()) // len(lattice.unit))


def model_notes(lattice: Lattice, model: Model, defects: Sequence[Defect] = ()) -> tuple[str, ...]:
    margin = lattice.units_across(model.cutoff)
    patches = Patch(lattice.unit, 1), *(defect.patch for defect in defects)
    own = (model.notes(lattice.surrounded(patch, margin)) for patch in patches)
    return *_cutoff_notes(lattice, model, defects), *next(filter(None, own), ())


def _cutoff_notes(lattice: Lattice, model: Model, defects: Sequence[Defect]) -> tuple[str, ...]:
    """What the cutoff drops in the wire. A warning, if that is much there or around a defect."""
    if not model.has_tails:
        return ()
    ahead, *pairs = _ideal_pairs(lattice, model.cutoff + _TAIL)
    distances, sizes = _dropped(model, lattice.unit, ahead, *pairs)
    note = (
        f"The cutoff of {model.cutoff:g} Å drops couplings of up to {sizes.max(initial=0):.2g} eV."
    )
    for defect in defects:
        if set(defect.patch.atoms.numbers) - set(lattice.unit.numbers):
            margin = lattice.units_across(model.cutoff + _TAIL)
            atoms = lattice.padded(defect.patch, margin, margin).atoms
            dropped_inside = _dropped(
                model, atoms, atoms, *close_pairs(atoms, None, model.cutoff + _TAIL)
            )
            distances, sizes = np.r_[distances, dropped_inside[0]], np.r_[sizes, dropped_inside[1]]
    if sizes.max(initial=0) < _LARGE_COUPLING:
        return (note,)
    enough = np.ceil(2 * (distances[sizes > _SMALL_COUPLING].max() + 0.01)) / 2
    return (
        f"{WARNING}The cutoff of {model.cutoff:g} Å is too short for this wire: it drops "
        f"couplings of up to {sizes.max():.2g} eV, which moves the bands. Set model.cutoff = "
        f"{enough:g} (for transmit, --cutoff).",
    )


def _dropped(
    model: Model, left: Atoms, right: Atoms, i: Array, j: Array, vectors: Array
) -> tuple[Array, Array]:
    """The length of each pair beyond the cutoff, and its largest coupling."""
    cut = np.linalg.norm(vectors, axis=1) > model.cutoff
    sizes, vectors = np.zeros(cut.sum()), vectors[cut]
    for members, first, second in element_pairs(left.numbers[i[cut]], right.numbers[j[cut]]):
        sizes[members] = abs(model.pair_blocks(first, second, vectors[members])[0]).max(axis=(1, 2))
    return np.linalg.norm(vectors, axis=1), sizes


def in_frames(
    model: BlockModel, left: Atoms, right: Atoms, left_angle: float, right_angle: float
) -> Block:
    """The coupling, with the orbitals of each side rotated about z by its angle."""
    block = model.coupling(left, right)
    h, s = block.h, block.s
    if left_angle:
        orbitals = model.rotation(left, rotation_about_z(left_angle)).conj().T
        h, s = orbitals @ h, orbitals @ s
    if right_angle:
        orbitals = model.rotation(right, rotation_about_z(right_angle))
        h, s = h @ orbitals, s @ orbitals
    return Block.coupling(h, s)


def _to_far_side(model: BlockModel, patch: Patch, behind: Atoms, angle: float) -> Block:
    """The orbitals behind the patch are rotated about z by `angle`, and then follow its motion."""
    if patch.motion is None:
        return in_frames(model, patch.atoms, behind, 0.0, angle)
    block = model.coupling(patch.atoms, behind)
    orbitals = model.rotation(behind, patch.far_rotation @ rotation_about_z(angle))
    return Block.coupling(block.h @ orbitals, block.s @ orbitals)


def build_lead(lattice: Lattice, model: BlockModel, size: int, order: int) -> Lead:
    """The orbitals follow the twist, which makes a chiral tube periodic in short layers."""
    layer = lattice.units(0, size)
    onsite = model.onsite(layer)
    coupling = in_frames(model, layer, lattice.units(size, 2 * size), 0.0, size * lattice.twist)
    if not slicing.pattern(coupling).nnz:
        raise InputError(
            f"The wire's cells have no coupling: no two of their atoms are within the cutoff of "
            f"{model.cutoff:.3g} Å. Raise model.cutoff, or check the cell vector."
        )
    sites = model.sites(layer)
    rotation = rotation_about_z(2 * np.pi / order)
    active = layer[model.counts(layer) > 0]
    targets = matching(moved(active, rotation), active, 1e-9)
    if order > 1 and targets is not None and model.spin_degeneracy == 2:
        rows = model.orbitals_of(active, targets)
        orbitals = sparse.csr_array(model.rotation(layer, rotation)[np.argsort(rows)])
        blocks = (onsite.h, onsite.s, coupling.h, coupling.s)
        if all(largest((orbitals @ block - block @ orbitals).data) < 1e-11 for block in blocks):
            return Lead(onsite, coupling, orbitals, order, sites)
    return Lead(onsite, coupling, sites=sites)


def _placed(
    lattice: Lattice, defects: Sequence[Defect], matrices: list[Array], order: int, size: int
) -> tuple[list[Origin], list[tuple[int, int]], list[int]]:
    """Every position within a layer, padded to whole layers: scatterers, placements, classes."""
    origins: list[Origin] = []
    placed, classes = [], []
    for index, defect in enumerate(defects):
        places = symmetry.positions(lattice, defect, matrices, order)
        for (matrix, rotations), offset in product(places, range(size)):
            placed += [(len(origins), steps) for steps in rotations]
            classes += [index] * len(rotations)
            after = -(offset + defect.patch.units) % size
            origins.append(Origin(defect.patch, matrix, offset, after))
    return origins, placed, classes


def _possible_neighbours(
    geometry: Geometry, placements: list[tuple[int, int]], reach: float
) -> tuple[Atoms, Atoms]:
    """Every atom that can stand just before a boundary between layers, and just after it."""
    lattice, size = geometry.lattice, geometry.units_per_layer
    before = [lattice.units(-size, 0)]
    after = [lattice.units(0, size)]
    for scatterer, rotations in placements:
        patch = geometry.rotated(scatterer, rotations)
        after.append(patch.atoms)
        before.append(lattice.screwed(patch.from_far_side().atoms, -patch.units))
    sides = []
    for atoms in (joined(*before), joined(*after)):
        atoms = atoms[abs(atoms.positions[:, 2]) < reach + 3.0 + slant(atoms, reach)]
        sides.append(atoms[np.unique(atoms.positions.round(7), axis=0, return_index=True)[1]])
    return sides[0], sides[1]


def blocks_around(
    lattice: Lattice, size: int, model: BlockModel, patch: Patch
) -> tuple[Block, Block, Block]:
    """From the layer before it, within it, and to the layer behind it."""
    left = in_frames(model, lattice.units(-size, 0), patch.atoms, -size * lattice.twist, 0.0)
    right = _to_far_side(model, patch, lattice.behind(patch, size), patch.units * lattice.twist)
    return left, model.onsite(patch.atoms), right


def build_scatterer(
    lattice: Lattice,
    size: int,
    model: Model,
    patch: Patch,
    neighbours: tuple[Atoms, Atoms] | None = None,
) -> tuple[Scatterer, list[Array]]:
    """Also the orbitals of each slice. The outer slices hold all that couples to `neighbours`."""
    (left, onsite, right), atoms, ends = blocks_around(lattice, size, model, patch), patch.atoms, []
    sides = (atoms, lattice.screwed(patch.from_far_side().atoms, -patch.units))
    for others, side in zip(neighbours or (), sides, strict=False):
        near = close_pairs(side, others, model.cutoff + 1e-6)[0]
        ends.append(np.repeat(np.isin(np.arange(len(atoms)), near), model.counts(atoms)))
    slices = slicing.divide(onsite, left, right, *ends)
    layers = patch.units // size
    return slicing.scatterer(onsite, left, right, slices, layers, model.sites(atoms)), slices


def _touching_couplings(
    geometry: Geometry, model: Model, slices: list[list[Array]]
) -> dict[tuple[int, int, int], Block]:
    couplings = {}
    count = len(geometry.patches)
    for a, b, rotations in product(range(count), range(count), range(geometry.order)):
        block = touching_coupling(geometry, model, a, b, rotations)
        couplings[a, b, rotations] = block.part(slices[a][-1], slices[b][0])
    return couplings


def touching_coupling(geometry: Geometry, model: Model, a: int, b: int, rotations: int) -> Block:
    """From all orbitals of the scatterer `a` to all of `b`, which follows it with no gap."""
    lattice, left = geometry.lattice, geometry.patches[a]
    right = lattice.screwed(geometry.rotated(b, rotations).atoms, left.units)
    angle = left.units * lattice.twist + 2 * np.pi * rotations / geometry.order
    return _to_far_side(model, left, carried(right, left.motion), angle)
