"""One thermal window: each wire's G, from a grid of energies or from bins, and its statistics."""

from typing import Any

import numpy as np
from scipy import constants

from ensemble.analysis.coverage import ENOUGH, EnergyGrid, Tails
from ensemble.analysis.decay import Decay, Fits, Verdict
from ensemble.analysis.moments import Moments, log_sum
from ensemble.analysis.thermal import Integral, Response, Weights, Window
from ensemble.core.blocks import Array

RESISTANCE_QUANTUM = constants.h / (2 * constants.e**2)

_VISIBLE_BIAS = 0.1  # in ⟨ln G⟩
_PROMISED = 0.01  # in a wire's ln G
_CAUSES = (
    "Their resonances are narrower than rounding can resolve. Use the shorter lengths.",
    "The stored bins are too wide for this temperature. Add it to the campaign, and run that.",
    "The stored energies end too soon for it. Add it to the campaign, and run that.",
)


def thermoelectric(response: Response, temperature: Any) -> dict[str, Array]:
    """G in 2e²/h, S in µV/K, G S² in W/K², and the electrons' heat conductance in W/K."""
    conductance = np.exp(response.log_conductance)
    siemens, conducts = conductance / RESISTANCE_QUANTUM, conductance != 0
    return {
        "conductance": conductance,
        "seebeck": 1e6 * response.seebeck,
        "power": np.where(conducts, siemens * response.seebeck**2, 0),
        "heat": np.where(conducts, siemens * response.lorenz * temperature, 0),
    }


