"""The benchmarks of Teichert, Zienert, Schuster and Schreiber, J. Comput. Phys. 334 (2017) 607."""

from dataclasses import replace
from itertools import product

import numpy as np
from common import (
    CASES,
    DOCS,
    ENERGY,
    in_fresh_process,
    megabytes,
    seconds,
    sweep_seconds,
    table,
    timed,
    tube,
)
from matplotlib.figure import Figure
from scipy import sparse
from scipy.optimize import curve_fit

from ensemble._util.threads import one_thread
from ensemble.analysis.curves import COLOURS
from ensemble.core.blocks import Batch, Block, Draws, Lead, Realization, Scatterer, Wire
from ensemble.transport.algebra import counting
from ensemble.transport.solver import Solver
from ensemble.transport.wire import PlainWire

BLOCKS = 1024
DEFECTS = np.array([2, 8, 32, 64, 128, 256, 512, 768, 1024])


def _random_wire(size: int, rng: np.random.Generator) -> Wire:
    """No solver here reuses work on a defect, so eight distinct ones cost as much as 1,024."""

    def noise() -> np.ndarray:
        return (rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))) / size**0.5

    bond = Block.coupling(noise())
    ideal, *others = (Block.onsite(h + h.conj().T) for h in (noise() for _ in range(9)))
    touching = {(a, b, 0): bond for a, b in product(range(8), repeat=2)}
    return Wire(
        Lead(ideal, bond), tuple(Scatterer((h,), (bond, bond)) for h in others), None, touching
    )


def _placed(count: int, rng: np.random.Generator) -> Batch:
    """The first and the last block are defects, so that no solver can leave out the ends."""
    places = np.sort(np.r_[0, 1 + rng.choice(BLOCKS - 2, count - 2, replace=False), BLOCKS - 1])
    return Batch.of(Realization(rng.integers(8, size=count), np.diff(places, prepend=-1) - 1))


def _corner(solver: Solver, batch: Batch) -> tuple[float, dict]:
    """G_N1 once. The levels are made anew, and count; the leads do not."""
    times, draws = [], [Draws(batch, np.array([[len(batch.placements)]]))]
    for _ in range(3 if len(solver.arms[0].a0) < 100 else 1):
        solver.arms[0].levels.forget()
        with counting() as counts:
            times.append(timed(lambda: solver.solve(draws)))
    return min(times), counts


def _model(count: np.ndarray, a: float, b: float, c: float, d: float) -> np.ndarray:
    return a + b * count + c * np.log(d + count)


def random_matrices() -> str:
    figure = Figure((9, 3.6), layout="constrained")
    rng = np.random.default_rng(1)
    rows = []
    operations = []
    for size, ax in zip((64, 160), figure.subplots(1, 2), strict=True):
        wire = _random_wire(size, rng)
        batches = [_placed(n, rng) for n in DEFECTS]
        found = {}
        for method, colour, marker in zip(
            ("rgf-rda", "rgf-fis", "rgf-rds"), COLOURS, "os^", strict=False
        ):
            with one_thread():
                solver = Solver(PlainWire(wire), 0.1, method, 0.0)
            own = slice(None) if method == "rgf-rda" else slice(None, None, 4)
            found[method], counts = zip(
                *(_corner(solver, batch) for batch in batches[own]), strict=True
            )
            ax.plot(DEFECTS[own], found[method], marker, color=colour, label=method.upper())
            for count, batch, counted in zip(DEFECTS[own], batches[own], counts, strict=True):
                if size == 64 and (count == 128 or (method == "rgf-rda" and count in (8, 512))):
                    paper = _formulas(method, batch.gaps[batch.gaps > 0], count)
                    operations.append(
                        [
                            method,
                            count,
                            counted["inversions"],
                            paper[0],
                            counted["multiplications"],
                            paper[1],
                        ]
                    )
        whole = found["rgf-rda"]
        bounds = ([-np.inf] * 3 + [0], [np.inf] * 3 + [1e3])
        fit = curve_fit(_model, DEFECTS, whole, [0, 0, 1, 30], bounds=bounds, maxfev=9999)[0]
        grid = np.arange(BLOCKS + 1)
        forward = np.mean(found["rgf-fis"])
        decimated = np.mean(found["rgf-rds"])
        slower = grid[_model(grid, *fit) > forward]
        ax.plot(grid, _model(grid, *fit), color=COLOURS[0], label="a + b N + c ln(d + N)")
        ax.set(
            xlabel="defects N among 1,024 blocks",
            ylabel="time (s)",
            title=f"blocks of {size}",
            ylim=(0, None),
        )
        ax.legend(fontsize="small", frameon=False)
        crossover = slower[0] if len(slower) else "none"
        rows.append(
            [size, seconds(forward), seconds(decimated), *(f"{x:.3g}" for x in fit), crossover]
        )
    figure.savefig(DOCS / "figures" / "random-matrices.png", dpi=100)
    return "\n\n".join(
        [
            table(
                "Block size | RGF-FIS | RGF-RDS | a (s) | b (s) | c (s) | d | Crossover with FIS",
                rows,
            ),
            table("Method | Defects | Inversions | Paper | Multiplications | Paper", operations),
        ]
    )


