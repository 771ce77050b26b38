"""Disorder on every site: the transfer method beside a plain forward iteration, and Kwant.

Times are for one cell, as medians of alternating runs, with the drawing and without the set-up.
"""

import numpy as np
from common import seconds, timed, times
from pages import table
from peer import first_wire, wire_device

from ensemble import Campaign
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.systems.building import build

RING = -np.roll(np.eye(12), 1, 0) - np.roll(np.eye(12), -1, 0)
BAR = {"h0": np.kron(RING, np.eye(12)) + np.kron(np.eye(12), RING), "h1": -np.eye(144)}
TUBE, RIBBON = {"chirality": (10, 10)}, {"kind": "ribbon", "edge": "armchair", "width": 41}
ANDERSON, VACANCIES = {"kind": "anderson", "width": 2.7}, {"kind": "vacancies", "fraction": 0.01}
ROUGH = {"kind": "rough-edge", "depth": 3, "correlation_length": 10}
GAUSSIAN = {"kind": "gaussian", "density": 0.01, "strength": 0.5, "range": 5}
DFTB = {"model": {"kind": "dftb"}}
# The wire, the term, the cells, and other tables.
CASES = {
    "π-band (10,10), W = t": (TUBE, ANDERSON, 10_000, {}),
    "Cubic bar of 12 × 12, W = 16.5 t": (
        {"kind": "matrices", "period": 1.0} | BAR,
        ANDERSON | {"width": 16.5},
        1000,
        {},
    ),
    "π-band (10,10), W = t, in a field": (TUBE, ANDERSON, 5000, {"field": {"magnetic": 10}}),
    "π-band (10,10), Gaussian impurities": (TUBE, GAUSSIAN, 5000, {}),
    "π-band (10,10), 1% of vacancies": (TUBE, VACANCIES, 5000, {}),
    "π-band armchair ribbon of width 41, rough": (RIBBON, ROUGH, 2000, {}),
    "DFTB (10,10), W = 2.7 eV": (TUBE, ANDERSON, 200, DFTB),
    "DFTB (10,10), 1% of vacancies": (TUBE, VACANCIES, 200, DFTB),
    "DFTB armchair ribbon of width 20, rough": (RIBBON | {"width": 20}, ROUGH, 200, DFTB),
}


def job_of(wire: dict, term: dict, cells: int, tables: dict) -> Job:
    disorder, sampling = {"cells": cells, "terms": [term]}, {"energies": [0.33], "lengths": 1}
    campaign = Campaign(wire=wire, disorder=disorder, sampling=sampling, **tables)
    return Experiment.of(campaign, build(campaign)).job


def solved(job: Job, solver: object) -> float:
    ((_, draws),) = job.draws(job.disorders, 0, 1)
    return solver.solve(draws).log_transmission.item()


def forward_iteration(a0: np.ndarray, a1: np.ndarray, cells: int) -> None:
    """One complex inversion and two products for each cell."""
    a0, a1, green = a0 + 1e-3j * np.eye(len(a0)), a1 + 0j, np.zeros_like(a0, complex)
    back = a1.conj().T.copy()
    for _ in range(cells):
        green = np.linalg.inv(a0 - back @ green @ a1)


def in_kwant(job: Job, python: str) -> tuple[float, float]:
    """ln T, and the seconds for one cell."""
    with wire_device(job.solver(0).arms[0], first_wire(job)[0]).in_kwant(python) as solve:
        solve()
        found = solve()
    return np.log(found["transmission"][0][0]), found["seconds"] / job.disorders[0].layers


def row(name: str, python: str) -> tuple[list[str], float]:
    """Also how far ln T is from Kwant's."""
    wire, term, cells, tables = CASES[name]
    solver = (job := job_of(wire, term, cells, tables)).solver(0)
    blocks, few = (solver.arms[0].a0, solver.arms[0].a1), cells // 20
    solved(job, solver)
    runs = [
        (
            timed(lambda: solved(job, solver)) / cells,
            timed(lambda: forward_iteration(*blocks, few)) / few,
        )
        for _ in range(5)
    ]
    (ours, plain), short = np.median(runs, axis=0), job_of(wire, term, max(50, few), tables)
    expected, theirs = in_kwant(short, python)
    difference = abs(solved(short, short.solver(0)) - expected)
    return [name, seconds(ours), times(plain / ours), times(theirs / ours)], difference


def costs(python: str) -> str:
    rows, differences = zip(*(row(name, python) for name in CASES), strict=True)
    text = table("System | Time | Over a forward iteration | Over Kwant", list(rows))
    return f"{text}\n\nln T differs from Kwant's by {max(differences):.0e} at most."
