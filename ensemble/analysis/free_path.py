"""The mean free path ℓ is Ohm's: N/T = c + L/ℓ, before interference matters.

Dilute defects add their resistances, 1/ℓ = ρ ⟨N/T₁ - 1⟩. For any other disorder, 1/ℓ is the slope
of the resistance R = N/T over the shortest lengths. On average, interference steepens that to

    dR/dL = x / ℓ        x = 1 + 2 g (R - 1)        g = 2 / N (N + 1)

which is exact in one channel, and is the DMPK equation's result to second order in L/ℓ. So each
wire's x grows by exp(2 g ΔL / ℓ) from one length to the next. The mean of that ratio has none of
the heavy tail that the mean of R has.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ensemble.analysis.moments import GroupedMean
from ensemble.core.blocks import Array

_DILUTE = 0.1 * (1 + 1e-9)  # defects in a layer
_NEIGHBOURS = 2.0  # times that: how much interference between neighbouring defects may change ℓ
_LONGEST_STEP = 2.5  # in ℓ, between two lengths. Beyond it, rare wires carry the mean.
_DEEPEST = 300.0  # ln R. No length that counts comes near it, and R must not overflow.
_NO_SCATTERING = 1e-9  # in N/T


class PathStatus(IntEnum):
    RELIABLE = 0
    LENGTHS_TOO_LONG = 1
    NO_TRANSMISSION = 2
    TOO_FEW_REALIZATIONS = 3
    NO_SCATTERING = 4
    SOME_WIRES_ARE_CUT = 5
    NOT_THE_BARE_WIRE = 6


class Disordered(NamedTuple):
    """What a dataset says about its wire."""

    density: float = np.nan  # of the defects, per nm
    layer: float = np.nan  # nm
    matches_leads: bool = False  # whether c is known to be 1
    spins: int = 1  # that the channels count
    is_bare: bool = True  # coherent, and between ideal leads


def _result(status: PathStatus, path: float = np.nan, error: float = np.nan) -> dict[str, Any]:
    path = np.inf if status == PathStatus.NO_SCATTERING else path
    return {"free_path": path, "free_path_error": error, "free_path_status": status}


def _steepening(channels: float) -> float:
    """2g, for the channels of one spin."""
    return 4 / (channels * (channels + 1))


def without_interference(resistance: Array, channels: float) -> Array:
    """L/ℓ, from the mean of R."""
    rate = _steepening(channels)
    return np.log1p(np.maximum(rate * (resistance - 1), -0.9)) / rate


class Ohm:
    """At one energy."""

    def __init__(
        self, lengths: Array, wire: Disordered, channels: float, of_a_defect: float
    ) -> None:
        """`of_a_defect` is ⟨N/T₁ - 1⟩, or NaN if the defects are not the only disorder."""
        self._lengths, self._wire, self._channels = lengths, wire, channels
        is_dilute = wire.density * wire.layer <= _DILUTE
        self._of_a_defect = of_a_defect if is_dilute else np.nan
        self._of_one_spin = max(1.0, channels / wire.spins)
        self._resistance, self._growth = GroupedMean(len(lengths)), GroupedMean(len(lengths))
        self._cut = np.zeros(len(lengths), bool)

    def add(self, logs: Array) -> None:
        """(realizations, lengths)"""
        if np.isnan(self._of_a_defect):
            resistance = np.log(self._channels) - logs
            np.exp(np.minimum(resistance, _DEEPEST, out=resistance), out=resistance)
            if (is_cut := logs == -np.inf).any():
                self._cut |= is_cut.any(axis=0)
                resistance[is_cut] = np.nan
            self._resistance.add(resistance)
            x = resistance * (rate := _steepening(self._of_one_spin)) + (1 - rate)
            x[:, 1:] = x[:, 1:] / x[:, :-1]
            self._growth.add(x)

    def results(self) -> dict[str, Any]:
        if self._channels == 0:
            return _result(PathStatus.NO_TRANSMISSION)
        if np.isnan(self._of_a_defect):
            return self._from_the_slope()
        density = self._wire.density
        if not density or self._of_a_defect < _NO_SCATTERING:
            return _result(PathStatus.NO_SCATTERING)
        path = 1 / (density * self._of_a_defect)
        return _result(PathStatus.RELIABLE, path, path * _NEIGHBOURS * density * self._wire.layer)

    def _from_the_slope(self) -> dict[str, Any]:
        if not self._wire.is_bare:
            return _result(PathStatus.NOT_THE_BARE_WIRE)
        if self._cut[0]:
            return _result(PathStatus.SOME_WIRES_ARE_CUT)
        if self._growth.count[0] < 2:
            return _result(PathStatus.TOO_FEW_REALIZATIONS)
        resistance = self._resistance.mean
        if abs(resistance - 1).max() < _NO_SCATTERING:
            return _result(PathStatus.NO_SCATTERING)
        contact = self._contact(resistance)
        channels = max(
            1.0, self._of_one_spin / contact
        )  # of a wire that is narrower than its leads
        rate, assumed = _steepening(channels), _steepening(self._of_one_spin)
        # The growth of x in each step, with the wire's own channels in place of the leads'. The
        # first row is of all wires, and each other one leaves out a group of them.
        growth = np.vstack([self._growth.mean, self._growth.means_without_each_group])
        before = np.append(contact, resistance[:-1])
        ratio = (1 + assumed * (before - 1)) / (1 + rate * (before / contact - 1).clip(0))
        rises = (growth - 1) / assumed * (rate / contact) * (1 if contact == 1 else ratio)
        s = np.log1p(rises[0]) / rate
        if first := int(not self._wire.matches_leads):  # that step holds the contacts too
            s[0] = without_interference(resistance[0] / contact, channels)
        s = np.where(self._cut, np.inf, s.cumsum())
        stop = _ohmic_lengths(s, channels, first)
        if stop <= first:
            is_cut = self._cut[: first + 1].any()
            return _result(PathStatus.SOME_WIRES_ARE_CUT if is_cut else PathStatus.LENGTHS_TOO_LONG)
        steps = np.diff(self._lengths, prepend=0)[first:stop]
        slope, *others = contact / rate * _exponents(rises[:, first:stop].sum(axis=1), steps)
        error = np.sqrt((len(others) - 1) * np.var(others)) / slope
        if not (slope > 0 and error < 0.5):
            return _result(PathStatus.TOO_FEW_REALIZATIONS)
        # Weak localization, which a field may lift, is not undone, and so counts as an error.
        weak = (
            (channels - 1) / (channels + 1) * s[stop - 1] ** 2 / (3 * channels * (1 + s[stop - 1]))
        )
        return _result(PathStatus.RELIABLE, 1 / slope, np.hypot(error, weak) / slope)

    def _contact(self, resistance: Array) -> float:
        """c, from the line through the first two lengths."""
        if self._wire.matches_leads or len(resistance) < 2:
            return 1.0
        (first, second), lengths = resistance[:2], self._lengths
        line = first - (second - first) * lengths[0] / (lengths[1] - lengths[0])
        return float(np.fmax(1, min(line, first)))


def _ohmic_lengths(s: Array, channels: float, first: int) -> int:
    """How many count, given their L/ℓ: up to about ξ / 3, or if those are too few, ξ / 2.

    In one channel the formula holds at any length, and only its noise grows.
    """
    limits = (3.0, 5.0) if channels == 1 else (max(1, channels / 3), max(1.5, channels / 2))
    is_short = np.diff(s, prepend=0) < max(_LONGEST_STEP, channels / 2)
    usual, most = (int(np.argmin(np.append((s <= limit) & is_short, False))) for limit in limits)
    return usual if usual > first + 1 else min(most, first + 2)


def _exponents(totals: Array, steps: Array) -> Array:
    """Each a with Σ (exp(a × step) - 1) = total, by Newton's method."""
    exponents = len(steps) * np.log1p(totals / len(steps)) / steps.sum()
    for _ in range(8):
        rises = np.expm1(np.outer(exponents, steps))
        exponents -= (rises.sum(axis=1) - totals) / ((1 + rises) * steps).sum(axis=1)
    return exponents
