"""Chebyshev interpolation on [-1, 1], and the zeros of an interpolant."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ensemble._util.compiled import compiled, vectorized
from ensemble.core.blocks import Array

_MOST_ITERATIONS = 200


@cache
def to_coefficients(count: int) -> Array:
    """The matrix that takes values at `chebyshev.chebpts1(count)` to coefficients."""
    matrix = 2 / count * chebyshev.chebvander(chebyshev.chebpts1(count), count - 1).T
    matrix[0] /= 2
    return np.ascontiguousarray(matrix)


def coefficients(values: Array) -> Array:
    """Along the first axis."""
    return np.tensordot(to_coefficients(len(values)), values, 1)


def value(series: Array, x: float) -> Array:
    return np.tensordot(chebyshev.chebvander(x, len(series) - 1)[0], series, 1)


@compiled
def evaluate(series: Array, z: complex) -> tuple[complex, complex]:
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
    br, bi, cr, ci, dr, di, er, ei = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
    )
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
def _repulsion(x: Array, y: Array, own: Any) -> complex:
    """Σ 1 / (z - the others)"""
    real = imaginary = 0.0
    for j in range(len(x)):
        dx, dy = x[own] - x[j], y[own] - y[j]
        inverse = 1.0 / (dx * dx + dy * dy + 1e-280)
        real += dx * inverse
        imaginary -= dy * inverse
    return complex(real, imaginary)


@compiled
def zeros(series: Array) -> tuple[Array, bool]:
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
