"""What `rare_wires` and `thermal = "resolved"` add to a campaign, from the plain run's trial."""

import math
from typing import NamedTuple

import numpy as np

from ensemble.analysis import bins
from ensemble.averages.bins import nodes_for
from ensemble.core.moments import MOMENTS
from ensemble.experiment import estimates
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.trial import Trial

_SET_UPS = 9  # for each bin
_ZEROS = 1.2e-6  # s for each node and length, to find the resonances
_USUAL_REACH = 15.0  # kT


class Load(NamedTuple):
    """As for the plain run: each column pays `setup`, and each row in it `each`, in seconds."""

    rows: int
    columns: int
    setup: float
    each: float
    row_bytes: float


def of_populations(experiment: Experiment, trial: Trial, realizations: int) -> Load:
    size = estimates.population_size(experiment, realizations)
    rows, leads = estimates.population_count(realizations, size), experiment.system.leads
    each, values = (
        1.2 * size * trial.each * (1 + leads),
        len(experiment.lengths) * (leads or 1) ** 2,
    )
    return Load(rows, len(experiment.energies), trial.setup, each, 16 * values)


def of_bins(experiment: Experiment, trial: Trial, realizations: int) -> Load:
    """The window is a guess: only the run shows how small G gets."""
    lengths = len(experiment.lengths) * len(experiment.arms) ** 2
    width = estimates.bin_width(experiment.campaign.statistics.temperatures)
    indices = np.array(sorted(bins.within(experiment.windows, width, _USUAL_REACH)))
    phases = estimates.phases_across(experiment, width, indices)
    nodes = np.mean([math.prod(nodes_for(phase)) * bool(phase) for phase in phases])
    each = nodes * (trial.each + _ZEROS * lengths) + 1e-5
    return Load(
        realizations, len(indices), _SET_UPS * trial.setup, each, 8 * (MOMENTS + 1) * lengths
    )


def loads(experiment: Experiment, trial: Trial) -> dict[str, Load]:
    """By the key that asks for each."""
    sampling, found = experiment.campaign.sampling, {}
    if sampling.rare_wires:
        found["rare_wires"] = of_populations(experiment, trial, sampling.realizations)
    if experiment.windows:
        found["thermal"] = of_bins(experiment, trial, sampling.realizations)
    return found
