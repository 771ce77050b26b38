"""One pass over a dataset, a block of realizations at a time, that gives the whole summary."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import constants

from ensemble.analysis import observables, thermal, variables
from ensemble.analysis.decay import Decay, Fits, Verdict
from ensemble.analysis.moments import Moments
from ensemble.core.blocks import Array
from ensemble.errors import EnsembleWarning

RESISTANCE_QUANTUM = constants.h / (2 * constants.e**2)
CORE = ("realization", "energy", "length")

# The blocks depend on the data's shape alone, not on its chunks, and so does the rounding.
_BLOCK_VALUES = 1 << 20
_ENERGIES_AT_ONCE = 4
_VISIBLE_BIAS = 0.1  # in ⟨ln G⟩


@dataclass(frozen=True)
class Options:
    temperatures: tuple[float, ...]
    potentials: tuple[float, ...]
    fit_range: tuple[float, float] | None


class _Average:
    """One temperature and chemical potential."""

    def __init__(self, energies: Array, temperature: float, potential: float, fits: Fits) -> None:
        self.temperature, self.potential = temperature, potential
        self.coverage = thermal.coverage(energies, temperature, potential)
        self.rows = thermal.weights(energies, temperature, potential)
        self.decay = Decay(fits)
        self.seebeck = Moments(fits.lengths.shape)
        self.bias = Moments((1,))
        # Narrow resonances that a grid misses bias ⟨ln G⟩. Half the grid shows by how much.
        self.half_rows, second = None, np.argsort(energies)[::2]
        half = thermal.weights(energies[second], temperature, potential)
        if temperature and half is not None:
            self.half_rows = np.zeros((2, len(energies)))
            self.half_rows[:, second] = half

    def begin(self, shape: tuple[int, int]) -> None:
        self._whole = None if self.rows is None else thermal.Integral(self.rows, shape)
        self._half = (
            None if self.half_rows is None else thermal.Integral(self.half_rows, (shape[0], 1))
        )

    def add(self, energy: int, logs: Array) -> None:
        if self._whole:
            self._whole.add(energy, logs)
        if self._half:
            self._half.add(energy, logs[:, -1:])

    def end(self) -> None:
        if self._whole:
            self.decay.add(logs := self._whole.log_conductance)
            self.seebeck.add(1e6 * self._whole.seebeck)
            if self._half:
                self.bias.add(logs[:, -1:] - self._half.log_conductance)
        self._whole = self._half = None

    def results(self, channels: Array, density: float) -> dict[str, Any]:
        ideal = np.nan if self.rows is None else (self.rows[0] * channels)[self.rows[0] > 0].sum()
        found = self.decay.results(ideal, density)
        typical = np.exp(found["mean_log"])
        log_error = found["mean_log_error"]
        if self.rows is None:
            found["verdict"] = Verdict.OUTSIDE_THE_ENERGY_WINDOW
        bias, error = self.bias.mean[0], self.bias.error[0]
        if bias > max(_VISIBLE_BIAS, 2 * error):
            warnings.warn(
                f"At {self.temperature:g} K and μ = {self.potential:g} eV, the energy grid is too "
                "coarse for the longest wires' resonances: ⟨ln G⟩ = "
                f"{self.decay.logs.mean[-1]:.2f} falls by {bias:.2f} ± {error:.2f} with every "
                "second energy. The typical conductance and the thermal ξ come out too low. Use "
                "more energies.",
                EnsembleWarning,
                stacklevel=2,
            )
        return found | {
            "typical": typical,
            "typical_error": typical * log_error,
            "resistance": RESISTANCE_QUANTUM / found["mean"],
            "resistance_error": RESISTANCE_QUANTUM
            / found["mean"]
            * (found["mean_error"] / found["mean"]),
            "typical_resistance": RESISTANCE_QUANTUM / typical,
            "typical_resistance_error": RESISTANCE_QUANTUM / typical * log_error,
            "seebeck": self.seebeck.mean,
            "seebeck_error": self.seebeck.error,
            "coverage": self.coverage,
            "grid_bias": bias,
            "grid_bias_error": error,
        }


def _values(array: xr.DataArray | xr.Variable) -> Array:
    return np.asarray(array.compute(scheduler="synchronous").data, float)


def _energy_slices(logs: xr.Variable, rows: slice) -> Iterator[tuple[int, Array]]:
    for first in range(0, logs.shape[1], _ENERGIES_AT_ONCE):
        block = _values(logs[rows, first : first + _ENERGIES_AT_ONCE])
        for offset in range(block.shape[1]):
            yield first + offset, np.ascontiguousarray(block[:, offset])


def _defect_density(wire: xr.Dataset, rows: int) -> float:
    """Per nm."""
    if "defect_count" not in wire or "lead" in wire.dims:
        return np.nan
    counts = wire.defect_count.transpose("realization", "length").variable[:, -1]
    total = Moments((1,))
    for first in range(0, len(counts), rows):
        block = _values(counts[first : first + rows])[:, None]
        total.add(np.where(block >= 0, block, np.nan))
    return float(total.mean[0] / wire.length[-1])


def summarize(wire: xr.Dataset, options: Options, with_localization: bool) -> xr.Dataset:
    """For a dataset whose ln T has the dimensions CORE, with rising lengths."""
    logs = wire.log_transmission.transpose(*CORE).variable
    energies = wire.energy.values
    fits = Fits(wire.length.values, options.fit_range)
    curves = [Decay(fits) for _ in energies]
    pairs = product(options.temperatures, options.potentials)
    averages = [_Average(energies, *pair, fits) for pair in pairs]
    rows = _BLOCK_VALUES // (logs.shape[2] * -(-len(averages) // 4)) // 16 * 16 or 16
    with np.errstate(all="ignore"):
        for first in range(0, len(logs), rows):
            for average in averages:
                average.begin((min(rows, len(logs) - first), logs.shape[2]))
            for energy, block in _energy_slices(logs, slice(first, first + rows)):
                curves[energy].add(block)
                for average in averages:
                    average.add(energy, block)
            for average in averages:
                average.end()
        channels = np.full(len(energies), np.nan)
        if len(logs) and "channels" in wire:
            channels = np.where((known := _values(wire.channels)) >= 0, known, np.nan)
        density = _defect_density(wire, rows)
        by_energy = [curve.results(n, density) for curve, n in zip(curves, channels, strict=True)]
        by_average = [average.results(channels, density) for average in averages]

    grid = {"temperature": len(options.temperatures), "chemical_potential": len(options.potentials)}
    return xr.Dataset(
        _collected(
            by_energy,
            {"energy": len(energies)},
            variables.BY_ENERGY | (variables.WIRE_BY_ENERGY if with_localization else {}),
        )
        | _collected(
            by_average,
            grid,
            variables.THERMAL | (variables.WIRE_THERMAL if with_localization else {}),
        )
        | observables.means(wire)
    )


def _collected(
    results: list[dict[str, Any]], sizes: dict[str, int], wanted: dict[str, variables.Variable]
) -> dict[str, xr.Variable]:
    found = {}
    for (name, variable), suffix in product(wanted.items(), ("", "_error")):
        if (key := variable.key + suffix) in results[0]:
            dtype = "i1" if variable.flags else "i4" if key == "realizations" else "f8"
            values = np.array([each[key] for each in results], dtype)
            dimensions = (*sizes, "length")[: len(sizes) + values.ndim - 1]
            shaped = values.reshape(*sizes.values(), *values.shape[1:])
            found[name + suffix] = xr.Variable(
                dimensions, shaped, variable.attributes(bool(suffix))
            )
    return found
