"""The default solver beside Kwant with MUMPS, on the same matrices."""

from dataclasses import replace
from functools import partial

import numpy as np
from common import CASES, WORKFLOWS, alternating, megabytes, per_realization, seconds, times, tube
from pages import table
from peer import Device, first_wire, wire_device

from ensemble import Campaign
from ensemble.experiment.experiment import Experiment
from ensemble.systems.building import build


def _tube(python: str, case: str, n: int) -> tuple[list[str], str]:
    job = tube(n, *CASES[case])
    solver, first = job.solver(0), first_wire(job)
    with wire_device(solver.arms[0], first[0]).in_kwant(python) as solve:
        rounds = [(solve(), per_realization(job, repeats=1)) for _ in range(3)]
    ours, theirs = np.median([(own, peer["seconds"]) for peer, own in rounds], axis=0)
    peer, own = rounds[-1][0], solver.solve(first).log_transmission.item()
    difference = abs(np.log(peer["transmission"][0][0]) - own)
    assert difference < 1e-6, f"Kwant's ln T differs by {difference}"
    found = seconds(ours), seconds(theirs), times(theirs / ours), megabytes(peer["memory"])
    return [str(CASES[case][1]), f"({n},{n})", *found, f"{difference:.0e}"], peer["version"]


def tubes(python: str) -> str:
    rows, versions = zip(*(_tube(python, case, n) for case in "BC" for n in (4, 10)), strict=True)
    header = (
        f"Defects | Tube | ensemble | {versions[0]} | Gain | Kwant's memory | Difference in ln T"
    )
    return table(header, list(rows))


def headline(text: str) -> str:
    """The first five columns."""
    return "\n".join(" | ".join(line.split(" | ")[:5]) + " |" for line in text.splitlines())


def junction(python: str) -> str:
    campaign = Campaign.from_file(WORKFLOWS / "t-junction.toml")
    job = Experiment.of(campaign, system := build(campaign)).job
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
