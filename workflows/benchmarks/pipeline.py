"""The cost of everything around the solver: workers, the driver, and the reduction."""

import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import WORKFLOWS, campaign, in_fresh_process, megabytes, seconds, table

import ensemble
from ensemble.campaign import storing
from ensemble.campaign.building import build
from ensemble.campaign.experiment import Experiment
from ensemble.store.files import Folder
from ensemble.store.results import Results


def _watched_run(own: ensemble.Campaign, store: Path, workers: int) -> dict:
    """Times the tiles alone, from the first one that is stored."""
    write, stamps = Results.write, []
    warnings.simplefilter("ignore", ensemble.EnsembleWarning)  # the audit sees made-up chunks

    def stamped(results: Results, tile: object, outcome: object, survey: object) -> None:
        write(results, tile, outcome, survey)
        stamps.append((time.perf_counter(), time.process_time(), outcome.solver_seconds))

    Results.write = stamped
    try:
        ensemble.run(own, store, workers=workers, progress=False)
    finally:
        Results.write = write
    # Each worker's first tile loads the kernels, and is left out.
    start, cpu, _ = stamps[workers]
    stop, last_cpu, _ = stamps[-1]
    rest = stamps[workers + 1 :]
    return {
        "rate": len(rest) / (stop - start),
        "driver_rate": len(rest) / (last_cpu - cpu),
        "solver_share": sum(stamp[2] for stamp in rest) / (workers * (stop - start)),
    }


def workers() -> str:
    os.environ["OMP_NUM_THREADS"], rows = "8", []
    energies = {"start": -0.3, "stop": 0.3, "count": 16}
    for model, realizations in (("pi", 8000), ("dftb", 2400)):
        sampling = {"realizations": realizations, "energies": energies, "lengths": 100}
        own = campaign(
            4,
            10_000,
            100,
            model={"kind": model},
            sampling=sampling,
            solver={"tile": [realizations // 8, 4]},
        )
        with tempfile.TemporaryDirectory() as name:
            one, two = (_watched_run(own, Path(name, f"{n}.zarr"), n) for n in (1, 2))
        shares = (one["solver_share"], two["solver_share"], two["rate"] / one["rate"] / 2)
        rows.append([model, *(f"{share:.0%}" for share in shares)])
    return table(
        "Model | Time in the solver, one worker | Two workers | Two workers' rate over twice one's",
        rows,
    )


def _chain(
    realizations: int, energies: int, lengths: int, tile: tuple[int, int]
) -> ensemble.Campaign:
    return ensemble.Campaign(
        wire={"kind": "matrices", "file": WORKFLOWS / "structures/chain.npz"},
        defects={"kind": "matrices", "file": WORKFLOWS / "structures/chain-impurity.npz"},
        disorder={"cells": 1000, "count": 2},
        sampling={
            "realizations": realizations,
            "energies": np.linspace(-0.25, 0.25, energies),
            "lengths": lengths,
        },
        solver={"tile": tile},
    )


def _survey_seconds(store: Path) -> float:
    began = time.perf_counter()
    assert ensemble.status(store).done == 100_000
    return time.perf_counter() - began


def _nearly_finished(own: ensemble.Campaign, store: Path, rows_left: int) -> None:
    """Made-up chunks, because a few thousand real tiles show the driver's rate as well as all."""
    experiment = Experiment(own, build(own))
    rows, columns = own.solver.tile
    manifest = storing.new_manifest(experiment, (rows, columns), 0)
    results = storing.prepare(Folder(store), manifest, experiment, own.sampling.realizations)
    for index in np.ndindex(own.sampling.realizations // rows - rows_left, results.energies):
        results.values.write(index, np.zeros(results.values.chunks))


def driver() -> str:
    with tempfile.TemporaryDirectory() as name:
        many = _chain(20_000, 10, 4, (2, 1))
        store = Path(name, "many.zarr")
        _nearly_finished(many, store, 300)
        small, memory = in_fresh_process(_watched_run, many, store, 1)
        survey = _survey_seconds(store)
        large, _ = in_fresh_process(
            _watched_run, _chain(6_000, 10, 1000, (1000, 1)), Path(name, "large.zarr"), 1
        )
    fed = [f"{0.5 * 20 * each['driver_rate']:,.0f}" for each in (small, large)]
    rows = [
        [
            "100,000 tiny tiles: peak memory of the driver, which computes the last 3,000",
            megabytes(memory),
        ],
        ["100,000 tiny tiles: finding the work on resume", seconds(survey)],
        ["Tiny tiles for each second of the driver's CPU time", f"{small['driver_rate']:,.0f}"],
        [
            "8 MB tiles for each second of it",
            f"{large['driver_rate']:,.0f}, or {8 * large['driver_rate']:,.0f} MB",
        ],
        [
            "Workers with 20 s tiles that keep the driver half busy",
            f"{fed[0]} with tiny tiles, {fed[1]} with 8 MB tiles",
        ],
    ]
    return table("What | Result", rows)


def _reduce(store: Path) -> float:
    began = time.perf_counter()
    summary = ensemble.reduce(ensemble.open(store), temperatures=[300]).compute()
    assert (summary.realizations > 0).all()
    return time.perf_counter() - began


def reduction() -> str:
    rows = []
    walk = np.random.default_rng(1).normal(-0.1, 0.3, (5000, 1, 100)).cumsum(axis=2)
    for realizations in (25_000, 250_000):
        own = _chain(realizations, 50, 100, (5000, 1))
        experiment = Experiment(own, build(own))
        with tempfile.TemporaryDirectory() as name:
            folder = Folder(Path(name, "s.zarr"))
            results = storing.prepare(
                folder, storing.new_manifest(experiment, (5000, 1), 0), experiment, realizations
            )
            storing.count_defects(results, results.survey(), experiment)
            for index in np.ndindex(realizations // 5000, 50):
                results.values.write(index, walk)
            took, memory = in_fresh_process(_reduce, folder.path)
        rows.append([f"{realizations * 50 * 800 / 1e9:g} GB", seconds(took), megabytes(memory)])
    return table("Store | Time | Peak memory", rows)
