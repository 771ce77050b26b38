"""Slater-Koster files. Inside this module, units are Hartree and Bohr."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.interpolate import BPoly, PPoly

from ensemble._util import hashing
from ensemble._util.text import read_text
from ensemble.core.blocks import Array
from ensemble.errors import InputError

_POINTS = 8  # of the local polynomial, as in DFTB+
_TAPER = 1.0  # past the last row


@dataclass(frozen=True, eq=False)
class Repulsion:
    head: Array  # exp(-a r + b) + c, below the first knot
    spline: PPoly

    def __call__(self, distances: Array) -> tuple[Array, Array]:
        """The energy and its derivative."""
        (a, b, c), knots = self.head, self.spline.x
        steep = np.exp(b - a * distances)
        below = distances < knots[0]
        inside = distances < knots[-1]
        energy = np.where(below, steep + c, self.spline(distances) * inside)
        return energy, np.where(below, -a * steep, self.spline(distances, 1) * inside)


@dataclass(frozen=True, eq=False)
class SkfTable:
    name: str
    step: float
    rows: Array  # ten H and ten S columns; row i is at (i + 1) step
    energies: Array  # s, p, d; empty for two different elements
    occupations: Array
    repulsion: Repulsion | None
    hubbard: float = 0.0  # U of the s shell, which stands for the whole atom

    @property
    def reach(self) -> float:
        return len(self.rows) * self.step + _TAPER

    @cached_property
    def first_row(self) -> int:
        """The rows before it are placeholders: one value for H and one for S, or whole numbers."""
        is_even = ~np.ptp(self.rows.reshape(-1, 2, 10), axis=2).any(axis=1)
        return int(np.argmin(is_even | (self.rows == self.rows.round()).all(axis=1)))

    @cached_property
    def fingerprint(self) -> str:
        """Depends on the numbers alone, not on how the file was saved."""
        parts = [np.array([self.step]), self.rows.ravel(), self.energies, self.occupations]
        if self.repulsion:
            parts += [self.repulsion.head, self.repulsion.spline.c.ravel()]
        return hashing.of_bytes((np.concatenate(parts) + 0.0).tobytes())

    def __call__(self, distances: Array) -> Array:
        if distances.min(initial=np.inf) < (self.first_row + 1) * self.step:
            raise InputError(
                f"Two atoms overlap: they are {distances.min():.2f} Bohr apart, closer than the "
                f"first row of {self.name}. Check the structure."
            )
        return self._curve(distances) * (distances < self.reach)[:, None]

    @cached_property
    def _curve(self) -> PPoly:
        """The polynomial through the nearest rows, then a quintic that goes smoothly to zero."""
        rows = self.rows[self.first_row :]
        knots = (self.first_row + 1 + np.arange(len(rows))) * self.step
        intervals = np.arange(len(rows) - 1)
        windows = np.clip(intervals - 3, 0, len(rows) - _POINTS)[:, None] + np.arange(_POINTS)
        powers = np.arange(_POINTS)[::-1]
        nodes = (windows - intervals[:, None]).astype(float)
        coefficients = np.linalg.solve(nodes[..., None] ** powers, rows[windows])
        curve = PPoly((coefficients / self.step ** powers[:, None]).transpose(1, 0, 2), knots)
        ends = [[curve(knots[-1], order) for order in range(3)], np.zeros((3, 20))]
        taper = PPoly.from_bernstein_basis(BPoly.from_derivatives([knots[-1], self.reach], ends))
        curve.extend(taper.c, [self.reach])
        return curve


class _Lines:
    def __init__(self, path: Path) -> None:
        self.path = path
        numbered = enumerate(read_text(path).replace("\u2212", "-").split("\n"), start=1)
        self.lines = [(number, line.strip()) for number, line in numbered if line.strip()][::-1]

    def numbers(self, count: int, what: str) -> Array:
        """The first `count` of the next line. Surplus tokens are common, and mean nothing."""
        if not self.lines:
            raise self.error(f"is cut off before {what}")
        number, line = self.lines.pop()
        values: list[float] = []
        for token in re.split(r"[\s,]+", line.strip(", \t")):
            if len(values) >= count:
                break
            times, _, value = token.rpartition("*")
            try:
                values += [float(value.lower().replace("d", "e"))] * min(int(times or 1), count)
            except ValueError:
                raise self.error(f"has {token[:20]!r} on line {number}, in {what}") from None
        if len(values) < count or not np.isfinite(values).all():
            raise self.error(
                f"is cut off or damaged on line {number}: {what} needs {count} numbers"
            )
        return np.array(values[:count])

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}. Replace it with a whole Slater-Koster file.")


def read_table(path: Path, same_element: bool) -> SkfTable:
    lines = _Lines(path)
    if lines.lines and lines.lines[-1][1].startswith("@"):
        raise InputError(
            f"{path} has f shells, which are not supported. Use a set with s, p and d."
        )
    if any(line.lower().startswith(("rangesep", "globalhybrid")) for _, line in lines.lines):
        raise InputError(
            f"{path} is fitted for a hybrid functional (it has a RangeSep or GlobalHybrid block), "
            "and is wrong without that exchange term. Use another set, such as 3ob or mio."
        )
    step, count = lines.numbers(2, "the grid")
    if not (0 < step < 1 and count > _POINTS + 1 and count.is_integer()):
        raise lines.error(f"has a grid of {count:g} rows, {step:g} Bohr apart")
    atom = lines.numbers(10, "the on-site energies") if same_element else np.zeros(0)
    lines.numbers(1, "the mass")
    # Files hold N - 1 rows, N rows or more. DFTB+ reads N - 1.
    rows = np.array([lines.numbers(20, f"row {i} of {count:g}") for i in range(1, int(count))])
    energies, occupations, hubbard = atom[:3][::-1], atom[7:][::-1], float(atom[6:7].sum())
    table = SkfTable(path.name, step, rows, energies, occupations, _repulsion(lines), hubbard)
    if len(rows) - table.first_row < _POINTS or not rows.any():
        raise lines.error("holds no integrals")
    return table


def _repulsion(lines: _Lines) -> Repulsion | None:
    while lines.lines:
        if lines.lines.pop()[1].lower() == "spline":
            count = int(lines.numbers(2, "the spline")[0])
            head = lines.numbers(3, "the spline")
            cubics = [np.r_[lines.numbers(6, "the spline"), 0, 0] for _ in range(count - 1)]
            pieces = np.array([*cubics, lines.numbers(8, "the spline")])
            knots = np.append(pieces[:, 0], pieces[-1, 1])
            if (np.diff(knots) < 0).any():
                raise lines.error("has a spline whose intervals are out of order")
            return Repulsion(head, PPoly(pieces[:, :1:-1].T, knots))
    return None
