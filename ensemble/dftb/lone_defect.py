"""The electrons of one defect between two ideal half-wires, at the ideal wire's chemical potential.

There is no supercell, and so there are no k-points and no neighbouring images. The density comes
from the Green's function of the patch with one ideal layer at each end. Only the patch's own
charges respond; the leads keep those of the ideal wire.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la
from scipy.spatial import KDTree

from ensemble.core.blocks import Array
from ensemble.dftb.band_inverse import Band
from ensemble.dftb.ideal import IdealWire
from ensemble.dftb.leads import Leads
from ensemble.dftb.mixing import self_consistent
from ensemble.dftb.pairs import Density, Pairs
from ensemble.dftb.settings import Dftb
from ensemble.errors import InputError
from ensemble.structures.bonds import bonds, close_pairs
from ensemble.structures.lattice import CHARGE_POTENTIAL, Patch, rotation_about_z
from ensemble.structures.loads import Loads, resultant

_BOND_RESPONSE = 0.07  # electrons that cross a bond for each eV across it, roughly
_LONGEST_STEP = 1.0  # eV, of any atom's potential
_NEAR_FIELD = 20.0  # Å of each lead whose charges count one by one
_MOST_ATOMS = 5000  # their pairs take 3 GB


class Field:
    def __init__(self, dftb: Dftb, ideal_wire: IdealWire, patch: Patch) -> None:
        lattice, ideal = ideal_wire.lattice, ideal_wire.surplus
        units = lattice.units_across(_NEAR_FIELD) if ideal.any() else 0
        self._outer = np.tile(ideal, units)
        self._inner = slice(len(self._outer), len(self._outer) + len(patch.atoms))
        self._atoms = lattice.surrounded(patch, units)
        if len(self._atoms) > _MOST_ATOMS:
            raise InputError(
                f"{len(self._atoms):,} atoms would have to be self-consistent together, and the "
                f"most is {_MOST_ATOMS:,}. Use a thinner wire, shorter margins or fewer defects."
            )
        self._interaction = dftb.interaction(self._atoms)
        self.gamma = self._interaction.gamma[self._inner, self._inner]
        self._distant = self.as_in_the_wire = np.zeros(len(patch.atoms))
        if units:  # the rest of the leads gives what the same sum lacks in the ideal wire
            wire = lattice.units(-units, patch.units + units)
            charges = np.resize(ideal, len(wire))
            lack = wire.arrays[CHARGE_POTENTIAL] - dftb.interaction(wire).potentials(charges)
            sites = KDTree(wire.positions).query(patch.straightened(lattice))[1]
            self._distant = lack[sites]
            self.as_in_the_wire = np.where(
                wire.numbers[sites] == patch.atoms.numbers, charges[sites], 0
            )

    def potentials(self, q: Array) -> Array:
        every = self._interaction.potentials(np.r_[self._outer, q, self._outer])
        return every[self._inner] + self._distant

    def loads(self, q: Array) -> Loads:
        forces = self._interaction.forces(np.r_[self._outer, q, self._outer])
        far = slice(self._inner.stop, None)
        return Loads(forces[self._inner], resultant(forces[far], self._atoms.positions[far]))


class LoneDefect:
    """One geometry. Call `settle` before asking for potentials or loads."""

    def __init__(self, leads: Leads, patch: Patch) -> None:
        self.leads, self._patch = leads, patch
        lattice, model = leads.wire.lattice, leads.dftb.model
        atoms = lattice.surrounded(patch, leads.units)
        ends = leads.units * len(lattice.unit)
        # In order along the wire, for a narrow band. The ideal layers keep their own order.
        self._order = np.argsort(patch.straightened(lattice)[:, 2], kind="stable")
        self._inner = ends + np.argsort(self._order)
        self._atoms = atoms[np.r_[:ends, ends + self._order, len(atoms) - ends : len(atoms)]]
        self._pairs = pairs = Pairs(
            model, self._atoms, *close_pairs(self._atoms, None, model.cutoff)
        )
        size, layer = pairs.size, leads.lead.size
        corners = np.array([[0, layer - 1], [size - layer, size - 1]]).T
        rows, columns = np.hstack([[pairs.rows, pairs.columns], corners])
        self._band = Band(size, rows, columns, leads.dtype)
        self._potentials = self._atoms.arrays[CHARGE_POTENTIAL].copy()
        self.surplus = np.zeros(len(patch.atoms))

    @cached_property
    def _self_energies(self) -> list[list[Array]]:
        """In the orbitals of the patch's frame."""
        leads, lattice = self.leads, self.leads.wire.lattice
        frames = (
            rotation_about_z(-leads.units * lattice.twist),
            self._patch.far_rotation @ rotation_about_z(self._patch.units * lattice.twist),
        )
        layer = lattice.units(0, leads.units)
        turns = [leads.dftb.model.rotation(layer, frame) for frame in frames]
        return [
            [d @ (d @ sigma).T for d, sigma in zip(turns, both, strict=True)]
            for both in leads.self_energies
        ]

    def _fill(self) -> None:
        pairs, band, mu = self._pairs, self._band, self.leads.wire.chemical_potential
        every, layer = np.arange(pairs.size), self.leads.lead.size
        places = band.places(np.r_[every, pairs.rows], np.r_[every, pairs.columns])
        s = np.r_[np.ones(pairs.size), pairs.s]
        h = np.concatenate(pairs.hamiltonian(self._potentials)) - mu * s
        s, h = s.astype(band.values.real.dtype), h.astype(band.values.real.dtype)
        poles = self.leads.poles
        greens = np.empty((len(poles.energies), len(places)), band.values.dtype)
        for z, (left, right), green in zip(
            poles.energies, self._self_energies, greens, strict=True
        ):
            band.values[:] = 0
            band.values[places] = complex(z) * s - h
            band.matrix[:layer, :layer] -= left
            band.matrix[-layer:, -layer:] -= right
            band.invert()
            green[:] = band.values[places]
        rho, weighted, at_mu = 2 * (poles.weights.astype(greens.dtype) @ greens).real.astype(float)
        weighted += mu * rho
        self._density = Density(rho[: pairs.size], rho[pairs.size :], weighted[pairs.size :])
        self._states = pairs.by_atom(pairs.populations(*np.split(at_mu, [pairs.size])))[self._inner]

    def settle(
        self, start: Array | None, tolerance: float, remedy: str, in_total: float = np.inf
    ) -> None:
        """Find the density, with charges that are self-consistent to `tolerance` electrons."""
        if not self.leads.dftb.has_charges:
            return self._fill()

        def response(q: Array) -> Array:
            self._potentials[self._inner] = self._field.potentials(q)
            self._fill()
            return self._pairs.surplus(self._density)[self._inner]

        def limited(step: Array) -> Array:
            return step * min(1, _LONGEST_STEP / abs(self._field.gamma @ step).max())

        start = self._field.as_in_the_wire if start is None else start
        self.surplus = self_consistent(
            response, start, tolerance, remedy, self._screened, limited, in_total
        )

    @cached_property
    def _field(self) -> Field:
        return Field(self.leads.dftb, self.leads.wire, self._patch)

    @cached_property
    def _bond_response(self) -> Array:
        i, j = np.reshape(sorted(bonds(self._patch.atoms)), (-1, 2)).astype(int).T
        links = np.zeros((len(self.surplus),) * 2)
        links[i, j] = links[j, i] = _BOND_RESPONSE
        return (np.diag(links.sum(axis=1)) - links) @ self._field.gamma

    def _screened(self, residuals: Array) -> Array:
        """Newton's step, if charge only crossed bonds and filled the states at the Fermi level."""
        matrix = self._bond_response + np.maximum(self._states, 0)[:, None] * self._field.gamma
        return la.solve(np.eye(len(matrix)) + matrix, residuals, check_finite=False)

    @property
    def charged(self) -> Patch:
        """With each atom's potential."""
        atoms = self._patch.atoms.copy()
        atoms.arrays[CHARGE_POTENTIAL] = self._potentials[self._inner]
        return Patch(atoms, self._patch.units, self._patch.motion)

    def loads(self) -> Loads:
        pairs, slopes = self._pairs, self._pairs.slopes(self._density, self._potentials)
        first = len(self._atoms) - self._inner.min()  # of the far side's atoms
        # The far side moves as one body, so pairs inside it do not count.
        crossing = (pairs.i < first) & (pairs.j >= first)
        pulls, points = -slopes.by_vector[crossing], self._atoms.positions[pairs.j[crossing]]
        on_far_side = resultant(pulls, points)
        on_far_side[3:] -= slopes.by_rotation[crossing].sum(axis=0)
        loads = Loads(pairs.forces(slopes.by_vector)[self._inner], on_far_side)
        if not self.leads.dftb.has_charges:
            return loads
        return Loads(*map(np.add, loads, self._field.loads(self.surplus)))
