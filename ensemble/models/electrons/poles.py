"""The Fermi function as a short sum of poles in the upper half-plane.

    f(ε) = Re Σ w / (z - ε)        so that        ρ = 2 Re Σ w (z S - H)⁻¹

ε counts from the chemical potential. The AAA algorithm places the poles, about a dozen, and a least
squares fit gives their weights for f, for ε f, and roughly for -f'.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import AAA
from scipy.special import expit

from ensemble.core.blocks import Array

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
