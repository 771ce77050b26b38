"""Putting terms of the Hamiltonian into every block of a wire, a system or a junction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy import sparse

from ensemble.core.blocks import Array, Block, Scatterer, Wire
from ensemble.models.bands import band_structure
from ensemble.models.system import Junction, System
from ensemble.models.terms.base import HamiltonianTerm
from ensemble.structures.geometry import Geometry
from ensemble.structures.lattice import rotation_about_z

# (positions, layers, rotations) -> those positions, so many layers on and so far around
Mover = Callable[[Array, int, int], Array]


def in_wire(wire: Wire, term: HamiltonianTerm, sites: Sequence[Array], moved: Mover) -> Wire:
    """`sites` has the positions of each scatterer's sites, and last those of the ideal layer's."""
    lead, layer = wire.lead, sites[-1][wire.lead.as_scatterer.orbital_sites]
    slices = [
        np.split(
            site[scatterer.orbital_sites],
            np.cumsum([block.size for block in scatterer.slices[:-1]], dtype=int),
        )
        for scatterer, site in zip(wire.scatterers, sites, strict=False)
    ]

    def with_term(piece: Scatterer, orbitals: list[Array]) -> Scatterer:
        ends = pairwise([moved(layer, -1, 0), *orbitals, moved(layer, piece.layers, 0)])
        return Scatterer(
            tuple(term.on(block, x, x) for block, x in zip(piece.slices, orbitals, strict=True)),
            tuple(term.on(block, *x) for block, x in zip(piece.couplings, ends, strict=True)),
            piece.layers,
            np.repeat(piece.orbital_sites, term.spins),
        )

    def touching(a: int, b: int, rotations: int, block: Block) -> Block:
        right = moved(slices[b][0], wire.scatterers[a].layers, rotations)
        return term.on(block, slices[a][-1], right)

    ideal, rotation = with_term(lead.as_scatterer, [layer]), lead.rotation
    if rotation is not None:
        rotation = sparse.csr_array(sparse.kron(rotation, sparse.eye_array(term.spins), "csr"))
    return Wire(
        replace(
            lead,
            onsite=ideal.slices[0],
            coupling=ideal.couplings[1],
            rotation=rotation,
            sites=ideal.sites,
        ),
        tuple(map(with_term, wire.scatterers, slices)),
        wire.placed,
        {key: touching(*key, block) for key, block in wire.touching.items()},
    )


def mover(geometry: Geometry) -> Mover:
    def moved(positions: Array, layers: int, rotations: int) -> Array:
        screw = geometry.lattice.screw(layers * geometry.units_per_layer)
        rotation = screw[:3, :3] @ rotation_about_z(2 * np.pi * rotations / geometry.order)
        return np.asarray(positions @ rotation.T + screw[:3, 3])

    return moved


def without_rotations(wire: Wire) -> Wire:
    """Each placement as a scatterer of its own, in the same order."""
    *pieces, _ = wire.pieces
    ideal = len(pieces)
    scatterers = (
        replace(x, couplings=(wire.between(ideal, i), *x.couplings[1:-1], wire.between(i, ideal)))  # type: ignore[arg-type]
        for i, x in enumerate(pieces)
    )
    pairs = product(range(ideal), repeat=2) if wire.touching else ()
    touching = {(a, b, 0): block for a, b in pairs if (block := wire.between(a, b))}
    return Wire(replace(wire.lead, rotation=None, order=1), tuple(scatterers), None, touching)


def in_system(system: System, term: HamiltonianTerm) -> System:
    """The Fermi level stays. A wire that its defects bend counts as straight."""
    wire, geometry = system.wire, system.geometry
    if geometry and not term.keeps_rotations:
        wire, geometry = without_rotations(wire), geometry.without_rotations(wire.placements)
    if geometry:
        wire = in_wire(wire, term, geometry.site_positions(), mover(geometry))
    else:
        sizes = (x.orbital_sites.max() + 1 for x in (*wire.scatterers, wire.lead.as_scatterer))
        wire = in_wire(wire, term, [np.zeros((n, 3)) for n in sizes], lambda orbitals, *_: orbitals)
    is_candidates = not len(system.bands)
    return replace(
        system,
        wire=wire,
        geometry=geometry,
        bands=system.bands if is_candidates else band_structure(wire.lead),
        spin_degeneracy=system.spin_degeneracy // term.spins,
        candidates=system.candidates and in_system(system.candidates, term),
    )


def in_junction(junction: Junction, term: HamiltonianTerm, centre: Array) -> Junction:
    """`centre` has the position of each orbital there. The term is in the files' frame."""
    arms, couplings = [], []
    for arm, coupling in zip(junction.arms, junction.couplings, strict=True):
        assert arm.geometry is not None
        frame = arm.geometry.lattice.frame
        layer = arm.geometry.site_positions()[-1][arm.wire.lead.sites]
        couplings.append(
            term.into_arm(coupling, centre, (layer - frame[:3, 3]) @ frame[:3, :3], frame)
        )
        arms.append(in_system(arm, term.turned(frame[:3, :3])))
    block = term.on(junction.centre, centre, centre)
    return replace(junction, centre=block, couplings=tuple(couplings), arms=tuple(arms))