class Average:
    """Give it each block of realizations as `begin`, `add`, `end`; or as `add_resolved`."""

    def __init__(
        self, grid: EnergyGrid, window: Window, fits: Fits, is_resolved: bool, log_spin: float
    ) -> None:
        """ln G is `log_spin` above ln of the mean of T."""
        self.window, self.is_resolved, self._lengths = window, is_resolved, fits.lengths
        weights, self.coverage = grid.weighted(window)
        self.weights = weights and weights.scaled(log_spin)
        self.decay = Decay(fits)
        self.bias, keys = (
            Moments((1,)),
            ("conductance",) + ("seebeck", "power", "heat") * (not window.bias),
        )
        self._each = {key: Moments(fits.lengths.shape, 4) for key in keys}
        self._has_contacts = grid.has_contacts
        self._can_resolve = not (grid.has_contacts or grid.smoothness)
        self._mean_error = Moments(fits.lengths.shape)
        self._worst, self._unresolved = np.zeros((3, len(fits.lengths))), 0
        self.problems: dict[str, str] = {}  # by their kind
        self._half_weights: Weights | None = None
        self._tails: Tails | None = None
        if self.weights and not (is_resolved or window.is_sharp):
            # Narrow resonances that a grid misses bias ⟨ln G⟩. Half the grid shows by how much.
            kept, coarser = grid.every_second()
            if half := coarser.weighted(window)[0]:
                self._half_weights = Weights(
                    np.full(len(grid.energies), -np.inf), *np.zeros((2, len(grid.energies)))
                )
                self._half_weights.logs[kept] = half.logs + log_spin
            if window.temperature and self.coverage >= ENOUGH:
                self._tails = Tails(grid, window, self.weights, log_spin)
        self._whole: Integral | None = None
        self._half: Integral | None = None

    def begin(self, shape: tuple[int, int]) -> None:
        if self.weights and not self.is_resolved:
            self._whole = Integral(self.weights, shape)
        if self._half_weights:
            self._half = Integral(self._half_weights, (shape[0], 1))
        if self._tails:
            self._tails.begin(shape[0])

    def add(self, energy: int, logs: Array) -> None:
        if self._whole:
            self._whole.add(energy, logs)
        if self._half:
            self._half.add(energy, logs[:, -1:])
        if self._tails:
            self._tails.add(energy, logs[:, -1])

    def end(self) -> None:
        if self._whole:
            logs = self._add(self._whole.response)
            if self._half:
                self.bias.add(logs[:, -1:] - self._half.log_conductance)
            if self._tails:
                self._tails.end(logs[:, -1])
        self._whole = self._half = None

    def _add(self, response: Response) -> Array:
        self.decay.add(response.log_conductance)
        values = thermoelectric(response, self.window.temperature)
        for key, moments in self._each.items():
            moments.add(values[key])
        return response.log_conductance

    def add_resolved(self, resolved: Response) -> None:
        self._add(resolved)
        self._mean_error.add(errors := np.log1p(resolved.errors.sum(axis=0)).clip(max=1e3))
        self._worst = np.fmax(self._worst, np.fmax.reduce(resolved.errors, axis=1))
        self._unresolved += int((errors > _PROMISED).any(axis=1).sum())

    def add_populations(self, logs: Array, effective: Array) -> None:
        """Both are (populations, energies, lengths)."""
        if not (weights := self.weights):
            return self.decay.use_populations(logs[:0, 0], effective[:0, 0])
        whole, squares = (
            Integral(weighting, logs[:, 0].shape)
            for weighting in (weights, weights.scaled(weights.logs))
        )
        for energy in range(logs.shape[1]):
            whole.add(energy, logs[:, energy])
            squares.add(energy, 2 * logs[:, energy] - np.log(effective[:, energy]))
        mean = whole.log_conductance
        self.decay.use_populations(mean, np.exp(2 * mean - squares.log_conductance))

    def results(self, channels: Array, density: float) -> dict[str, Any]:
        log_ideal = np.nan
        if self.weights:
            counts = self.weights.logs > -np.inf
            log_ideal = log_sum((self.weights.logs + np.log(channels))[counts])
        decays = self.decay.results(log_ideal, density)
        typical, log_error = np.exp(decays["mean_log"]), decays["mean_log_error"]
        if self.is_resolved:
            decays |= self._reach(float(decays["fit_stop"]))
        elif not self.weights:
            decays["verdict"] = Verdict.OUTSIDE_THE_ENERGY_WINDOW
        self._check_steps()
        self._check_tails()
        amperes = self.window.bias / RESISTANCE_QUANTUM
        for key, own in self._each.items():
            decays |= {key: own.mean, f"{key}_error": own.error}
            decays |= {f"var_{key}": own.variance, f"var_{key}_error": own.variance_error}
        return {
            "var_current": amperes**2 * decays["var_conductance"],
            "var_current_error": amperes**2 * decays["var_conductance_error"],
            "typical": typical,
            "typical_error": typical * log_error,
            "resistance": RESISTANCE_QUANTUM / decays["mean"],
            "resistance_error": RESISTANCE_QUANTUM
            / decays["mean"]
            * (decays["mean_error"] / decays["mean"]),
            "typical_resistance": RESISTANCE_QUANTUM / typical,
            "typical_resistance_error": RESISTANCE_QUANTUM / typical * log_error,
            "current": amperes * decays["mean"],
            "current_error": abs(amperes) * decays["mean_error"],
            "typical_current": amperes * typical,
            "typical_current_error": abs(amperes) * typical * log_error,
            "resistivity": RESISTANCE_QUANTUM * decays["slope"],
            "resistivity_error": RESISTANCE_QUANTUM * decays["slope_error"],
            "contact": RESISTANCE_QUANTUM * decays["intercept"],
            "contact_error": RESISTANCE_QUANTUM * decays["intercept_error"],
            "coverage": self.coverage,
            "grid_bias": self.bias.mean[0],
            "grid_bias_error": self.bias.error[0],
            "quadrature": np.full(len(self._lengths), np.nan),
        } | decays

    def _reach(self, fit_stop: float) -> dict[str, Any]:
        worst = np.log1p(self._worst.sum(axis=0))
        reaches: dict[str, Any] = {"quadrature": worst, "coverage": 1.0}
        if self._unresolved:
            first = int(np.argmax(worst > _PROMISED))
            self.problems["bins"] = (
                f"{self.window}, ln G of {self._unresolved:,} wires may be off by more than "
                f"{_PROMISED:g}, from {self._lengths[first]:.4g} nm on, and by up to "
                f"{worst.max():.2g}. {_CAUSES[self._worst.max(axis=1).argmax()]}"
            )
        if (self._mean_error.mean[self._lengths <= fit_stop * (1 + 1e-9)] > _VISIBLE_BIAS).any():
            lost = ("xi", "xi_error", "xi_defects", "xi_defects_error")
            reaches |= dict.fromkeys(lost, np.nan) | {"verdict": Verdict.NOT_RESOLVED}
        return reaches

    def _check_steps(self) -> None:
        bias, error = self.bias.mean[0], self.bias.error[0]
        if bias > max(_VISIBLE_BIAS, 2 * error):
            warm = "" if self.window.temperature else " and a temperature"
            remedy = f'Set sampling.thermal = "resolved"{warm}.'
            self.problems["steps"] = (
                f"{self.window}, the energy grid is too coarse for the longest wires' resonances: "
                f"⟨ln G⟩ = {self.decay.logs.mean[-1]:.2f} falls by {bias:.2f} ± {error:.2f} with "
                f"every second energy. The typical conductance and its ξ come out too low. "
                + (remedy if self._can_resolve else "Give sampling.energies with finer steps.")
            )
        # Behind barriers, all wires have their levels at like energies: then ⟨G⟩ is off too.
        change = np.sqrt(bias**2 + np.nan_to_num(self.bias.variance[0]))
        if self._has_contacts and change > _VISIBLE_BIAS:
            self.problems.setdefault(
                "steps",
                f"{self.window}, the energy grid misses narrow resonances between the contacts: a "
                f"wire's ln G changes by {change:.2f} with every second energy. Give "
                "sampling.energies with finer steps.",
            )

    def _check_tails(self) -> None:
        if self._tails and (missing := self._tails.missing) > 1 - ENOUGH:
            self.coverage = 1 - missing
            self.problems["tails"] = (
                f"{self.window}, the energy window is too narrow for the longest wires: they "
                f"conduct so little within it that {missing:.0%} of G may lie outside. Widen it, "
                "or leave out sampling.energies, and run again."
            )
