"""What is read off each wire's transfer curve G(V_g), on the branch of its carriers."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.analysis.averages import RESISTANCE_QUANTUM
from ensemble.analysis.variables import CONDUCTANCE, Variable
from ensemble.core.blocks import Array

FIGURES = {
    "threshold_voltage": Variable("threshold", "V", "threshold voltage"),
    "on_conductance": Variable("on", CONDUCTANCE, "on-conductance"),
    "log_on_off_ratio": Variable("ratio", "1", "log₁₀ of the on/off ratio"),
    "subthreshold_swing": Variable("swing", "mV/decade", "subthreshold swing"),
    "field_effect_mobility": Variable("mobility", "cm²/Vs", "field-effect mobility"),
}
FACTS = ("gate_capacitance", "gate_polarity")


class Gate(NamedTuple):
    voltages: Array
    capacitance: float  # aF/nm
    polarity: float  # 1 if it is on at positive voltages

    @classmethod
    def of(cls, wire: xr.Dataset) -> "Gate | None":
        if wire.sizes.get("gate_voltage", 0) < 2 or not all(name in wire for name in FACTS):
            return None
        return cls(wire.gate_voltage.values, *(float(wire[name]) for name in FACTS))

    def figures(self, logs: Array, lengths: Array) -> dict[str, Array]:
        """From ln G along (..., voltages, lengths). NaN for a wire that never turns on."""
        order = np.argsort(self.polarity * self.voltages)
        volts, logs = (self.polarity * self.voltages)[order], logs[..., order, :]
        steps, values = np.diff(volts)[:, None], np.exp(logs)
        with np.errstate(all="ignore"):
            slopes, rises = np.diff(values, axis=-2) / steps, np.diff(logs, axis=-2) / steps
            steepest = slopes.argmax(axis=-2)[..., None, :]
            slope, value = (
                np.take_along_axis(x, steepest, -2)[..., 0, :] for x in (slopes, values)
            )
            is_on = np.where(slope > 0, 1.0, np.nan)
            # From its steepest step on, so that an ambipolar wire's other branch does not count.
            on = np.where(np.arange(len(volts))[:, None] >= steepest, logs, -np.inf).max(axis=-2)
            figures = {
                "threshold": self.polarity * (volts[steepest[..., 0, :]] - value / slope),
                "on": np.exp(on),
                "ratio": (on - logs.min(axis=-2)) / np.log(10),
                "swing": 1e3 * np.log(10) / np.fmax.reduce(rises, axis=-2),
                # S nm² / (aF V) is 1e4 cm²/Vs.
                "mobility": 1e4 * lengths * slope / RESISTANCE_QUANTUM / self.capacitance,
            }
        return {key: is_on * figure for key, figure in figures.items()}
