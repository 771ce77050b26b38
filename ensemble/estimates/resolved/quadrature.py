"""∫ T(x) Tₖ(y) dx over one panel, from samples of the smooth functions in T = ‖N‖² / |D|².

A resonance is a zero z of D near the real axis, where T has the residue c. Gauss's rule misses it
by a known amount, so no point has to hit it:

    ∫ T g dx = Σ wⱼ T(xⱼ) g(xⱼ) + Σ 2 Re c g(z) [ln((z - 1) / (z + 1)) - Σ wⱼ / (xⱼ - z)]

The last coefficients of D and N show their noise. It blurs a resonance's width, and so its area.
Where the width is lost altogether, T ≤ channels still bounds the area, and that bound is the error.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev as polynomials

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.core.moments import MOMENTS
from ensemble.estimates.resolved import chebyshev

_ROUNDING = 3e-16
_SEEN = 8.0  # ln of the Gauss rule's accuracy, over two, beyond which a pole needs no correction
_TREND = 2.0  # of ln |D| over half a panel, from which on it is divided out
_NOISE_AT_MOST = 1e-7  # coefficients that level off above this are unresolved waves


class Samples(NamedTuple):
    """Along (nodes, curves). t = amplitudes × exp(log_sizes), and D = determinants × 2^powers."""

    amplitudes: Array  # one more axis, for the entries of t
    log_sizes: Array
    determinants: Array
    powers: Array


class Integrals(NamedTuple):
    """For each curve."""

    log_unit: Array
    sums: Array  # over exp(log_unit): the moments, and last the error of the first
    can_improve: Array  # with more nodes


@cache
def _rule(nodes: int) -> tuple[Array, ...]:
    points, weights = np.polynomial.legendre.leggauss(nodes + MOMENTS)
    at_points = np.ascontiguousarray(polynomials.chebvander(points, nodes - 1).T)
    transform = np.ascontiguousarray(chebyshev.to_coefficients(nodes).T)
    return polynomials.chebpts1(nodes), transform, points, weights, at_points


def integrals(samples: Samples, centre: float, half_width: float, channels: int) -> Integrals:
    """Over y, where the panel is y = centre + half_width x."""
    nodes, curves = samples.determinants.shape
    rule = _rule(nodes)
    at_points = polynomials.chebvander(centre + half_width * rule[2], MOMENTS - 1)
    found = Integrals(np.zeros(curves), np.zeros((curves, MOMENTS + 1)), np.zeros(curves, bool))
    _integrate(
        samples, rule, np.ascontiguousarray(at_points), (centre, half_width, channels), found
    )
    return found._replace(log_unit=found.log_unit + np.log(half_width))


@compiled
def _integrate(
    samples: Samples,
    rule: tuple[Array, ...],
    moments: Array,
    panel: tuple[float, float, int],
    found: Integrals,
) -> None:
    for curve in range(len(found.sums)):
        values, found.log_unit[curve] = _smooth_values(samples, curve, rule[0])
        if curve and _repeats(samples, curve):  # no defect lies between these two lengths
            found.sums[curve], found.can_improve[curve] = found.sums[curve - 1], False
        elif not np.isfinite(values).all():
            found.log_unit[curve], found.sums[curve, -1] = 0.0, 2 * panel[2]
        elif np.abs(values[2:]).max() > 0:
            most = panel[2] * np.exp(min(-found.log_unit[curve], 700.0))
            series = values @ rule[1]
            noise, found.can_improve[curve] = _noise(series)
            _add_panel(series, noise, rule, moments, (panel[0], panel[1], most), found.sums[curve])


@compiled
def _repeats(samples: Samples, curve: int) -> bool:
    both = samples.determinants[:, curve - 1 : curve + 1]
    return both[0, 0] == both[0, 1] and both[-1, 0] == both[-1, 1] and both[0, 0] != both[-1, 0]


@compiled
def _smooth_values(samples: Samples, curve: int, nodes: Array) -> tuple[Array, float]:
    """Rows of the real and imaginary parts of D and of each entry of N; and ln of T's unit."""
    determinants, log_sizes = samples.determinants[:, curve], samples.log_sizes[:, curve]
    powers = (samples.powers[:, curve] - samples.powers[0, curve]) * np.log(2)
    logs = np.log(np.abs(determinants)) + powers
    trend = (logs * nodes).sum() / (nodes * nodes).sum()
    trend = trend if abs(trend) > _TREND else 0.0
    d = determinants * np.exp(powers - trend * nodes - (logs - trend * nodes).max())
    values, unit = np.empty((2 + 2 * samples.amplitudes.shape[2], len(nodes))), log_sizes.max()
    values[0], values[1] = d.real, d.imag
    d *= np.exp(log_sizes - unit)
    for entry in range(samples.amplitudes.shape[2]):
        n = d * samples.amplitudes[:, curve, entry]
        values[2 + 2 * entry], values[3 + 2 * entry] = n.real, n.imag
    return values, 2 * unit


