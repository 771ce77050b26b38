"""The default solver beside Kwant with MUMPS, on the same matrices."""

from dataclasses import replace
from functools import partial

import numpy as np
from common import (
    CASES,
    CONVERGED,
    CONVERGED_MODEL,
    WORKFLOWS,
    alternating,
    campaign,
    megabytes,
    per_realization,
    seconds,
    times,
    tube,
)
from pages import table
from peer import Device, first_wire, wire_device

from ensemble import Campaign
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.systems.building import build

# Kwant needs 17 GB for it.
_LONGEST = 4000, 40


def _tube(python: str, job: Job, what: list[str], rounds: int = 3) -> tuple[list[str], str]:
    solver, first = job.solver(0), first_wire(job)
    with wire_device(solver.arms[0], first[0]).in_kwant(python) as solve:
        runs = [(solve(), per_realization(job, repeats=4 - rounds)) for _ in range(rounds)]
    ours, theirs = np.median([(own, peer["seconds"]) for peer, own in runs], axis=0)
    peer, own = runs[-1][0], solver.solve(first).log_transmission.item()
    difference = abs(np.log(peer["transmission"][0][0]) - own)
    assert difference < 1e-6, f"Kwant's ln T differs by {difference}"
    found = seconds(ours), seconds(theirs), times(theirs / ours), megabytes(peer["memory"])
    return [*what, *found, f"{difference:.0e}"], peer["version"]


def tubes(python: str) -> str:
    found = [
        _tube(python, tube(n, *CASES[case]), [f"{CASES[case][1]} in 1,000 cells", f"({n},{n})"])
        for case in "BC"
        for n in (4, 10)
    ]
    converged = campaign(10, *_LONGEST, model=CONVERGED_MODEL, defects=CONVERGED)
    what = ["{1} in {0:,} cells, converged".format(*_LONGEST), "(10,10)"]
    found.append(_tube(python, Experiment.of(converged, build(converged)).job, what, 1))
    rows, versions = zip(*found, strict=True)
    header = (
        f"Defects | Tube | ensemble | {versions[0]} | Gain | Kwant's memory | Difference in ln T"
    )
    return table(header, list(rows))


def headline(text: str) -> str:
    """The first five columns."""
    return "\n".join(" | ".join(line.split(" | ")[:5]) + " |" for line in text.splitlines())


def junction(python: str) -> str:
    tee = Campaign.from_file(WORKFLOWS / "t-junction.toml")
    job = Experiment.of(tee, system := build(tee)).job
    solver = job.solver(0)
    arms = first_wire(job)
    energy = system.fermi_energy + job.energies[0]
    device = Device()
    centre = device.add(system.centre.at(energy))
    for wire, coupling, draws in zip(solver.arms, system.couplings, arms, strict=True):
        device.add_wire(device.add(wire.a0, centre, coupling.at(energy)), wire, draws)
    with device.in_kwant(python) as solve:
        expected = np.log(solve()["transmission"])
    difference = abs(solver.solve(arms).log_transmission - expected).max()
    assert difference < 1e-6, f"Kwant's ln T differs by {difference}"
    jobs = job, replace(job, method="rgf-rda")
    fast, plain = alternating((partial(per_realization, each, 20, 1) for each in jobs), 3)
    return (
        f"A realization of `workflows/t-junction.toml` takes {seconds(fast)} with all its lengths, "
        f"and by `rgf-rda` {seconds(plain)}. All nine entries of ln T are within "
        f"{difference:.0e} of Kwant's."
    )
