"""Run the benchmarks, and write their tables and plots into docs/benchmarks.md.

python workflows/benchmarks/run.py [--kwant PYTHON] [SECTION ...]
"""

import argparse
import os
import re
import sys
from functools import partial

import against_kwant
import against_release
import growth
import paper
import pipeline
from common import DOCS

from ensemble.execution.pool import WORKER_ENVIRONMENT

if __name__ == "__main__":
    if not WORKER_ENVIRONMENT.items() <= os.environ.items():  # measure as in a worker
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | WORKER_ENVIRONMENT)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="default: all")
    parser.add_argument("--kwant", help="the Python of an environment made by make-kwant.sh")
    arguments = parser.parse_args()
    sections = {
        "kwant": partial(against_kwant.tubes, arguments.kwant),
        "junction": partial(against_kwant.junction, arguments.kwant),
        "release": against_release.tubes,
        "real-space": growth.against_real_space,
        "kernel": growth.kernel,
        "random": paper.random_matrices,
        "cases": paper.cases,
        "dense-cases": paper.dense_cases,
        "length": growth.with_length,
        "diameter": growth.with_diameter,
        "auto": growth.auto,
        "others": growth.others,
        "workers": pipeline.workers,
        "driver": pipeline.driver,
        "reduction": pipeline.reduction,
    }
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {min(unknown)}; use {', '.join(sections)}")
    for name in arguments.sections or sections:
        if name in ("kwant", "junction") and not arguments.kwant:
            print(f"{name}: left as it is, because it needs --kwant")
            continue
        print(text := sections[name](), end="\n\n", flush=True)
        page = DOCS / "benchmarks.md"
        marks = (f"<!-- {name} -->\n", "<!-- end -->")
        pattern = re.compile(f"{marks[0]}.*?{marks[1]}", re.DOTALL)
        page.write_text(pattern.sub(f"{marks[0]}{text}\n{marks[1]}", page.read_text()))
