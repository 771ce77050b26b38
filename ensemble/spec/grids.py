"""The energies and the number of lengths that a campaign asks for."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ensemble.analysis.thermal import BIAS_STEPS, SPACING, WINDOW, Window
from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.spec.tables import MOST_ENERGIES

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


def energies_of(campaign: "Campaign") -> Array:
    """As given, or an even grid that resolves the lowest temperature and covers the highest."""
    if campaign.sampling.energies:
        return np.array(campaign.sampling.energies)
    statistics, sampling = campaign.statistics, campaign.sampling
    potentials = np.array(statistics.chemical_potentials or [0.0])
    # Resolved temperatures choose their own energies, but the populations' mean needs the grid.
    is_resolved = sampling.thermal == "resolved" and not sampling.rare_wires
    warm = [t for t in statistics.temperatures if not (t and is_resolved)]
    windows = [Window(t, 0.0, v) for t in warm for v in (0.0, *statistics.biases) if t or v]
    if not windows:
        return np.sort(potentials)
    finest = SPACING * min(w.kt or abs(w.bias) / BIAS_STEPS for w in windows)
    reach = max(window.ends(WINDOW)[1] for window in windows)
    # A round step, so that round chemical potentials lie on the grid.
    decade = 10.0 ** math.floor(math.log10(finest))
    step = decade * max(n for n in (1, 2, 5) if n * decade <= finest * (1 + 1e-9))
    low = math.floor((potentials.min() - reach) / step)
    high = math.ceil((potentials.max() + reach) / step)
    if high - low >= MOST_ENERGIES:
        raise InputError(
            f"{campaign.source}: these temperatures and biases would need {high - low:,} "
            f"energies, and the most is {MOST_ENERGIES:,}. Give sampling.energies, or use 0 for "
            "the lowest temperature."
        )
    return np.union1d((step * np.arange(low, high + 1)).round(12), potentials) + 0.0


def length_count(campaign: "Campaign") -> int:
    lengths = campaign.sampling.lengths
    return int(campaign.disorder.count or 0) if lengths == "every-defect" else lengths
