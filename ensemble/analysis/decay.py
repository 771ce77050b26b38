"""All that is learnt from one quantity versus length: ln T at one energy, or one ln G.

    ⟨ln T⟩ = const - 2 L / ξ

The lengths of a realization are prefixes of one wire, and so are correlated. Each realization
therefore gets a slope of its own, and ξ's error comes from the spread of the slopes.
"""

from enum import IntEnum

import numpy as np
from scipy.special import stdtrit

from ensemble.analysis.moments import ArithmeticMean, Moments
from ensemble.analysis.ohmic import Line, Lines, slope_weights
from ensemble.core.blocks import Array
from ensemble.errors import InputError

_STARTS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)  # of the whole length: where a fit may begin
_LOCALIZED = -3.0  # ⟨ln T⟩ below which one channel is left, and the decay is a straight line
_HOPPING = 2.0  # a margin, in ln T
_FEW = 30  # effective realizations
_COLLAPSED = 2.0  # effective wires in a population. Below it, their means are too skewed for a ±.


class Verdict(IntEnum):
    RELIABLE = 0
    WIRE_TOO_SHORT = 1
    NO_TRANSMISSION = 2
    TOO_FEW_REALIZATIONS = 3
    OUTSIDE_THE_ENERGY_WINDOW = 4
    NOT_RESOLVED = 5
    SOME_WIRES_ARE_CUT = 6
    OHMIC = 7
    DEPHASED = 8


class Fits:
    """The candidate ranges, and for each the weights that give a least-squares slope."""

    def __init__(
        self, lengths: Array, fit_range: tuple[float, float] | None, coherence: float | None = None
    ) -> None:
        """With a `coherence` length, even an infinite one, R is fitted too."""
        self.lengths, self.coherence = lengths, coherence
        ranges = [(share * lengths[-1], lengths[-1]) for share in _STARTS]
        masks = [
            (lengths >= start * (1 - 1e-9)) & (lengths <= stop * (1 + 1e-9))
            for start, stop in ([fit_range] if fit_range else ranges)
        ]
        if fit_range and masks[0].sum() < 2:
            raise InputError(
                f"fit_range = {list(fit_range)} nm holds {masks[0].sum()} of the lengths, which "
                f"run from {lengths[0]:.4g} to {lengths[-1]:.4g} nm. Give a range with two or more."
            )
        self.masks = [mask for mask in masks if mask.sum() > 1]
        rows = [slope_weights(lengths, mask) for mask in self.masks]
        self.weights = np.reshape(rows, (len(rows), len(lengths)))