def _formulas(method: str, gaps: np.ndarray, defects: int) -> tuple[int, int]:
    n = BLOCKS + 2  # the leads attach to an ideal block on each side
    if method != "rgf-rda":
        return n, 3 * n - 3 if method == "rgf-fis" else 6 * n - 9
    inversions = defects + 2 + 2 * np.floor(np.log2(gaps)).sum()
    return int(inversions), int(3 * defects + 3 + (14 * np.log2(gaps / 3) + 35).sum())


def _undivided(defect: Scatterer) -> Scatterer:
    def joined(part: str) -> tuple:
        first, *inner, last = (getattr(block, part) for block in defect.couplings)
        grid = np.full((len(defect.slices),) * 2, None)
        for i, block in enumerate(defect.slices):
            grid[i, i] = getattr(block, part)
        for i, block in enumerate(inner):
            grid[i, i + 1], grid[i + 1, i] = block, block.T
        whole = sparse.block_array(grid, format="csr")
        left = first @ sparse.eye_array(first.shape[1], whole.shape[0])
        right = (
            sparse.eye_array(whole.shape[0], last.shape[0], k=last.shape[0] - whole.shape[0]) @ last
        )
        return whole, left, right

    whole, left, right = map(Block.coupling, joined("h"), joined("s"))
    return Scatterer((whole,), (left, right), defect.layers)


def _case(job: object, method: str, divided: bool) -> float:
    """One realization, with the leads, and with T after every defect."""
    wire = job.system.wire
    batch = job.disorders[0].batch(0, 1)
    wire = wire if divided else replace(wire, scatterers=tuple(map(_undivided, wire.scatterers)))
    solvers = []
    setup = timed(
        lambda: solvers.append(
            Solver(PlainWire(wire), job.system.fermi_energy + ENERGY, method, 0.0)
        )
    )
    return setup + sweep_seconds(solvers[0], batch)


def cases() -> str:
    rows = []
    for n, case in product((4, 10), CASES):
        job = tube(n, *CASES[case])
        found = [
            in_fresh_process(_case, job, m, d)
            for d in (True, False)
            for m in ("rgf-fis", "rgf-rda")
        ]
        cells = [f"{seconds(time)}, {megabytes(memory)}" for time, memory in found]
        rows.append(
            [f"({n},{n})", case, *cells[:2], f"{1 - found[1][0] / found[0][0]:.0%}", *cells[2:]]
        )
    return table(
        "Tube | Case | RGF-FIS | RGF+RDA | Time saved | RGF-FIS, undivided | RGF+RDA, undivided",
        rows,
    )


def dense_cases() -> str:
    """As in the paper, both methods get the same leads. The levels are part of RGF+RDA's time."""
    rows = []
    for n, case in product((4, 10), "AC"):
        job, found = tube(n, *CASES[case]), []
        for method in ("rgf-fis", "rgf-rda"):
            with one_thread():
                solver = job.solver(0, method)
                batch = job.disorders[0].batch(0, 1)
                times = []
            for _ in range(2):
                solver.arms[0].levels.forget()
                times.append(sweep_seconds(solver, batch))
            found.append(min(times))
        rows.append([f"({n},{n})", case, *map(seconds, found), f"{1 - found[1] / found[0]:.0%}"])
    return table("Tube | Case | RGF-FIS | RGF+RDA | Time saved", rows)
