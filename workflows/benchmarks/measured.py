"""What dephasing, contacts and a gate cost, beside the same wires without them."""

import tomllib
from functools import partial

from common import WORKFLOWS, alternating, seconds, timed, times
from pages import table
from realistic import TUBE

from ensemble import Campaign
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.systems.building import build
from ensemble.transport.solver import Solver

_METAL = {"kind": "metal", "length": 10, "broadening": 0.1, "shift": -0.3}


def _job(tables: dict) -> Job:
    campaign = Campaign(**tables)
    return Experiment.of(campaign, build(campaign)).job


def _each(jobs: list[Job], wires: int) -> list[float]:
    """What a wire adds to a tile of so many, without the set-up, whose scatter would hide it."""

    def solve(job: Job, solver: Solver, start: int, stop: int) -> None:
        for _, draws in job.draws(job.disorders, start, stop, job.matrix_size(solver)):
            job.measured(solver, draws)

    def after_the_first(job: Job) -> float:
        solve(job, solver := job.solver(0), 0, 1)
        return timed(partial(solve, job, solver, 1, wires))

    return list(alternating([partial(after_the_first, job) for job in jobs], 5) / (wires - 1))


def _rows(plain: dict, additions: dict[str, dict], wires: int) -> list[list[str]]:
    without, *others = _each([_job(plain | x) for x in ({}, *additions.values())], wires)
    return [
        [name, seconds(without), seconds(own), times(own / without)]
        for name, own in zip(additions, others, strict=True)
    ]


def _gate(name: str, tables: dict) -> list[str]:
    """All energies that each campaign chooses, timed on every twentieth."""

    def whole(job: Job) -> float:
        some = range(10, len(job.energies), 20)
        return timed(partial(job.compute, 0, 200, some)) * len(job.energies) / len(some)

    one = tables | {"gate": tables["gate"] | {"voltages": [0.5]}}
    without, own = alternating([partial(whole, _job(x)) for x in (one, tables)], 3)
    return [name, seconds(without), seconds(own), times(own / without)]


def costs() -> str:
    tube = TUBE | {"sampling": {"energies": [0.1], "lengths": 20}}
    additions = {
        f"Dephasing within {nm:,} nm, 20 lengths": {
            "inelastic": {"dephasing_length": nm, "mean_free_path": 1600}
        }
        for nm in (10, 100, 1000)
    }
    screened = {"contacts": _METAL | {"screening_length": 3}}
    additions["Metal contacts, screened within 3 nm, 20 lengths"] = screened
    additions["The same, unscreened"] = {"contacts": _METAL}
    rows = _rows(tube, additions, 300)
    rows += _rows(
        TUBE | {"sampling": {"energies": [0.1], "lengths": 1}},
        {"The screened contacts, one length": screened},
        300,
    )
    transistors = tomllib.loads((WORKFLOWS / "transistors.toml").read_text())
    between_leads = {name: x for name, x in transistors.items() if name != "contacts"}
    rows += [
        _gate("51 gate voltages, not one, between ideal leads", between_leads),
        _gate("The same between metal contacts", transistors),
    ]
    return table("What is added | Without | With | Ratio", rows)
