"""An ideal wire's two leads, as self-energies at the poles of the Fermi function.

That is a short sum of poles in the upper half-plane:

    f(ε) = Re Σ w / (z - ε)        so that        ρ = 2 Re Σ w (z S - H)⁻¹

ε counts from the chemical potential. The AAA algorithm places the poles, about a dozen, and a least
squares fit gives their weights for f, for ε f, and roughly for -f'.
"""

import copy
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import AAA
from scipy.special import expit

from ensemble.core.blocks import Array, Lead, dagger, largest
from ensemble.core.sectors import Sector, sectors_of
from ensemble.dftb.ideal import IdealWire
from ensemble.dftb.settings import Dftb
from ensemble.errors import InputError
from ensemble.models import atomistic
from ensemble.structures import symmetry
from ensemble.structures.lattice import Patch
from ensemble.transport.reference.paper import Span, decimate

_BELOW_THE_ATOMS = 25.0  # eV: no level lies further below the lowest orbital
_DEEPEST = 1000.0  # eV, that the poles can cover
_NEGLIGIBLE = 1e-5  # eV. What is left out is its square.
_WIDER = 1.5
_NEAR = 100.0  # eV
_TOP = 1e4  # eV. Above it the sum falls off as 1/ε.


class Poles(NamedTuple):
    energies: Array  # z, in eV
    weights: Array  # (3, poles): for f, ε f and -f'


@cache
def fermi_poles(smearing: float, depth: float, tolerance: float) -> Poles:
    """For levels from `depth` eV below the chemical potential, upwards."""
    low, high = np.arcsinh(np.array([-depth, _TOP]) / (4 * smearing))
    levels = 4 * smearing * np.sinh(np.linspace(low, high, 3000))
    f = expit(-levels / smearing)
    poles = AAA(levels, f, rtol=tolerance).poles()
    poles = poles[poles.imag > -1e-9 * abs(poles)]
    poles = poles[np.argsort(abs(poles))]
    # A real pole lies below all levels. Off the axis, it needs no case of its own.
    poles = poles.real + 1j * np.maximum(poles.imag, 0.05 * abs(poles))
    terms = abs(poles) / (poles - levels[:, None])
    basis = np.hstack([terms.real, -terms.imag])
    fits, warmer = [], expit(-levels / (_WIDER * smearing))
    # Each with the error that it may have. Deep ε f need only so many digits. -f' is fitted a
    # little wider, which the poles can do, and closely in the bands, whose errors would add up.
    for wanted, size in (
        (f, 1),
        (levels * f, np.maximum(1, -levels / _NEAR)),
        (
            warmer * (1 - warmer) / (_WIDER * smearing),
            1 / np.hypot(1, levels.clip(-30, 30) / (4 * smearing)),
        ),
    ):
        real, imaginary = np.split(np.linalg.lstsq((basis.T / size).T, wanted / size)[0], 2)
        fits.append(abs(poles) * (real + 1j * imaginary))
    return Poles(poles, np.array(fits))


class Leads:
    """What all geometries of a defect share. If `is_rough`, in single precision, for forces."""

    def __init__(self, dftb: Dftb, wire: IdealWire, patch: Patch, is_rough: bool) -> None:
        self.dftb, self.wire = dftb, wire
        lattice, model, mu = wire.lattice, dftb.model, wire.chemical_potential
        self.units = atomistic.units_within(lattice, model.cutoff)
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
        self.self_energies = self._at_the_poles(mu)

    def _at_the_poles(self, mu: float) -> list[Array]:
        return [self_energies(self.lead, mu + z) for z in self.poles.energies]

    def at(self, mu: float) -> Self:
        """With another chemical potential in the gap, which leaves the wire's own charges alone."""
        if mu == self.wire.chemical_potential:
            return self
        moved = copy.copy(self)
        moved.wire = self.wire._replace(chemical_potential=mu)
        moved.self_energies = self._at_the_poles(mu)
        return moved


def self_energies(lead: Lead, energy: complex) -> Array:
    """Σ of the wire to the left of a layer, and of that to its right."""
    sigmas = np.zeros((2, lead.size, lead.size), complex)
    for sector in sectors_of(lead):
        part = sector.basis @ _in_sector(sector, energy) @ dagger(sector.basis)
        sigmas += part + part.mT if sector.paired else part
    return sigmas


def _in_sector(sector: Sector, z: complex) -> Array:
    onsite = z * sector.s0 - sector.h0
    span = Span(z * sector.s1 - sector.h1, z * dagger(sector.s1) - dagger(sector.h1))
    while True:  # off the real axis, the couplings die out
        span = decimate(span, onsite, span, np.inf)
        if largest(span.forward) + largest(span.backward) < _NEGLIGIBLE:
            return -np.array([span.right, span.left])
