"""Whether converged divacancies have converged: T with their margin, and with half as much again.

    python workflows/benchmarks/margins.py 4 5 10

What is not shipped or cached is relaxed here, on one core.
"""

import sys
import time

import numpy as np

from ensemble import Campaign
from ensemble._util.threads import one_thread
from ensemble.systems.building import build
from ensemble.transport.solver import Problem, solver_at

ENERGIES = np.linspace(-0.3, 0.3, 25)


def measured(n: int, orientation: str, margin: float | str) -> tuple[np.ndarray, float, float]:
    """T, the margin in Å, and the seconds that relaxation and charges took."""
    defect = {"kind": "divacancy", "orientation": orientation, "relax": "dftb"}
    campaign = Campaign(
        wire={"chirality": (n, n), "relax": "dftb"},
        model={"kind": "dftb", "cutoff": 5.0, "charges": "dftb3"},
        defects=defect | {"relax_margin": margin},
        disorder={"cells": 1000, "count": 1},
    )
    began = time.perf_counter()
    system = build(campaign)
    seconds, problem = time.perf_counter() - began, Problem([system.wire])
    solvers = (solver_at(problem, system.fermi_energy + energy) for energy in ENERGIES)
    values = np.array([solver.defect_eigenvalues[0][0].sum() for solver in solvers])
    return values, system.details[0]["margin"], seconds


if __name__ == "__main__":
    print("| Tube | Divacancy | Margin (Å) | T(0) | Change at 1.5 × | Seconds |")
    for n in map(int, sys.argv[1:]):
        found = {}
        for orientation in ("perpendicular", "diagonal-1", "diagonal-2"):
            with one_thread():
                found[orientation], margin, seconds = measured(n, orientation, "converged")
                change = abs(measured(n, orientation, 1.5 * margin)[0] - found[orientation]).max()
            row = f"{margin:.0f} | {found[orientation][12]:.3f} | {change:.4f} | {seconds:.0f}"
            print(f"| ({n},{n}) | {orientation} | {row} |", flush=True)
        difference = abs(found["diagonal-1"] - found["diagonal-2"]).max()
        print(f"The diagonal ones differ by {difference:.4f}")
