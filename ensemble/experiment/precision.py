"""How many realizations `target_error` asks for."""

import logging
import math
import warnings

import numpy as np
import xarray as xr

from ensemble.analysis.decay import Verdict
from ensemble.errors import EnsembleWarning
from ensemble.spec import limits
from ensemble.spec.campaign import Campaign

log = logging.getLogger("ensemble")


def realizations_for_target(campaign: Campaign, summary: xr.Dataset, realizations: int) -> int:
    """The same steps on every resume, because each looks at the first `realizations` only."""
    target = campaign.sampling.target_error
    most = limits.most_realizations(campaign)
    if not target:
        return realizations
    relative = (summary.localization_length_error / summary.localization_length).values
    is_unsure = (summary.localization_status == Verdict.TOO_FEW_REALIZATIONS).values
    worst = float(np.fmax.reduce(np.where(is_unsure, 0.5, relative)))
    if math.isnan(worst):
        warnings.warn(
            "target_error is not pursued: no energy has a reliable ξ.",
            EnsembleWarning,
            stacklevel=4,
        )
    elif worst > target and realizations == most:
        warnings.warn(
            f"ξ is known to {worst:.1%} at worst, short of target_error = {target:g}, after "
            f"{most:,} realizations. Raise max_realizations.",
            EnsembleWarning,
            stacklevel=4,
        )
    elif worst > target:
        more = min(most, 16 * realizations, math.ceil(1.1 * realizations * (worst / target) ** 2))
        log.info(f"ξ is known to {worst:.1%} at worst. Going on to {more:,} realizations.")
        return more
    return realizations
