"""This checkout beside the last release. The two take turns, each in processes of its own.

python workflows/benchmarks/against_release.py [WORD ...]    # only the rows with such a word
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path

import every_site
import numpy as np
from common import CASES, WORKFLOWS, seconds, timed
from pages import table

from ensemble.execution.pool import WORKER_ENVIRONMENT

RELEASE, COMMIT = "0.2.0", "757dd6d"
# It uses only what both have. A tile is of the plain sample, of populations, or of bins.
_MEASURE = """
import json, os, sys
from functools import lru_cache
import numpy as np
from common import build, timed
from ensemble import Campaign
from ensemble.experiment import estimates
from ensemble.experiment.experiment import Experiment

os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])  # cores may differ in speed

@lru_cache(maxsize=1)
def job_of(text):
    tables, kind = json.loads(text)
    campaign = Campaign.from_file(tables) if isinstance(tables, str) else Campaign(**tables)
    job = Experiment.of(campaign, build(campaign)).job
    energies = range(min(2, len(job.energies)))
    if kind == "populations":
        job = estimates.PopulationJob(job, 64)
    elif kind == "bins":
        job, energies = estimates.BinJob(job, job.energies + 0.008, 0.016), [0]
    job.compute(0, 1, [0])
    return job, energies

for line in sys.stdin:
    *what, rows = json.loads(line)
    job, energies = job_of(json.dumps(what))
    print(timed(lambda: job.compute(0, rows, energies)) / len(energies), flush=True)
"""


def _tube(n: int, cells: int, defects: int, energies: int = 1, **tables: dict) -> dict:
    return {
        "wire": {"chirality": (n, n)},
        "model": {"kind": "dftb"},
        "defects": {"kind": "divacancy", "relax": "dftb"},
        "disorder": {"cells": cells, "count": defects},
        "sampling": {"energies": [0.1 + 0.03 * i for i in range(energies)]},
    } | tables


def _on_sites(wire: dict, term: dict, cells: int, tables: dict) -> dict:
    wire = {key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in wire.items()}
    sampling = {"energies": [0.33], "lengths": 10}
    return {
        "wire": wire,
        "disorder": {"cells": cells, "terms": [term]},
        "sampling": sampling,
    } | tables


_FIRST, _PAPER, _CHAIN, _JUNCTION = (
    str(WORKFLOWS / f"{name}.toml") for name in ("first", "paper", "anderson-chain", "t-junction")
)
_SITE = {"kind": "matrices", "h0": [[0]], "h1": [[-1]], "period": 10}
_STRIP = _on_sites({"chirality": (4, 4)}, every_site.ANDERSON, 500, {})
_SHORT_CHAIN = _on_sites(_SITE, every_site.ANDERSON | {"width": 0.5}, 2000, {})
_FIELD = {"model": {"kind": "pi"}, "field": {"magnetic": 10}}
_FANO = {"sampling": {"energies": [0.1], "observables": ["fano", "eigenvalues"]}}
# The campaign, the kind of tile, and its rows.
TILES = {
    "Case B, (4,4), 1,000 realizations": (_tube(4, *CASES["B"], 5), "plain", 1000),
    "Case B, (10,10), 1,000 realizations": (_tube(10, *CASES["B"], 5), "plain", 1000),
    "Case C, (4,4), 200 realizations": (_tube(4, *CASES["C"]), "plain", 200),
    "Case C, (10,10), 50 realizations": (_tube(10, *CASES["C"]), "plain", 50),
    "The set-up alone, (4,4)": (_tube(4, *CASES["B"], 5), "plain", 1),
    "The set-up alone, (10,10)": (_tube(10, *CASES["B"], 5), "plain", 1),
    "Case B, (4,4), with the eigenvalues": (_tube(4, *CASES["B"], **_FANO), "plain", 1000),
    "Case B, (4,4), π band in a field": (_tube(4, *CASES["B"], **_FIELD), "plain", 2000),
    **{
        f"Case B, (4,4), by `{method}`": (
            _tube(4, *CASES["B"], solver={"method": method}),
            "plain",
            rows,
        )
        for method, rows in (("rgf-fis", 2), ("rgf-rda", 15))
    },
    "`first.toml`, 1,000 realizations": (_FIRST, "plain", 1000),
    "`t-junction.toml`, 50 realizations": (_JUNCTION, "plain", 50),
    "`anderson-chain.toml`, 300 realizations": (_CHAIN, "plain", 300),
    **{name: (_on_sites(*case), "plain", 3) for name, case in every_site.CASES.items()},
    "`first.toml`, 16 populations": (_FIRST, "populations", 16),
    "`paper.toml`, 4 populations": (_PAPER, "populations", 4),
    "`anderson-chain.toml`, one population": (_CHAIN, "populations", 1),
    "π-band (4,4), W = t, 2 populations": (_STRIP, "populations", 2),
    "`first.toml`, a bin of 50 realizations": (_FIRST, "bins", 50),
    "Case B, (7,7), a bin of 200 realizations": (_tube(7, *CASES["B"]), "bins", 200),
    "A chain of 2,000 sites, a bin of 10 realizations": (_SHORT_CHAIN, "bins", 10),
    "π-band (4,4), W = t, a bin of 4 realizations": (_STRIP, "bins", 4),
}


def _environment(root: Path) -> dict[str, str]:
    paths = f"{root}{os.pathsep}{root / 'workflows/benchmarks'}"
    return os.environ | WORKER_ENVIRONMENT | {"PYTHONPATH": paths}


def _row(what: str, measure: Callable[[int], float], least_seconds: float = 4.0) -> list[str]:
    """`measure` is given 0 for the release or 1 for this checkout."""
    rounds = [(measure(0), measure(1))]
    deadline = time.monotonic() + least_seconds  # the first round has compiled
    while len(rounds) < 7 or time.monotonic() < deadline:
        rounds.append((measure(0), measure(1)))
    low, ratio, high = np.percentile([now / then for then, now in rounds], [25, 50, 75])
    row = [what, *map(seconds, np.median(rounds, axis=0)), f"{ratio:.2f} ({low:.2f} to {high:.2f})"]
    print(*row, sep=" | ", file=sys.stderr)
    return row


@contextmanager
def _roots() -> Iterator[list[Path]]:
    """Of the release, and of this checkout."""
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=WORKFLOWS.parent)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        yield [Path(release), WORKFLOWS.parent]


@contextmanager
def side_by_side() -> Iterator[Callable[[int, tuple], float]]:
    """A function that times a tile: given 0 in the release, and given 1 in this checkout."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    line = [sys.executable, "-c", _MEASURE]

    def measure(which: int, tile: tuple) -> float:
        print(json.dumps(tile), file=(then, now)[which].stdin, flush=True)
        return float((then, now)[which].stdout.readline())

    with _roots() as roots:
        then, now = (subprocess.Popen(line, cwd=r, env=_environment(r), **pipes) for r in roots)
        with then, now:
            yield measure


