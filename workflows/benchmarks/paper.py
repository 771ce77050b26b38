"""The timings of Teichert, Zienert, Schuster and Schreiber, J. Comput. Phys. 334 (2017) 607.

python workflows/benchmarks/paper.py
"""

from functools import partial
from itertools import product

import numpy as np
from common import CASES, DOCS, alternating, per_realization, seconds, timed, times, tube
from matplotlib.figure import Figure
from pages import fill_in, table
from scipy.optimize import curve_fit

from ensemble.analysis.curves import COLOURS
from ensemble.core.blocks import Block, Lead, Scatterer, Wire
from ensemble.core.draws import Batch, Draws, Realization
from ensemble.transport.solver import Problem, solver_at

BLOCKS, KINDS = 1024, 8
DEFECTS = np.array([2, 8, 32, 64, 128, 256, 512, 768, 1024])
MARKERS = {"rgf-rda": "o", "rgf-fis": "s", "rgf-rds": "^"}


def _random_wire(size: int, rng: np.random.Generator) -> Wire:
    """These methods reuse no work on a defect, so a few kinds cost as much as 1,024."""

    def noise() -> np.ndarray:
        return (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))) / size**0.5

    bond = Block.coupling(noise())
    ideal, *others = (Block.onsite(h + h.conj().T) for h in (noise() for _ in range(KINDS + 1)))
    touching = {(a, b, 0): bond for a, b in product(range(KINDS), repeat=2)}
    scatterers = tuple(Scatterer((onsite,), (bond, bond)) for onsite in others)
    return Wire(Lead(ideal, bond), scatterers, touching=touching)


def _drawn(count: int, rng: np.random.Generator) -> list[Draws]:
    """The first and the last block are defects, so that no method can leave out the ends."""
    places = np.sort(np.r_[0, 1 + rng.choice(BLOCKS - 2, count - 2, replace=False), BLOCKS - 1])
    wire = Realization(rng.integers(KINDS, size=count), np.diff(places, prepend=-1) - 1)
    return [Draws(Batch.of(wire), np.array([[count]]))]


def _law(count: np.ndarray, a: float, b: float, c: float, d: float) -> np.ndarray:
    return a + b * count + c * np.log(d + count)


def random_matrices() -> None:
    figure, rng = Figure((9, 3.4), layout="constrained"), np.random.default_rng(1)
    for size, ax in zip((64, 160), figure.subplots(1, 2), strict=True):
        problem, found = Problem([_random_wire(size, rng)]), {}
        for (method, marker), colour in zip(MARKERS.items(), COLOURS, strict=False):
            counts = DEFECTS if method == "rgf-rda" else DEFECTS[::4]
            solver = solver_at(problem, 0.1, method)
            solver.solve(_drawn(32, rng))  # the blocks at this energy, and the levels
            wires = (partial(timed, partial(solver.solve, _drawn(n, rng))) for n in counts)
            found[method] = alternating(wires, 3 if size < 100 else 1)
            ax.plot(counts, found[method], marker, color=colour, label=method.upper())
        bounds, grid = ([-np.inf] * 3 + [0], [np.inf] * 3 + [1e3]), np.arange(2, BLOCKS + 1)
        fit, _ = curve_fit(_law, DEFECTS, found["rgf-rda"], [0, 0, 1, 30], bounds=bounds)
        ax.plot(grid, _law(grid, *fit), color=COLOURS[0], label="a + b N + c ln(d + N)")
        ax.set(xlabel="defects N among 1,024 blocks", ylabel="time (s)", ylim=(0, None))
        ax.set_title(f"blocks of {size}")
        ax.legend(fontsize="small", frameon=False)
    figure.savefig(DOCS / "figures" / "random-matrices.png", dpi=100)


def _case(n: int, case: str) -> list[str]:
    """Both of the paper's methods get their leads beforehand. The RDA's levels count."""
    job = tube(n, *CASES[case])
    ((_, draws),) = job.draws(job.disorders, 0, 1)

    def seconds_by(method: str) -> float:
        return timed(partial(job.solver(0, method).solve, draws))

    methods = (partial(seconds_by, method) for method in ("rgf-fis", "rgf-rda"))
    fis, rda = alternating(methods, 3 if n**3 * CASES[case][0] < 1e6 else 1)
    default = per_realization(job, 100 if case == "E" else 1000, 1)
    found = seconds(fis), seconds(rda), f"{1 - rda / fis:.0%}"
    paper = "67 to 80%" if case in "BD" else "about 5%"
    return [case, *found, paper, seconds(default), times(rda / default)]


def cases() -> str:
    header = "Case | RGF-FIS | RGF+RDA | Time saved | In the paper | Default | Over RGF+RDA"
    return table(header, [_case(10, case) for case in CASES])


def both() -> str:
    random_matrices()
    return cases()


if __name__ == "__main__":
    print(text := both())
    fill_in(DOCS / "benchmarks.md", "paper", text)