@compiled
def _noise(series: Array) -> tuple[Array, bool]:
    """In a coefficient of D, and in one of N; and whether they are still falling."""
    noise, is_falling = np.empty(2), False
    for index, rows in enumerate((series[:2], series[2:])):
        sizes = np.sqrt((rows**2).sum(axis=0))
        last, earlier, largest = sizes[-3:].mean(), sizes[-7:-3].mean(), sizes.max()
        is_falling |= (
            last > _NOISE_AT_MOST * largest or earlier > 6 * last > 30 * _ROUNDING * largest
        )
        noise[index] = max(last, _ROUNDING * largest)
    return noise, is_falling


@compiled
def _add_panel(
    series: Array,
    noise: Array,
    rule: tuple[Array, ...],
    moments: Array,
    panel: tuple[float, float, float],
    sums: Array,
) -> None:
    _, _, points, weights, at_points = rule
    degree, blur = series.shape[1] - 1, noise * np.sqrt(series.shape[1])
    while degree and np.hypot(series[0, degree], series[1, degree]) < 3 * noise[0]:
        degree -= 1
    series[:2, degree + 1 :] = 0
    squares = (series @ at_points) ** 2
    below, above = squares[:2].sum(axis=0), squares[2:].sum(axis=0)
    sums[:-1] = weights * above / below @ moments
    sums[-1] = (
        weights * 2 * (above * blur[0] / np.sqrt(below) + np.sqrt(above) * blur[1]) / below
    ).sum()
    both = series[::2] + 1j * series[1::2]
    zeros, has_ended = chebyshev.zeros(both[0, : degree + 1])
    sums[-1] += 0.0 if has_ended else abs(sums[0])
    for z in zeros:
        if abs(np.log(abs(z + np.sqrt(z - 1) * np.sqrt(z + 1)))) * len(points) < _SEEN:
            residue, error = _resonance(both, degree, z, blur, panel[2])
            missed = 2 * residue * (np.log((z - 1) / (z + 1)) - (weights / (points - z)).sum())
            y = panel[0] + panel[1] * z
            now, after = 1 + 0j, y
            for k in range(MOMENTS):
                sums[k] += (missed * now).real
                now, after = after, 2 * y * after - now
            sums[-1] += error if abs(z.real) < 1 + abs(z.imag) else 0.0


@compiled
def _resonance(
    both: Array, degree: int, z: complex, blur: Array, most: float
) -> tuple[complex, float]:
    """T's residue, and the error of the area 2π |residue|. T is at most `most`."""
    slope = chebyshev.evaluate(both[0, : degree + 1], z)[1]
    opposite = chebyshev.evaluate(both[0, : degree + 1], z.conjugate())[0]
    product, square = 0j, 0.0
    for entry in both[1:]:
        own = chebyshev.evaluate(entry, z)[0]
        product += own * chebyshev.evaluate(entry, z.conjugate())[0].conjugate()
        square += abs(own) ** 2
    size, width, shift = np.sqrt(square), abs(z.imag), blur[0] / abs(slope)
    bound = np.pi * np.sqrt(most) * (size + blur[1]) / abs(slope)
    if width < 2 * shift:
        # The middle of what is possible on a logarithmic scale is nearer than either end.
        least = np.pi * square / (abs(slope) ** 2 * (width + shift))
        return -1j * np.copysign(np.sqrt(least * bound) / (2 * np.pi), z.imag), bound
    residue = product / (slope * opposite.conjugate())
    relative = shift / (width - shift) + 2 * blur[1] / (size + blur[1])
    return residue, 2 * np.pi * abs(residue) * relative
