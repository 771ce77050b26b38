"""The atoms of a wire's contacts, as `export` gives them."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from ensemble.core.blocks import Array, Covering
from ensemble.structures.changed_atoms import SMOOTH
from ensemble.structures.geometry import Ending, Geometry
from ensemble.structures.lattice import Patch, carried

TWISTED = "contacts_twisted"  # in the header, if the layers do not end flat
BROADENING, CONTACT = "broadening", "contact"  # the latter is -1 on the left, and 1 on the right


def endings(ends: Sequence[Covering | None], geometry: Geometry) -> list[Ending]:
    """Each contact begins with one ideal layer."""
    layers = (end.layers + end.screening_layers + 1 if end else 0 for end in ends)
    return [
        Ending(count * geometry.units_per_layer, not (end and end.layers))
        for count, end in zip(layers, ends, strict=True)
    ]


def mark(
    atoms: Atoms, ends: Sequence[Covering | None], geometry: Geometry, wire: Patch, is_smooth: bool
) -> None:
    """Gives them their potential and their Γ."""
    lattice, size = geometry.lattice, geometry.units_per_layer
    places, layer = KDTree(atoms.positions), lattice.units(0, size)
    potentials, widths = np.zeros((2, len(atoms)))
    sides, are_sites = np.zeros(len(atoms), int), geometry.are_sites(layer)
    for sign, end in zip((-1, 1), ends, strict=True):
        if end is None:
            continue
        # A lead is cut flat, and has up to three periods.
        beyond = end.layers or 3 * lattice.units_per_cell + lattice.units_across(0.0) + 4
        count = beyond + end.screening_layers + 1
        first = wire.units if sign > 0 else -size * count
        own = carried(lattice.units(first, first + count * size), wire.motion if sign > 0 else None)
        distances, index = places.query(own.positions + np.array([0, 0, atoms.info["wire_start"]]))
        is_there = distances < 1e-4
        shares = np.pad(np.outer(*end.screening), [(beyond, 1), (0, 0)], constant_values=[(1, 0)])
        covered = np.arange(count)[:, None] < end.layers
        for array, values in ((potentials, end.shift * shares), (widths, end.broadening * covered)):
            array[index[is_there]] = _on_atoms(values[::-sign], are_sites)[is_there]
        sides[index[is_there]] = sign
    if lattice.twist or np.ptp(lattice.unit.positions[:, 2]) >= lattice.shift:
        atoms.info[TWISTED] = True
    name = SMOOTH if is_smooth else "onsite"
    atoms.arrays[name] = atoms.arrays.get(name, 0) + potentials
    atoms.arrays |= {BROADENING: widths, CONTACT: sides}


def _on_atoms(values: Array, are_sites: Array) -> Array:
    whole = np.zeros((len(values), len(are_sites)))
    whole[:, are_sites] = values
    return whole.ravel()
