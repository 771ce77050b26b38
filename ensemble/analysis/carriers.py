"""The ideal wire's carriers in one thermal window, and their mobility σ / e n."""

from typing import Any

import numpy as np
from scipy import constants

from ensemble.analysis.averages import RESISTANCE_QUANTUM
from ensemble.analysis.thermal import Weights, Window
from ensemble.core.blocks import Array
from ensemble.core.filling import Filling

_UNKNOWN = 0.01  # of the channels in the window: those whose mean free path may be unknown


def carriers(
    filling: Filling,
    window: Window,
    weighting: Weights | None,
    results: dict[str, Any],
    channels: Array,
    paths: Array | None,
) -> dict[str, float]:
    """σ is 1/ρ; or from `paths`, which are ℓ and its error at each energy, Drude's ∫ N ℓ (-f')."""
    electrons, holes = filling.carriers(window.potential, window.temperature)
    conductivity = 1 / np.float64(results["resistivity"])
    error = conductivity**2 * results["resistivity_error"]
    if paths is not None and weighting:
        weights = np.exp(weighting.logs) * channels / RESISTANCE_QUANTUM
        is_known = ~np.isnan(paths[0]) & (weights > 0)
        share = weights[is_known].sum() / weights.sum()
        sums = np.nan_to_num(paths[:, is_known], nan=0, posinf=np.inf) @ weights[is_known]
        conductivity, error = sums / (share if share > 1 - _UNKNOWN else np.nan)
    unit = 1e-14 / constants.e / ((electrons + holes) or np.nan)  # from S nm to cm²/Vs
    return {
        "density_of_states": filling.density(window.potential, window.temperature),
        "carrier_density": electrons - holes,
        "level": window.potential,
        "mobility": unit * conductivity,
        "mobility_error": unit * error,
    }
