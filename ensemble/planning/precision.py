"""What a first summary shows to be lacking: realizations for `target_error`, and energies."""

import logging
import math
import warnings
from contextlib import suppress

import numpy as np
import xarray as xr

from ensemble._util.threads import one_thread
from ensemble._util.words import counted
from ensemble.analysis.coverage import ENOUGH
from ensemble.analysis.decay import Verdict
from ensemble.errors import EnsembleWarning, InputError
from ensemble.experiment.energies import WIDER, energies_for
from ensemble.experiment.experiment import Experiment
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
    worst = float(np.fmax.reduce(np.where(is_unsure, 0.5, relative).ravel()))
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


def widened(experiment: Experiment, summary: xr.Dataset) -> Experiment | None:
    """With further energies, if it chooses its own and the wires' G reaches beyond them."""
    campaign = experiment.campaign
    is_chosen = not (campaign.sampling.energies or experiment.windows)
    if not (is_chosen and (summary.thermal_coverage < ENOUGH).any()):
        return None
    with one_thread(), suppress(InputError):  # too many of them: the summary's warning stands
        usual = energies_for(experiment.reservoirs, experiment.length)
        for reach in WIDER:
            further = np.setdiff1d(
                energies_for(experiment.reservoirs, experiment.length, reach), usual
            )
            wider = experiment.grown(further, None, ())
            if added := len(wider.energies) - len(experiment.energies):
                log.info(f"G reaches beyond the energy grid. Adding {counted(added, 'energy')}.")
                return wider
    return None
