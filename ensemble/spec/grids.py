"""The energies and the number of lengths that a campaign asks for."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ensemble.analysis.thermal import BOLTZMANN, SPACING, WINDOW
from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.spec.tables import MOST_ENERGIES

if TYPE_CHECKING:
    from ensemble.spec.campaign import Campaign


def energies_of(campaign: "Campaign") -> Array:
    """As given, or an even grid that resolves the lowest temperature and covers the highest."""
    if campaign.sampling.energies:
        return np.array(campaign.sampling.energies)
    potentials = np.array(campaign.statistics.chemical_potentials or [0.0])
    warm = BOLTZMANN * np.array([t for t in campaign.statistics.temperatures if t])
    if not len(warm):
        return np.sort(potentials)
    # A round step, so that round chemical potentials lie on the grid.
    decade = 10.0 ** math.floor(math.log10(SPACING * warm.min()))
    step = decade * max(n for n in (1, 2, 5) if n * decade <= SPACING * warm.min() * (1 + 1e-9))
    low = math.floor((potentials.min() - WINDOW * warm.max()) / step)
    high = math.ceil((potentials.max() + WINDOW * warm.max()) / step)
    if high - low >= MOST_ENERGIES:
        raise InputError(
            f"{campaign.source}: these temperatures would need {high - low:,} energies, and "
            f"the most is {MOST_ENERGIES:,}. Give sampling.energies, or use 0 for the lowest "
            "temperature."
        )
    return np.union1d((step * np.arange(low, high + 1)).round(12), potentials) + 0.0


def length_count(campaign: "Campaign") -> int:
    lengths = campaign.sampling.lengths
    return int(campaign.disorder.count or 0) if lengths == "every-defect" else lengths
