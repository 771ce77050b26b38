"""What the benchmarks share: the paper's tubes, timing, and the peak memory of a fresh process."""

import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

from ensemble import Campaign
from ensemble._util.threads import one_thread
from ensemble.core.draws import Batch, Draws
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.store.format.system import pack
from ensemble.systems.building import build

WORKFLOWS = Path(__file__).resolve().parent.parent
DOCS = WORKFLOWS.parent / "docs"
CASES = {"A": (100, 10), "B": (1000, 10), "C": (1000, 100), "D": (10_000, 100), "E": (10_000, 1000)}
CONVERGED = {"kind": "divacancy", "relax": "dftb", "relax_margin": "converged"}
CONVERGED_MODEL = {"kind": "dftb", "cutoff": 5.0, "charges": "dftb3"}
ENERGY = 0.1  # eV from the Fermi level


def campaign(n: int, cells: int, count: int, relax: str = "dftb", **tables: Any) -> Campaign:
    """An (n,n) tube in 3ob, with all three divacancies at all their positions."""
    usual = {
        "wire": {"chirality": (n, n)},
        "model": {"kind": "dftb"},
        "defects": {"kind": "divacancy", "relax": relax},
        "disorder": {"cells": cells, "count": count},
        "sampling": {"energies": [ENERGY], "lengths": "every-defect", "realizations": 1000},
    }
    return Campaign(**{name: usual.get(name, {}) | tables.get(name, {}) for name in usual | tables})


@cache
def _packed(n: int, relax: str) -> bytes:
    return pack(build(campaign(n, 100, 1, relax)))


def tube(n: int, cells: int, count: int, relax: str = "dftb", **tables: Any) -> Job:
    return Experiment.of(campaign(n, cells, count, relax, **tables), _packed(n, relax)).job


def chain(realizations: int, energies: int, lengths: int, tile: tuple[int, int]) -> Campaign:
    return Campaign(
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


def timed(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median, in seconds, on one thread."""
    times = []
    with one_thread():
        for _ in range(repeats):
            began = time.perf_counter()
            work()
            times.append(time.perf_counter() - began)
    return float(np.median(times))


def alternating(measures: Iterable[Callable[[], float]], rounds: int) -> np.ndarray:
    """The median of each. They take turns, because a machine's speed drifts."""
    measures = list(measures)
    return np.median([[measure() for measure in measures] for _ in range(rounds)], axis=0)


def machine() -> str:
    about = dict(re.findall(r"^(.+?)\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE))
    blas = next(x for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas")
    matrix = np.ones((320, 320))
    rate = 2 * 320**3 / timed(lambda: matrix @ matrix, 51) / 1e9
    return (
        f"{os.cpu_count()} virtual cores of an {about['model name']} (family "
        f"{about['cpu family']}, model {about['model']}), which multiply real matrices at "
        f"{rate:.0f} GFlop/s each. "
        f"Python {platform.python_version()}, NumPy {np.__version__}, Numba {version('numba')}, "
        f"{blas['internal_api']} {blas['version']}."
    )


def per_realization(job: Job, realizations: int = 1000, repeats: int = 3) -> float:
    """As a worker does it: with the set-up, the drawing, and T after every defect."""
    job.compute(0, 1, range(1))
    return timed(lambda: job.compute(0, realizations, range(1)), repeats) / realizations


def sweep_seconds(solver: Any, batch: Batch, repeats: int = 1) -> float:
    """For each realization, with T after every defect, and without the set-up."""
    counts = np.tile(np.arange(1, len(batch[0].placements) + 1), (len(batch), 1))
    return timed(lambda: solver.solve([Draws(batch, counts)]), repeats) / len(batch)


def peak_memory() -> float:
    """Of this process, in bytes. getrusage would also count the parent's."""
    status = Path("/proc/self/status").read_text()
    return 1024.0 * int(status.partition("VmHWM:")[2].split()[0])


def _measured(work: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, float]:
    import distributed  # noqa: F401  (a worker has it loaded)

    return work(*arguments), peak_memory()


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the peak memory."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, arguments).result()


def seconds(value: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size or unit == "µs":
            return f"{float(f'{value / size:.3g}'):g} {unit}"
    raise AssertionError


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g} ×"


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.0f} MB"
