"""This checkout beside the first release. The two take turns, each in processes of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path

import numpy as np
from common import WORKFLOWS, seconds, timed, times
from pages import table

COMMIT = "111d970"
# Both have these names in their benchmarks. Each call takes another twentieth of the grid.
_MEASURE = """
import sys
from common import CASES, timed, tube
grid = {"energies": {"start": -0.3, "stop": 0.3, "count": 100}}
for line in sys.stdin:
    case, n, realizations, turn = line.split()
    job = tube(int(n), *CASES[case], sampling=grid if case == "B" else {})
    energies = range(int(turn), 100, 20) if case == "B" else range(1)
    job.compute(0, 1, range(1))
    seconds = timed(lambda: job.compute(0, int(realizations), energies))
    print(seconds / len(energies) / int(realizations), flush=True)
"""
# What is timed: the case, the tube, the realizations, and the rounds.
_SOLVING = {
    "Case C, (10,10), for each of 1,000 realizations": ("C", 10, 1000, 3),
    "Case C, (4,4)": ("C", 4, 1000, 3),
    "Case B, (10,10), on a grid of 100 energies": ("B", 10, 1000, 7),
    "Case B, (4,4)": ("B", 4, 1000, 7),
    "The set-up for each of those energies, (10,10)": ("B", 10, 1, 7),
}


def _environment(root: Path) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'workflows/benchmarks'}"}


def _row(what: str, measure: Callable[[int, int], float], rounds: int) -> list[str]:
    """`measure` is given 0 for the release or 1 for this checkout, and the round."""
    found = np.array([[measure(which, turn) for which in (0, 1)] for turn in range(rounds)])
    ratios = found[:, 0] / found[:, 1]
    spread = f"{times(np.median(ratios))} ({ratios.min():.1f} to {ratios.max():.1f})"
    return [what, *map(seconds, np.median(found, axis=0)), spread]


def _solving(roots: list[Path]) -> Iterator[list[str]]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    line = [sys.executable, "-c", _MEASURE]
    then, now = (subprocess.Popen(line, cwd=r, env=_environment(r), **pipes) for r in roots)
    with then, now:
        for what, (*asked, rounds) in _SOLVING.items():

            def measure(which: int, turn: int, asked: list = asked) -> float:
                print(*asked, 3 * turn, file=(then, now)[which].stdin, flush=True)
                return float((then, now)[which].stdout.readline())

            yield _row(what, measure, rounds)


def _commands(roots: list[Path], folder: Path) -> Iterator[list[str]]:
    def python(which: int, *arguments: object) -> float:
        line, options = [sys.executable, *map(str, arguments)], {"capture_output": True}
        return timed(
            lambda: subprocess.run(line, cwd=folder, env=_environment(roots[which]), **options)
        )

    def run(which: int, _turn: int) -> float:
        store = folder / f"{which}-{next(numbers[which])}.zarr"
        took = python(which, "-m", "ensemble", "run", first, "--store", store)
        assert (store / "summary/zarr.json").exists()
        return took

    first, numbers = WORKFLOWS / "first.toml", (count(), count())
    (folder / "misspelt.toml").write_text(first.read_text().replace("chirality", "chirallity"))
    run(0, 0), run(1, 0)  # these compile
    yield _row("A second `ensemble run workflows/first.toml`, on two cores", run, 3)
    yield _row(
        "`ensemble status`", lambda w, _: python(w, "-m", "ensemble", "status", f"{w}-0.zarr"), 5
    )
    yield _row(
        "Refusing a misspelt key",
        lambda w, _: python(w, "-m", "ensemble", "run", "misspelt.toml"),
        5,
    )
    plain = np.median([python(1, "-c", "import numpy, zarr") for _ in range(5)])
    yield ["For comparison, `import numpy, zarr`", "", seconds(plain), ""]


def compared() -> str:
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=WORKFLOWS.parent)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        needed_then = ["install", "-q", "--target", release, "filelock"]
        subprocess.run([sys.executable, "-m", "pip", *needed_then], check=True)
        roots = [Path(release), WORKFLOWS.parent]
        rows = [*_solving(roots), *_commands(roots, Path(scratch))]
    return table("What | Release 0.1.0 | This one | Gain", rows)
