"""∫ T(x) Tₖ(y) dx over one panel, from samples of the smooth functions in T = ‖N‖² / |D|².

A resonance is a zero z of D near the real axis, where T has the residue c. Gauss's rule misses it
by a known amount, so no point has to hit it:

    ∫ T g dx = Σ wⱼ T(xⱼ) g(xⱼ) + Σ 2 Re c g(z) [ln((z - 1) / (z + 1)) - Σ wⱼ / (xⱼ - z)]

The last coefficients of D and N show their noise. It blurs a resonance's width, and so its area.
Where the width is lost altogether, T ≤ channels still bounds the area, and that bound is the error.

All are Chebyshev series on [-1, 1].
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ensemble._util.compiled import compiled, vectorized
from ensemble.core.blocks import Array
from ensemble.core.moments import MOMENTS
from ensemble.transport.intervals import coefficients, to_coefficients

_MOST_ITERATIONS = 200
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
    at_points = np.ascontiguousarray(chebyshev.chebvander(points, nodes - 1).T)
    transform = np.ascontiguousarray(to_coefficients(nodes).T)
    return chebyshev.chebpts1(nodes), transform, points, weights, at_points


@cache
def _contour(nodes: int) -> Array:
    """The polynomials on an arc above the segment, and on ever lower ones above the nodes alone."""
    angles = np.pi * (np.arange(5 * nodes)[::-1] + 0.5) / (5 * nodes)
    lower = angles[2::5] - 2j / nodes * 0.4 ** np.arange(1, 9)[:, None]
    return np.cos(np.outer(np.append(angles - 2j / nodes, lower), np.arange(nodes)))


def with_signs(determinants: Array, powers: Array) -> Array:
    """D from ±D, along (nodes, curves). The phase of D² is followed above its zeros."""
    x, units = chebyshev.chebpts1(len(powers))[:, None], determinants / abs(determinants)
    logs = np.log(abs(determinants)) + (powers - powers[0]) * np.log(2)
    logs -= x * (x * logs).sum(axis=0) / (x * x).sum()
    squares = _contour(len(x)) @ coefficients(units**2 * np.exp(2 * (logs - logs.max(axis=0))))
    arc, lower = np.vsplit(np.angle(squares), [5 * len(x)])
    path = [np.unwrap(arc, axis=0)[2::5], *lower.reshape(-1, *units.shape), np.angle(units**2)]
    return determinants * np.sign((units * np.exp(-0.5j * np.unwrap(path, axis=0)[-1])).real)


def integrals(samples: Samples, centre: float, half_width: float, channels: int) -> Integrals:
    """Over y, where the panel is y = centre + half_width x."""
    nodes, curves = samples.determinants.shape
    rule = _rule(nodes)
    at_points = chebyshev.chebvander(centre + half_width * rule[2], MOMENTS - 1)
    sums = Integrals(np.zeros(curves), np.zeros((curves, MOMENTS + 1)), np.zeros(curves, bool))
    _integrate(samples, rule, np.ascontiguousarray(at_points), (centre, half_width, channels), sums)
    return sums._replace(log_unit=sums.log_unit + np.log(half_width))


@compiled
def _integrate(
    samples: Samples,
    rule: tuple[Array, ...],
    moments: Array,
    panel: tuple[float, float, int],
    out: Integrals,
) -> None:
    for curve in range(len(out.sums)):
        if (samples.log_sizes[:, curve] == -np.inf).all():  # the wire is cut
            continue
        values, out.log_unit[curve] = _smooth_values(samples, curve, rule[0])
        if not np.isfinite(values).all():
            out.log_unit[curve], out.sums[curve, -1] = 0.0, 2 * panel[2]
        elif np.abs(values[2:]).max() > 0:
            most = panel[2] * np.exp(min(-out.log_unit[curve], 700.0))
            series = values @ rule[1]
            noise, out.can_improve[curve] = _noise(series)
            _add_panel(series, noise, rule, moments, (panel[0], panel[1], most), out.sums[curve])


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
    zeros, has_ended = _zeros(both[0, : degree + 1])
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
    slope = _evaluate(both[0, : degree + 1], z)[1]
    opposite = _evaluate(both[0, : degree + 1], z.conjugate())[0]
    product, square = 0j, 0.0
    for entry in both[1:]:
        amplitude = _evaluate(entry, z)[0]
        product += amplitude * _evaluate(entry, z.conjugate())[0].conjugate()
        square += abs(amplitude) ** 2
    size, width, shift = np.sqrt(square), abs(z.imag), blur[0] / abs(slope)
    bound = np.pi * np.sqrt(most) * (size + blur[1]) / abs(slope)
    if width < 2 * shift:
        # The middle of what is possible on a logarithmic scale is nearer than either end.
        least = np.pi * square / (abs(slope) ** 2 * (width + shift))
        return -1j * np.copysign(np.sqrt(least * bound) / (2 * np.pi), z.imag), bound
    residue = product / (slope * opposite.conjugate())
    relative = shift / (width - shift) + 2 * blur[1] / (size + blur[1])
    return residue, 2 * np.pi * abs(residue) * relative


@compiled
def _evaluate(series: Array, z: complex) -> tuple[complex, complex]:
    """The sum and its derivative, by Clenshaw's recurrence."""
    b, b_before, d, d_before = 0j, 0j, 0j, 0j
    for k in range(len(series) - 1, 0, -1):
        d, d_before = 2 * (b + z * d) - d_before, d
        b, b_before = series[k] + 2 * z * b - b_before, b
    return series[0] + z * b - b_before, b + z * d - d_before


