"""A campaign at five temperatures on a 1 meV grid, and with every resonance; and rare wires.

    python workflows/benchmarks/resolved.py

It times a tenth of the grid and two bins, with all realizations, and scales them up. That tenth
underestimates G, and so overestimates the number of bins.
"""

import numpy as np
from common import WORKFLOWS, seconds, timed
from pages import table
from scipy.special import logsumexp

from ensemble import Campaign
from ensemble.analysis import bins, thermal
from ensemble.experiment import estimates
from ensemble.experiment.experiment import Experiment
from ensemble.systems.building import build

ON_A_GRID = {
    "model": {"kind": "dftb"},
    "defects": {"kind": "divacancy", "relax": "dftb"},
    "disorder": {"length": 1200, "probability": 0.01},
    "sampling": {"realizations": 200, "energies": np.linspace(-0.2, 0.2, 401), "lengths": 40},
    "statistics": {"temperatures": [0, 50, 100, 200, 300]},
}


def resolved(n: int) -> tuple[float, int, float]:
    """The seconds on the grid, the number of bins, and their seconds."""
    campaign = Campaign(wire={"chirality": (n, n)}, **ON_A_GRID)
    job, rows = Experiment.of(campaign, build(campaign)).job, campaign.sampling.realizations
    width = estimates.bin_width(campaign.statistics.temperatures)
    sample, found = range(5, len(job.energies), 10), []
    some = estimates.BinJob(job, np.array([0.5, 12.5]) * width, width)
    job.compute(0, 1, [0]), some.compute(0, 1, [0])
    on_grid = timed(lambda: found.append(job.compute(0, rows, sample))) / len(sample)
    window = thermal.Window(max(campaign.statistics.temperatures), 0.0)
    logs = thermal.weights(job.energies[sample], window).logs
    weights = np.exp(logs - logsumexp(logs))
    least = logsumexp(found[0].values["log_transmission"][..., -1], axis=1, b=weights).min()
    count = len(bins.within([window], width, np.log(2 * 2 / bins.TAIL) - least))
    return (
        on_grid * len(job.energies),
        count,
        timed(lambda: some.compute(0, rows, [0, 1])) * count / 2,
    )


def rare(campaign: Campaign, rows: int) -> float:
    """The plain sample and the populations together, over the plain sample."""
    experiment = Experiment.of(campaign, build(campaign))
    job, size = experiment.job, estimates.population_size(experiment, rows)
    populations, count = estimates.PopulationJob(job, size), estimates.population_count(rows, size)
    job.compute(0, 1, [0]), populations.compute(0, 1, [0])
    return 1 + timed(lambda: populations.compute(0, count, [0])) / timed(
        lambda: job.compute(0, rows, [0])
    )


if __name__ == "__main__":
    found = {f"({n},{n})": resolved(n) for n in (4, 7, 10)}
    found["All"] = tuple(np.sum(list(found.values()), axis=0))
    rows = [
        [k, seconds(a), f"{n:.0f}", seconds(b), f"{b / a:.1f}"] for k, (a, n, b) in found.items()
    ]
    print(table("Tube | Grid | Bins | Resolved | Ratio", rows), flush=True)
    for name in ("first", "paper"):
        campaign = Campaign.from_file(WORKFLOWS / f"{name}.toml")
        print(f"rare_wires in {name}.toml: {rare(campaign, 1000):.1f} ×")
