"""Each wire's own conductance, current and thermoelectric numbers, a block of wires at a time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ensemble.analysis.averages import RESISTANCE_QUANTUM, thermoelectric
from ensemble.analysis.bins import Bins
from ensemble.analysis.coverage import EnergyGrid
from ensemble.analysis.loading import loaded
from ensemble.analysis.moments import Moments
from ensemble.analysis.options import GATE, Electrons, Options
from ensemble.analysis.spin import conductance_per_transmission
from ensemble.analysis.thermal import Integral, Response
from ensemble.analysis.transistor import FIGURES, Gate
from ensemble.analysis.variables import EACH_WIRE, Variable
from ensemble.core.blocks import Array

_BLOCK_VALUES = 1 << 21


class EachWire:
    """Of a dataset of one wire. Its ln T may have the gate's voltages as a last dimension."""

    def __init__(self, wire: xr.Dataset, options: Options) -> None:
        logs = wire.log_transmission.transpose("realization", "energy", "length", ...)
        self._logs, self._lengths, self._gate = logs.variable, wire.length.values, Gate.of(wire)
        self.axes, self._biases = options.axes(wire), np.array(options.biases)
        self.windows, grid = options.windows(Electrons.of(wire)), EnergyGrid.of(wire)
        warm = [window for window in self.windows if window.temperature and "bin" in wire.dims]
        self._bins, log_spin = (
            Bins(wire, warm) if warm else None,
            np.log(conductance_per_transmission(wire)),
        )
        weights = (
            None if self._bins and w.temperature else grid.weighted(w)[0] for w in self.windows
        )
        self._weights = [weighting and weighting.scaled(log_spin) for weighting in weights]
        for_a_wire = len(self._lengths) * (
            8 * len(self.windows) + np.prod(logs.shape[3:], dtype=int)
        )
        self.rows = int(
            min(max(1, _BLOCK_VALUES // for_a_wire), self._bins.rows if self._bins else np.inf)
        )

    def responses(self, rows: slice) -> list[Response]:
        """For each window."""
        logs, step = self._logs[rows], 1 + len(self._biases)
        shape, voltages = (len(logs), len(self._lengths)), logs.sizes.get(GATE, 1)
        integrals = {i: Integral(x, shape) for i, x in enumerate(self._weights) if x}
        at_once = max(1, _BLOCK_VALUES // max(1, logs[:, 0].size))
        with np.errstate(all="ignore"):
            for first in range(0, logs.shape[1] if integrals else 0, at_once):
                block = loaded(logs[:, first : first + at_once])
                block = block.reshape(*block.shape[:3], voltages)
                for index, integral in integrals.items():
                    integral.add_many(first, block[..., index // step % voltages])
            warm = iter(self._bins.integrals(rows) if self._bins else ())
            unknown = Response(*[np.full(shape, np.nan)] * 3)
            return [
                next(warm)
                if self._bins and window.temperature
                else integrals[i].response
                if i in integrals
                else unknown
                for i, window in enumerate(self.windows)
            ]

    def block(self, rows: slice) -> dict[str, Array]:
        """By the keys of EACH_WIRE and FIGURES, along (realizations, the axes, lengths)."""
        sizes = [len(axis) for name, axis in self.axes.items() if name != "bias"]
        parts = np.array([response[:3] for response in self.responses(rows)])
        shaped = parts.reshape(*sizes, 1 + len(self._biases), *parts.shape[1:])
        logs, seebeck, spread = np.moveaxis(shaped, (-3, -2), (0, 1))
        kelvins = self.axes["temperature"].values.reshape(-1, *[1] * len(sizes))
        with np.errstate(all="ignore"):
            response = Response(logs[..., 0, :], seebeck[..., 0, :], spread[..., 0, :])
            values = thermoelectric(response, kelvins) | {"log": response.log_conductance}
            values["current"] = (
                np.exp(logs[..., 1:, :]) * self._biases[:, None] / RESISTANCE_QUANTUM
            )
        return values | (self._gate.figures(values["log"], self._lengths) if self._gate else {})

    def _variables(self) -> Iterator[tuple[str, Variable, list[str]]]:
        """Each with its dimensions beside the realization and the length."""
        for name, variable in (EACH_WIRE | (FIGURES if self._gate else {})).items():
            lacking = {"bias"} - {"bias" * (name == "current")} | {GATE * (name in FIGURES)}
            if name != "current" or len(self._biases):
                yield name, variable, [axis for axis in self.axes if axis not in lacking]

    def lazy(self) -> xr.Dataset:
        from dask import delayed

        count, arrays = len(self._logs), {}
        rows = [slice(i, min(i + self.rows, count)) for i in range(0, count, self.rows)]
        blocks = [delayed(partial(self.block, some), pure=False)() for some in rows]
        for name, variable, axes in self._variables():
            shape = [*(len(self.axes[axis]) for axis in axes), len(self._lengths)]
            parts = [
                da.from_delayed(block[variable.key], (some.stop - some.start, *shape), float)
                for block, some in zip(blocks, rows, strict=True)
            ]
            data = da.concatenate(parts) if parts else np.empty((0, *shape))
            arrays[name] = (("realization", *axes, "length"), data, variable.attributes(False))
        return xr.Dataset(arrays, self.axes)

    def transistor_statistics(self) -> dict[str, xr.Variable]:
        """The mean and the spread of each figure, over the wires that have it."""
        figures = [entry for entry in self._variables() if entry[0] in FIGURES]
        if not figures:
            return {}
        dimensions, statistics = (*figures[0][2], "length"), dict[str, Any]()
        shape = (*(len(self.axes[axis]) for axis in dimensions[:-1]), len(self._lengths))
        moments = {variable.key: Moments(shape, 4) for _, variable, _ in figures}
        with np.errstate(all="ignore"):
            for first in range(0, len(self._logs), self.rows):
                block = self.block(slice(first, first + self.rows))
                for key, gathered in moments.items():
                    gathered.add(np.where(np.isfinite(block[key]), block[key], np.nan))
            for name, variable, _ in figures:
                own, spread = moments[variable.key], np.sqrt(moments[variable.key].variance)
                of_spread = np.where(spread == 0, 0, own.variance_error / (2 * spread))
                for prefix, words, pair in (
                    ("mean", "mean", (own.mean, own.error)),
                    ("std", "standard deviation of the", (spread, of_spread)),
                ):
                    about = variable._replace(long_name=f"{words} {variable.long_name}")
                    for suffix, values in zip(("", "_error"), pair, strict=True):
                        attributes = about.attributes(bool(suffix))
                        statistics[f"{prefix}_{name}{suffix}"] = xr.Variable(
                            dimensions, values, attributes
                        )
        return statistics
