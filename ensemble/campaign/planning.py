"""What a campaign will cost, before it runs."""

from pathlib import Path

import numpy as np

from ensemble._util.sampling import evenly_spread
from ensemble._util.threads import one_thread
from ensemble.experiment import pilot
from ensemble.experiment.costs import Plan
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.tiling import plan_point
from ensemble.spec import limits
from ensemble.spec.building import build
from ensemble.spec.campaign import Campaign, as_campaign
from ensemble.spec.points import points
from ensemble.spec.tables import AUTO

_TRIED_ENERGIES = 5


def plan(campaign: Campaign | str | Path) -> Plan:
    """Check a campaign and estimate its tiles, core-hours, memory and disk. Nothing is stored."""
    campaign = as_campaign(campaign)
    found = []
    for own, label, _ in points(campaign):
        limits.check_sizes(own)
        with one_thread():
            experiment = Experiment.of(own, build(own, preparer=None))
        if own.disorder.length == AUTO:
            some = np.unique(evenly_spread(np.argsort(experiment.energies), _TRIED_ENERGIES))
            experiment = pilot.with_found_length(
                experiment, some.tolist(), pilot.localization_layers
            )
        found.append(plan_point(experiment, label, _TRIED_ENERGIES))
    result = Plan(tuple(found))
    limits.check_disk(campaign, Path.cwd(), result.disk)
    return result
