"""What a campaign will cost, before it runs."""

from pathlib import Path

import numpy as np

from ensemble._util.sampling import evenly_spread
from ensemble._util.threads import one_thread
from ensemble.experiment.estimates import refuse_too_many_bins
from ensemble.experiment.experiment import Experiment
from ensemble.planning import pilot
from ensemble.planning.plan import Plan
from ensemble.planning.tiling import plan_point
from ensemble.spec import limits
from ensemble.spec.campaign import Campaign, as_campaign
from ensemble.spec.idle_keys import warn_of_idle_keys
from ensemble.spec.points import points
from ensemble.spec.tables import AUTO
from ensemble.systems.building import build

_TRIED_ENERGIES = 5


def plan(campaign: Campaign | str | Path) -> Plan:
    """Check a campaign and estimate its tiles, core-hours, memory and disk. Nothing is stored."""
    campaign = as_campaign(campaign)
    warn_of_idle_keys(campaign)
    every = points(campaign)
    result = Plan(
        tuple(
            plan_point(planned_experiment(point), label, _TRIED_ENERGIES)
            for point, label, _ in every
        )
    )
    limits.check_disk(campaign, Path.cwd(), result.disk)
    return result


def planned_experiment(campaign: Campaign) -> Experiment:
    """With stand-ins for what is not prepared yet."""
    limits.check_sizes(campaign)
    with one_thread():
        experiment = Experiment.of(campaign, build(campaign, preparer=None))
    refuse_too_many_bins(experiment)
    if campaign.disorder.length != AUTO:
        return experiment
    some = np.unique(evenly_spread(np.argsort(experiment.energies), _TRIED_ENERGIES))
    return pilot.with_found_length(experiment, some.tolist(), pilot.localization_layers)
