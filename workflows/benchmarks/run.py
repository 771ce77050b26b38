"""Run the benchmarks, and write their tables into docs/benchmarks.md and the README.

python workflows/benchmarks/run.py [--kwant PYTHON] [SECTION ...]
"""

import argparse
import os
import sys
from functools import partial

import against_kwant
import common
import every_site
import measured
import others
import paper
import realistic
import scale
import solver
from pages import fill_in

from ensemble.execution.pool import WORKER_ENVIRONMENT

if __name__ == "__main__":
    if not WORKER_ENVIRONMENT.items() <= os.environ.items():  # measure as in a worker
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | WORKER_ENVIRONMENT)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="default: those of the page")
    parser.add_argument("--kwant", help="the Python of an environment that has Kwant with MUMPS")
    arguments = parser.parse_args()
    sections = {
        "machine": common.machine,
        "kwant": partial(against_kwant.tubes, arguments.kwant),
        "junction": partial(against_kwant.junction, arguments.kwant),
        "every-site": partial(every_site.costs, arguments.kwant),
        "converged": realistic.converged,
        "forward": realistic.over_the_forward_iteration,
        "measured": measured.costs,
        "paper": paper.both,
        "length": solver.with_length,
        "diameter": solver.with_diameter,
        "workers": scale.workers,
        "tasks": scale.tasks,
        "others": others.timings,
    }
    usual = list(sections)
    sections |= {"profile": solver.profile, "million": scale.million}  # printed only
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {min(unknown)}; use {', '.join(sections)}")
    for name in arguments.sections or usual:
        if name in ("kwant", "junction", "every-site") and not arguments.kwant:
            print(f"{name}: left as it is, because it needs --kwant")
            continue
        print(text := sections[name](), end="\n\n", flush=True)
        fill_in(common.DOCS / "benchmarks.md", name, text)
        if name == "kwant":
            fill_in(common.DOCS.parent / "README.md", name, against_kwant.headline(text))
