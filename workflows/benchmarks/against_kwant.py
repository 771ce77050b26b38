"""The default solver beside Kwant with MUMPS, on the same matrices."""

import numpy as np
from common import CASES, WORKFLOWS, megabytes, per_realization, seconds, table, times, tube
from peer import Device, wire_device

from ensemble import Campaign
from ensemble.core.blocks import Batch, Draws, Realization
from ensemble.experiment.experiment import Experiment
from ensemble.spec.building import build
from ensemble.transport.chain import Chain


def _whole(drawn: Realization) -> Draws:
    return Draws(Batch.of(drawn), np.array([[len(drawn.placements)]]))


def tubes(python: str) -> str:
    rows, version = [], ""
    for case, n in ((case, n) for case in "BCD" for n in (4, 10)):
        job = tube(n, *CASES[case])
        solver = job.solver(0)
        first = job.disorders[0].batch(0, 1)[0]
        peer = wire_device(solver.arms[0], first, CASES[case][0]).solve(
            python, 1 if case == "D" else 2
        )
        ours = per_realization(job, repeats=5 if case == "B" else 1)
        row = [case, f"({n},{n})", seconds(ours), "does not fit in memory", "", "", ""]
        if peer:
            own = solver.solve([_whole(first)]).log_transmission.item()
            difference = abs(np.log(peer["transmission"][0][0]) - own)
            assert difference < 1e-6, f"Kwant's ln T differs by {difference}"
            ratio, version = peer["seconds"] / ours, peer["version"]
            row[3:] = (
                seconds(peer["seconds"]),
                megabytes(peer["memory"]),
                times(ratio),
                f"{difference:.0e}",
            )
        rows.append(row)
    header = "Case | Tube | ensemble | Kwant | Kwant's memory | Speed-up | Difference in ln T"
    return f"{table(header, rows)}\n\n{version}."


def junction(python: str) -> str:
    campaign = Campaign.from_file(WORKFLOWS / "t-junction.toml")
    job = Experiment.of(campaign, system := build(campaign)).job
    solver = job.solver(0)
    arms = [each.batch(0, 1)[0] for each in job.disorders]
    energy = system.fermi_energy + job.energies[0]
    device = Device()
    centre = device.add(system.centre.at(energy))
    for arm, coupling, drawn, disorder in zip(
        system.arms, system.couplings, arms, job.disorders, strict=True
    ):
        chain = Chain(arm.wire, energy)
        device.add_wire(
            device.add(chain.a0, centre, coupling.at(energy)), chain, drawn, disorder.layers
        )
    expected = np.log(device.solve(python)["transmission"])
    difference = abs(solver.solve(list(map(_whole, arms))).log_transmission - expected).max()
    assert difference < 1e-6, f"Kwant's ln T differs by {difference}"
    return (
        "For the first realization of `workflows/t-junction.toml`, with "
        f"{sum(len(a.placements) for a in arms)} vacancies, all nine entries of ln T are within "
        f"{difference:.0e} of Kwant's."
    )