@vectorized
def _newton_steps(series: Array, x: Array, y: Array, work: Array) -> None:
    """p / p' at all points x + iy at once, for vector instructions, into work[0] and work[1]."""
    count = len(x)
    work[:, :count] = 0.0
    br, bi, cr, ci = work[0], work[1], work[2], work[3]
    dr, di, er, ei = work[4], work[5], work[6], work[7]
    for k in range(len(series) - 1, -1, -1):
        real, imaginary, two = series[k].real, series[k].imag, 2.0 if k else 1.0
        for i in range(count):
            er[i] = two * (br[i] + x[i] * dr[i] - y[i] * di[i]) - er[i]
            ei[i] = two * (bi[i] + x[i] * di[i] + y[i] * dr[i]) - ei[i]
        for i in range(count):
            cr[i] = real + two * (x[i] * br[i] - y[i] * bi[i]) - cr[i]
            ci[i] = imaginary + two * (x[i] * bi[i] + y[i] * br[i]) - ci[i]
        br, bi, cr, ci, dr, di, er, ei = cr, ci, br, bi, er, ei, dr, di
    for i in range(count):
        step = complex(br[i], bi[i]) / complex(dr[i], di[i] + 1e-300)
        work[0, i], work[1, i] = step.real, step.imag


@vectorized
def _repulsion(x: Array, y: Array, index: Any) -> complex:
    """Σ 1 / (z - the others)"""
    real = imaginary = 0.0
    for j in range(len(x)):
        dx, dy = x[index] - x[j], y[index] - y[j]
        inverse = 1.0 / (dx * dx + dy * dy + 1e-280)
        real += dx * inverse
        imaginary -= dy * inverse
    return complex(real, imaginary)


@compiled
def _zeros(series: Array) -> tuple[Array, bool]:
    """All of them, so that none can hide beside another; and whether Aberth's iteration ended.

    Each is found to a small part of its distance from the real segment.
    """
    count = len(series) - 1
    radius = max(1.05, 0.9 * (np.abs(series).max() / abs(series[-1])) ** (1 / max(count, 1)))
    circle = radius * np.exp(2j * np.pi * (np.arange(count) + 0.27) / count)
    x, y = ((circle + 1 / circle) / 2).real.copy(), ((circle + 1 / circle) / 2).imag.copy()
    moving, work = np.arange(count), np.empty((8, count))
    for _ in range(_MOST_ITERATIONS):
        _newton_steps(series, x[moving], y[moving], work)
        left = 0
        for index, i in enumerate(moving):
            newton = complex(work[0, index], work[1, index])
            step = newton / (1 - newton * _repulsion(x, y, i) + 1e-300)
            x[i], y[i] = x[i] - step.real, y[i] - step.imag
            distance = max(abs(y[i]), abs(x[i]) - 1)
            if not abs(step.real) + abs(step.imag) < max(1e-3 * min(distance, 1.0), 1e-14):
                moving[left], left = i, left + 1
        moving = moving[:left]
        if not left:
            break
    return x + 1j * y, not len(moving)
