"""The cost of everything around the solver: workers, the driver, and the reduction."""

import logging
import multiprocessing
import os
import tempfile
import time
from array import array
from pathlib import Path
from threading import Barrier

import numpy as np
from common import WORKFLOWS, campaign, in_fresh_process, megabytes, seconds, table

import ensemble
from ensemble.experiment import storing
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.spec.building import build
from ensemble.store.files import Folder
from ensemble.store.results import Outcome, Results

_ROUNDS = 5  # short and many, because a shared machine's speed drifts


def _watched_run(own: ensemble.Campaign, store: Path, workers: int) -> dict:
    """Times the tiles alone, once every worker has loaded its kernels with a first one."""
    write, stamps = Results.write, array("d")

    def stamped(results: Results, tile: object, outcome: Outcome, inventory: object) -> None:
        write(results, tile, outcome, inventory)
        stamps.extend((time.perf_counter(), time.process_time(), outcome.solver_seconds))

    Results.write = stamped
    try:
        ensemble.run(own, store, workers=workers, progress=False)
    finally:
        Results.write = write
    # At the end a worker may have run out of tiles, so those are left out too.
    clock, cpu, solving = np.reshape(stamps, (-1, 3))[2 * workers - 1 : -2 * workers].T
    return {
        "rate": (len(clock) - 1) / np.ptp(clock),
        "driver_rate": (len(clock) - 1) / np.ptp(cpu),
        "solver_share": solving[1:].sum() / (workers * np.ptp(clock)),
    }


def _plain_rate(job: Job, tile: tuple[int, int], barrier: Barrier) -> float:
    rows, columns = tile
    job.compute(0, 1, range(1))
    barrier.wait()
    began = time.perf_counter()
    for start in range(0, 10 * rows, rows):
        job.compute(start, start + rows, range(columns))
    return 1 / (time.perf_counter() - began)


def _without_dask(own: ensemble.Campaign, processes: int) -> float:
    """The rate of independent processes: the most that this machine allows."""
    job, context = Experiment.of(own, build(own)).job, multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(processes) as pool:
        arguments = (job, own.solver.tile, manager.Barrier(processes))
        return sum(pool.starmap(_plain_rate, [arguments] * processes, chunksize=1))


def _scaling(own: ensemble.Campaign) -> list[float]:
    with tempfile.TemporaryDirectory() as name:
        one, two = (_watched_run(own, Path(name, f"{n}.zarr"), n) for n in (1, 2))
    plain = _without_dask(own, 2) / _without_dask(own, 1)
    return [one["solver_share"], two["solver_share"], two["rate"] / one["rate"] / 2, plain / 2]


def workers() -> str:
    os.environ["OMP_NUM_THREADS"], rows = "8", []
    energies = {"start": -0.3, "stop": 0.3, "count": 4}
    for model, tile in (("pi", 1000), ("dftb", 300)):
        # Every tile has all energies, so that all take equally long.
        sampling = {"realizations": 20 * tile, "energies": energies, "lengths": 100}
        tables = {"model": {"kind": model}, "sampling": sampling, "solver": {"tile": [tile, 4]}}
        rounds = np.array([_scaling(campaign(4, 10_000, 100, **tables)) for _ in range(_ROUNDS)])
        spread = (f"{np.median(x):.0%} ({x.min():.0%} to {x.max():.0%})" for x in rounds.T)
        rows.append([model, *spread])
    return table(
        "Model | Time in the solver, one worker | Two workers | Two workers' rate over twice one's"
        " | The same for two plain processes",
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


def _resume_seconds(own: ensemble.Campaign, store: Path) -> float:
    """From the call until the run has found the one tile that is missing, and says so."""
    (store / "log_transmission/c/5000/5/0").unlink()
    said = {}
    handler = logging.Handler()
    handler.emit = lambda record: said.setdefault(record.getMessage(), time.perf_counter())
    logging.getLogger("ensemble").addHandler(handler)
    began = time.perf_counter()
    ensemble.run(own, store, workers=1, progress=False)
    return said[f"{store}: 99,999 tiles are there, 1 to compute."] - began


def driver() -> str:
    with tempfile.TemporaryDirectory() as name:
        many, store = _chain(20_000, 10, 4, (2, 1)), Path(name, "many.zarr")
        small, memory = in_fresh_process(_watched_run, many, store, 1)
        inventory, _ = in_fresh_process(_resume_seconds, many, store)
        large, _ = in_fresh_process(
            _watched_run, _chain(6_000, 10, 1000, (1000, 1)), Path(name, "large.zarr"), 1
        )
    fed = [f"{0.5 * 20 * each['driver_rate']:,.0f}" for each in (small, large)]
    rows = [
        ["100,000 tiny tiles: peak memory of the driver, to the summary's end", megabytes(memory)],
        ["100,000 tiny tiles: finding the work on resume", seconds(inventory)],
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
        experiment = Experiment.of(own, build(own))
        with tempfile.TemporaryDirectory() as name:
            folder = Folder(Path(name, "s.zarr"))
            results = storing.prepare(
                folder, storing.new_manifest(experiment, (5000, 1), 0), experiment, realizations
            )
            storing.count_defects(results, results.inventory(), experiment)
            for index in np.ndindex(realizations // 5000, 50):
                indices = 5000 * index[0] + np.arange(5000), np.array(index[1:])
                results.arrays["log_transmission"].fill_in(walk, *indices, is_new=True)
            took, memory = in_fresh_process(_reduce, folder.path)
        rows.append([f"{realizations * 50 * 800 / 1e9:g} GB", seconds(took), megabytes(memory)])
    return table("Store | Time | Peak memory", rows)
