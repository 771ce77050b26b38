"""Where the resistance grows linearly: R = R_c + ρ L.

Each wire gets a line of its own, and the errors come from their spread. The slopes over the two
halves of the range show whether R is straight.
"""

from typing import NamedTuple

import numpy as np

from ensemble.analysis.moments import Moments
from ensemble.core.blocks import Array

# Of the slope: how much the two halves may differ in a range that is taken at once, in the last
# range, and how uncertain that difference may be.
_STRAIGHT, _NEARLY_STRAIGHT, _UNCERTAIN = 0.01, 0.1, 0.25
_FLAT = 1e-9  # of R
_DEEPEST = 300.0  # ln R, which must not overflow


class Line(NamedTuple):
    """In units of 1/G."""

    slope: float = np.nan
    slope_error: float = np.nan
    intercept: float = np.nan
    intercept_error: float = np.nan


def slope_weights(lengths: Array, mask: Array) -> Array:
    """Their sum with any values is the least-squares slope over these lengths."""
    offsets = np.where(mask, lengths - lengths[mask].mean(), 0)
    return offsets / (offsets @ offsets)


class Lines:
    def __init__(self, lengths: Array, masks: list[Array]) -> None:
        """`masks` are the ranges to try, from the longest on."""
        masks, rows = [mask for mask in masks if mask.sum() > 2], []
        self._middles = [lengths[mask].mean() for mask in masks]
        for mask, middle in zip(masks, self._middles, strict=True):
            slope, cut = slope_weights(lengths, mask), np.sort(lengths[mask])[mask.sum() // 2]
            first, second = (
                slope_weights(lengths, mask & x) for x in (lengths <= cut, lengths >= cut)
            )
            rows.append([slope, mask / mask.sum() - middle * slope, second - first])
        self._weights = np.reshape(rows, (len(rows), 3, len(lengths)))
        self._fits = Moments((len(rows), 3))

    def add(self, logs: Array) -> None:
        """ln G, as (realizations, lengths)."""
        resistances = np.exp(np.minimum(-logs, _DEEPEST))
        self._fits.add(np.einsum("rl,cfl->rcf", resistances, self._weights))

    def best(self) -> Line:
        """Over the longest range that is straight. What bend there is counts as an error."""
        fits = zip(self._middles, self._fits.mean, self._fits.error, strict=True)
        for number, (middle, (slope, intercept, bend), errors) in enumerate(fits, start=1):
            noise, floor = np.nan_to_num(errors[2]), _FLAT * abs(intercept) / middle
            excess = max(abs(bend) - 2 * noise, 0.0)
            allowed = _STRAIGHT if number < len(self._middles) else _NEARLY_STRAIGHT
            is_straight = excess <= allowed * slope + floor and noise <= _UNCERTAIN * slope + floor
            if is_straight and intercept < np.exp(_DEEPEST / 2):
                # A negative intercept is a localized start, whose bend may hide in the noise.
                excess = abs(bend) + noise if intercept < -2 * errors[1] else excess
                slope_error, intercept_error = np.hypot(errors[:2], [excess, excess * middle])
                return Line(slope * (slope > floor), slope_error, intercept, intercept_error)
        return Line()