class Decay:
    def __init__(self, fits: Fits) -> None:
        self._fits, size = fits, len(fits.lengths)
        self.logs = Moments((size,), powers=4)
        self._values = self._plain = ArithmeticMean(size)
        self._variances: Array | None = None  # of a population's mean, relative
        self._widening: Array | float = 1.0  # of the mean's error
        self._slopes = Moments((len(fits.weights),))  # of the wires that are not cut
        self._cut = np.zeros(size)
        self._lines = Lines(fits.lengths, fits.masks) if fits.coherence else None

    def add(self, logs: Array) -> None:
        """(realizations, lengths)"""
        self.logs.add(logs)
        self._plain.add(logs)
        if self._lines:
            self._lines.add(logs)
        if (is_cut := np.isneginf(logs)).any():
            self._cut += is_cut.sum(axis=0)
            logs = np.where(is_cut.any(axis=1, keepdims=True), np.nan, logs)
        # einsum, because BLAS would round differently with the number of threads.
        self._slopes.add(np.einsum("rl,cl->rc", logs, self._fits.weights))

    def use_populations(self, logs: Array, effective: Array) -> None:
        """For the arithmetic mean. Both are (populations, lengths)."""
        self._values = ArithmeticMean(logs.shape[1])
        known = ~np.isnan(logs)
        self._variances = np.where(known, np.nan_to_num(1 / effective), 0).sum(axis=0) / known.sum(
            axis=0
        )
        if len(logs):
            self._values.add(logs)
            self._widening = _allowance_for_skew(logs)

    def _how_sound(self) -> tuple[Array, Array]:
        """The realizations that carry the mean, and whether they are too few."""
        effective, count = self._values.effective_count, self._values.count
        is_few = effective < np.minimum(_FEW, count / 3)
        if self._variances is None:
            return effective, is_few
        return count / self._variances, is_few | (self._variances > 1 / _COLLAPSED)

    def results(self, log_ideal: float, density: float) -> dict[str, Array | float]:
        """`log_ideal` is the ideal wire's value, and `density` is in defects per nm."""
        logs, lengths = self.logs, self._fits.lengths
        mean = np.exp(self._values.log_mean)
        relative = self._values.relative_error * self._widening
        depth = log_ideal - logs.mean
        effective, is_few = self._how_sound()
        plain = np.exp(self._plain.log_mean)
        running = np.where(
            np.isfinite(depth), 2 * lengths / np.where(depth > 1e-9, depth, 0), np.nan
        )
        results = {
            "realizations": logs.count[-1],
            "cut": self._cut * (log_ideal != -np.inf),
            "mean": mean,
            "mean_error": mean * relative,
            "mean_log": logs.mean,
            "mean_log_error": logs.error,
            "var_log": logs.variance,
            "var_log_error": logs.variance_error,
            "effective_realizations": effective,
            "rests_on_few": is_few,
            "plain_mean": plain,
            "plain_mean_error": plain * self._plain.relative_error,
            "running": running,
            "running_error": running * logs.error / depth,
        }
        line = self._lines.best() if self._lines else Line()
        return results | line._asdict() | self._localization(depth, density, line.slope > 0)

    def _localization(
        self, depth: Array, density: float, is_linear: bool
    ) -> dict[str, Array | float]:
        fits, logs, coherence = self._fits, self.logs, self._fits.coherence or np.inf
        arithmetic = arithmetic_error = np.nan
        if fits.masks:
            straight = [logs.mean[mask][0] < _LOCALIZED for mask in fits.masks]
            chosen = straight.index(True) if any(straight) else -1
            slope, error = self._slopes.mean[chosen], self._slopes.error[chosen]
            start, stop = fits.lengths[fits.masks[chosen]][[0, -1]]
            arithmetic = -2 / (fits.weights[chosen] * self._values.log_mean).sum()
            others = (self._values.log_means_without_each_group * fits.weights[chosen]).sum(axis=1)
            if len(others) > 1:
                arithmetic_error = arithmetic**2 / 2 * np.sqrt((len(others) - 1) * others.var())
        else:  # one length: the line through the ideal wire's value
            start, stop = 0.0, fits.lengths[-1]
            slope, error = -depth[-1] / stop, logs.error[-1] / stop
        rough = -2 / slope if -np.inf < slope * stop < -1e-9 else np.inf
        if 0 < self._cut.max() < logs.count[-1]:
            verdict = Verdict.SOME_WIRES_ARE_CUT
        elif np.isneginf(logs.mean).any():
            verdict, rough = Verdict.NO_TRANSMISSION, np.nan
        elif is_linear and coherence < np.inf:
            verdict, rough = Verdict.OHMIC, np.nan
        # A hop by way of a reservoir then carries as much as the coherent wave, in some wires.
        elif rough < np.inf and np.log(coherence / rough) < 2 * stop / rough + _HOPPING:
            verdict, rough = Verdict.DEPHASED, np.nan
        elif logs.count[-1] < 2:
            verdict, rough = Verdict.TOO_FEW_REALIZATIONS, np.nan
        elif stop < 2 * rough:
            verdict = Verdict.WIRE_TOO_SHORT
        else:
            verdict = Verdict.RELIABLE if -slope > 2 * error else Verdict.TOO_FEW_REALIZATIONS
        keep = 1.0 if verdict == Verdict.RELIABLE else np.nan
        xi, xi_error = keep * rough, keep * rough**2 * error / 2
        density, decays = density or np.nan, keep if arithmetic > 0 else np.nan
        return {
            "xi": xi,
            "xi_error": xi_error,
            "xi_defects": xi * density,
            "xi_defects_error": xi_error * density,
            "rough_xi": rough,
            "verdict": verdict,
            "fit_start": start,
            "fit_stop": stop,
            "arithmetic": decays * arithmetic,
            "arithmetic_error": decays * arithmetic_error,
        }


def _allowance_for_skew(logs: Array) -> Array:
    """What the error of the populations' mean is multiplied by, so that ±1.96 of it cover 95%.

    They are few, and about log-normal with a skewness γ. A sample that lacks the large ones has
    both too low a mean and too small a spread. Edgeworth's series gives the form 1 + a γ² / n, and
    repeated runs against a chain's exact mean give a = 2.
    """
    spread = Moments(logs.shape[1:])
    spread.add(np.where(np.isfinite(logs), logs, np.nan))
    count, growth = spread.count.clip(2), np.exp(np.nan_to_num(spread.variance).clip(max=20))
    skew_squared = np.minimum((growth + 2) ** 2 * (growth - 1), 4 * count)
    return stdtrit(count - 1, 0.975) / 1.96 * np.sqrt(1 + 2 * skew_squared / count)
