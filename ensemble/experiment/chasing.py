"""The audit's own integral of T(x) over [-1, 1]: Simpson's rule, halving what may hide a peak.

However narrow a resonance is, its tails go as 1 / (x - x₀)², so ln T is not smooth on a panel that
holds it. Its area is then at most a few times √T × the panel's width. The variable is θ, with
x = cos θ, in which Chebyshev's polynomials are cosines.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ensemble.core.blocks import Array

_FINE, _COARSE = np.array([1, 4, 2, 4, 1]) / 12, np.array([1, 0, 4, 0, 1]) / 6
_NARROWEST = 1e-12


class Spectrum(NamedTuple):
    log_mean: float
    moments: Array  # ∫ T Tₖ / ∫ T, from k = 1 on


def chased(
    log_transmission: Callable[[float], float], panels: int, moments: int, accuracy: float
) -> Spectrum:
    """`accuracy` is the share of the whole that one panel may be off by."""

    def at(angles: Array) -> Array:
        logs = [log_transmission(x) for x in np.cos(angles).ravel().tolist()]
        return np.exp(logs).reshape(angles.shape)

    angles = sliding_window_view(np.pi * np.arange(4 * panels + 1) / (4 * panels), 5)[::4]
    t, sums = at(angles), np.zeros(moments)
    while len(angles):
        widths = angles[:, -1:] - angles[:, :1]
        values = t * np.sin(angles) * widths
        fine, coarse = values @ _FINE, values @ _COARSE
        is_peaked = abs(np.diff(np.log(t + 1e-300), 2)).max(axis=1) > 0.5
        hidden = 3 * (np.sqrt(t.max(axis=1, keepdims=True)) * np.sin(angles) * widths).max(axis=1)
        doubt = np.where(is_peaked, hidden, abs(fine - coarse) / 5)
        is_open = doubt > accuracy * (sums[0] + np.minimum(fine, coarse).sum())
        is_open &= widths[:, 0] > _NARROWEST
        cosines = np.cos(np.multiply.outer(np.arange(moments), angles[~is_open]))
        sums += (cosines * values[~is_open] @ _FINE).sum(axis=1)
        angles, t = angles[is_open], t[is_open]
        between = (angles[:, 1:] + angles[:, :-1]) / 2
        pairs = (angles, between), (t, at(between))
        doubled = (np.insert(old, [1, 2, 3, 4], new, axis=1) for old, new in pairs)
        angles, t = (np.vstack([halves[:, :5], halves[:, 4:]]) for halves in doubled)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Spectrum(float(np.log(sums[0] / 2)), sums[1:] / sums[0])
