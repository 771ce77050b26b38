"""A given device, from atoms or from matrices, as a wire with one realization."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ensemble.blocks import Array, Realization, Wire
from ensemble.campaign.building import make_model
from ensemble.campaign.limits import MOST_ORBITALS
from ensemble.campaign.tables import ModelTable
from ensemble.errors import EnsembleWarning, InputError
from ensemble.models import atomistic, matrices, slicing
from ensemble.models.model import Model
from ensemble.structures import wires
from ensemble.structures.bonds import close_pairs, refuse_overlaps
from ensemble.structures.files import read_structure
from ensemble.structures.lattice import Lattice, Patch, plain
from ensemble.structures.recognition import lead_from_header, recognize


@dataclass(frozen=True, eq=False)
class Device:
    wire: Wire
    realization: Realization
    trailing: int  # ideal layers after the last defect
    fermi_energy: float
    places: Array  # for each orbital along the chain, where its density is counted; -1: nowhere
    positions: Array | None  # of those places, in nm; None if they are orbitals


def from_atoms(
    atoms: Atoms, lead: Atoms | str | Path | None, table: ModelTable, bond: float, source: str
) -> Device:
    if lead is None:
        lattice = wires.periodic(lead_from_header(atoms, source), f"The lead of {source}")
    elif isinstance(lead, Atoms):
        lattice = wires.periodic(lead, "The lead")
    else:
        lattice = wires.periodic(read_structure(Path(lead)), str(lead))
    model = make_model(table, set(lattice.unit.symbols) | atoms.symbols.species(), bond)
    size = atomistic.units_per_layer(lattice, model)
    if (orbitals := size * model.counts(lattice.unit).sum()) > MOST_ORBITALS:
        raise InputError(
            f"A layer of the lead has {orbitals:,} orbitals, and the most is {MOST_ORBITALS:,}."
        )
    system = atomistic.build_system(lattice, model)
    heights = np.sort(atoms.positions @ lattice.frame[2, :3])
    if np.diff(heights).max(initial=0) > model.cutoff:
        raise _two_pieces(source, heights[np.diff(heights).argmax()] - heights[0], model)
    found = recognize(plain(atoms), lattice, size, source)
    origin = found.atoms.positions[: len(atoms), 2].min() - found.first_unit * lattice.shift

    scatterers, gaps, places, position = [], [], [], 0
    for start, patch in found.patches():
        refuse_overlaps(source, patch.atoms)
        model.check(patch.atoms)
        _check_one_piece(lattice, patch, model, source, start * size * lattice.shift - origin)
        scatterer, _ = atomistic.build_scatterer(lattice, size, model, patch)
        slicing.refuse_indefinite_overlap(source, system.wire.lead, scatterer)
        own = found.layers_within(start, start + scatterer.layers)[model.counts(patch.atoms) > 0]
        places += [
            np.repeat(np.arange(position, start), system.wire.lead.size),
            own[scatterer.sites],
        ]
        scatterers.append(scatterer)
        gaps.append(start - position)
        position = start + scatterer.layers
    layers = len(found.is_ideal)
    places.append(np.repeat(np.arange(position, layers), system.wire.lead.size))

    # The layers that were added to complete the ends are not reported.
    first = found.layer_of[: len(atoms)].min()
    last = found.layer_of[: len(atoms)].max()
    centre = lattice.units(0, size).positions[:, 2].mean()
    positions = (centre + np.arange(first, last + 1) * size * lattice.shift - origin) / 10
    every = np.concatenate(places)
    return Device(
        Wire(system.wire.lead, tuple(scatterers)),
        Realization(np.arange(len(gaps)), np.array(gaps, np.int64)),
        layers - position,
        system.fermi_energy,
        np.where((first <= every) & (every <= last), every - first, -1),
        positions,
    )


def _two_pieces(source: str, height: float, model: Model) -> InputError:
    return InputError(
        f"{source} is in two pieces: about {height:.1f} Å from its left end, no two atoms within "
        f"the cutoff of {model.cutoff:.3g} Å join them. Close the gap, or raise the cutoff."
    )


def _check_one_piece(
    lattice: Lattice, patch: Patch, model: Model, source: str, height: float
) -> None:
    margin = lattice.units_across(model.cutoff)
    atoms = lattice.padded(patch, margin, margin).atoms
    outer = margin * len(lattice.unit)
    i, j, _ = close_pairs(atoms, None, model.cutoff)
    graph = sparse.coo_array((np.ones(len(i)), (i, j)), (len(atoms),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    left = np.isin(pieces, pieces[:outer])
    right = np.isin(pieces, pieces[-outer:])
    if not (left & right).any():
        raise _two_pieces(
            source, height + atoms.positions[left, 2].max() - margin * lattice.shift, model
        )
    if strays := int((~left & ~right & (model.counts(atoms) > 0)).sum()):
        warnings.warn(
            f"{source} is in more than one piece: {strays} atoms couple to no part of the wire, "
            "and have no effect.",
            EnsembleWarning,
            stacklevel=2,
        )


def from_matrices(given: Mapping[str, Any] | Path) -> Device:
    names = matrices.WIRE_ARRAYS + matrices.DEFECT_ARRAYS
    if isinstance(given, Path):
        arrays = matrices.Arrays.read(given, names)
    else:
        dense = {key: m.toarray() if sparse.issparse(m) else m for key, m in given.items()}
        arrays = matrices.Arrays("The device", dense, names)
    ideal = matrices.ideal_cell(arrays, default_period=1.0)
    system = matrices.build_system(ideal, [matrices.defect_cells(arrays, "device", ideal)], [1.0])
    only = Realization(np.array([0]), np.array([0]))
    places = system.wire.scatterers[0].sites
    assert places is not None
    return Device(system.wire, only, 0, system.fermi_energy, places, None)