def _commands(roots: list[Path], folder: Path) -> Iterator[list[str]]:
    def python(which: int, *arguments: object) -> float:
        line, options = [sys.executable, *map(str, arguments)], {"capture_output": True}
        return timed(
            lambda: subprocess.run(line, cwd=folder, env=_environment(roots[which]), **options)
        )

    def run(which: int) -> float:
        store = folder / f"{which}-{next(numbers[which])}.zarr"
        took = python(which, "-m", "ensemble", "run", first, "--store", store)
        assert (store / "summary/zarr.json").exists()
        return took

    first, numbers = WORKFLOWS / "first.toml", (count(), count())
    (folder / "misspelt.toml").write_text(first.read_text().replace("chirality", "chirallity"))
    run(0), run(1)  # these compile
    yield _row("A second `ensemble run workflows/first.toml`, on two cores", run)
    yield _row("`ensemble status`", lambda w: python(w, "-m", "ensemble", "status", f"{w}-0.zarr"))
    misspelt = "-m", "ensemble", "run", "misspelt.toml"
    yield _row("Refusing a misspelt key", lambda which: python(which, *misspelt))


def compared(words: Sequence[str] = ()) -> str:
    names = [name for name in TILES if not words or any(word in name for word in words)]
    with side_by_side() as measure:
        rows = [_row(name, partial(measure, tile=TILES[name])) for name in names]
    with _roots() as roots, tempfile.TemporaryDirectory() as scratch:
        rows += [] if words else _commands(roots, Path(scratch))
    return table(f"What | Release {RELEASE} | This one | Ratio", rows)


if __name__ == "__main__":
    print(compared(sys.argv[1:]))
