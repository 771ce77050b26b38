"""The default solver beside that of the first release, each through its own benchmark code."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import WORKFLOWS, seconds, table

COMMIT = "111d970"
_ROUNDS = 15
_MEASURE = """
import sys
from common import CASES, per_realization, tube
jobs = {(case, n): tube(n, *CASES[case]) for case in "BC" for n in (4, 10)}
for line in sys.stdin:
    case, n = line.split()
    count = 1000 if case == "B" else 400 if n == "4" else 60
    print(per_realization(jobs[case, int(n)], count, 3 if case == "B" else 1), flush=True)
"""


def _started(root: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'workflows/benchmarks'}"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", _MEASURE], cwd=root, env=environment, **pipes)


def _measured(process: subprocess.Popen, case: str, n: int) -> float:
    print(case, n, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def tubes() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=WORKFLOWS.parent)
        subprocess.run(["tar", "-x", "-C", name], input=archive, check=True)
        with _started(Path(name)) as then, _started(WORKFLOWS.parent) as now:
            for case, n in ((case, n) for case in "BC" for n in (4, 10)):
                rounds = [[_measured(p, case, n) for p in (then, now)] for _ in range(_ROUNDS + 1)]
                times = np.array(rounds[1:])  # the first one compiles
                ratios = times[:, 1] / times[:, 0]
                spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
                rows.append([case, f"({n},{n})", *map(seconds, np.median(times, axis=0)), spread])
    return table("Case | Tube | Release 0.1.0 | This one | Ratio", rows)
