"""An ideal wire's halves, as self-energies at the poles of the Fermi function."""

import numpy as np

from ensemble.core.blocks import Array, Lead, dagger, largest
from ensemble.core.sectors import Sector, sectors_of
from ensemble.errors import InputError
from ensemble.models import atomistic
from ensemble.models.electrons.ideal import IdealWire
from ensemble.models.electrons.poles import fermi_poles
from ensemble.models.electrons.settings import Dftb
from ensemble.structures import symmetry
from ensemble.structures.lattice import Patch
from ensemble.transport.reference.paper import Span, decimate

_BELOW_THE_ATOMS = 25.0  # eV: no level lies further below the lowest orbital
_DEEPEST = 1000.0  # eV, that the poles can cover
_NEGLIGIBLE = 1e-5  # eV. What is left out is its square.


class Leads:
    """What all geometries of a defect share. If `is_rough`, in single precision, for forces."""

    def __init__(self, dftb: Dftb, wire: IdealWire, patch: Patch, is_rough: bool) -> None:
        self.dftb, self.wire = dftb, wire
        lattice, model, mu = wire.lattice, dftb.model, wire.chemical_potential
        self.units = atomistic.units_per_layer(lattice, model)
        order = symmetry.rotation_order(symmetry.operations(lattice))
        self.lead = atomistic.build_lead(lattice, model, self.units, order)
        lowest = min(model.diagonal(atoms).min() for atoms in (patch.atoms, lattice.unit))
        depth = float(np.ceil(mu - lowest + _BELOW_THE_ATOMS))
        if depth > _DEEPEST:
            raise InputError(
                f"An orbital lies at {lowest:g} eV, too deep for DFTB's charges and forces. Keep "
                f"`onsite` above -{_DEEPEST - 100:g} eV, or use a positive one."
            )
        self.poles = fermi_poles(dftb.smearing, depth, 1e-6 if is_rough else 1e-8)
        self.dtype = np.complex64 if is_rough else np.complex128
        self.self_energies = [self_energies(self.lead, mu + z) for z in self.poles.energies]


def self_energies(lead: Lead, energy: complex) -> Array:
    """Σ of the wire to the left of a layer, and of that to its right."""
    found = np.zeros((2, lead.size, lead.size), complex)
    for sector in sectors_of(lead):
        part = sector.basis @ _in_sector(sector, energy) @ dagger(sector.basis)
        found += part + part.mT if sector.paired else part
    return found


def _in_sector(sector: Sector, z: complex) -> Array:
    onsite = z * sector.s0 - sector.h0
    span = Span(z * sector.s1 - sector.h1, z * dagger(sector.s1) - dagger(sector.h1))
    while True:  # off the real axis, the couplings die out
        span = decimate(span, onsite, span, np.inf)
        if largest(span.forward) + largest(span.backward) < _NEGLIGIBLE:
            return -np.array([span.right, span.left])
