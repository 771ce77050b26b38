"""Coordinates that were saved with few decimals, and the symmetry that they had before."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ensemble.core.blocks import Array
from ensemble.core.quantities import BOHR

_FINEST = 5e-6  # Å: with six decimals, symmetry is found without help
_COARSEST = 0.02  # Å
_ROUND_NUMBERS = 1e-3  # Å: a few short numbers are more likely exact than coarsely rounded
_MOST_MOVED = 1.75  # last digits: twice what rounding three coordinates can do
_SLACK = 4.0  # last digits, between an atom's image and its partner


def last_digit(atoms: Atoms) -> float:
    """The step in Å to which the coordinates are rounded; 0 if that is too small to matter."""
    positions = atoms.positions[:: len(atoms) // 3000 + 1]
    readings = [(positions, 1.0), (positions / BOHR, BOHR)]
    if atoms.cell.rank == 3:
        readings.append((atoms.cell.scaled_positions(positions), atoms.cell.lengths().max()))
    step = max(scale * _step(values.ravel()) for values, scale in readings)
    are_many = len(np.unique(abs(positions).round(6))) >= 20
    return min(step, _COARSEST if are_many else _ROUND_NUMBERS) * (step > _FINEST)


def _step(values: Array) -> float:
    """For a fixed number of decimals, or of significant digits."""
    values = abs(values[abs(values) > 1e-9])
    magnitudes = 10.0 ** np.floor(np.log10(values) + 1e-12)
    fixed = [np.full(len(values), 10.0**-decimals) for decimals in range(2, 8)]
    significant = [magnitudes * 10.0**-digits for digits in range(3, 8)]
    fitting = (
        s for s in fixed + significant if np.allclose(values / s, (values / s).round(), 0, 1e-4)
    )
    return float(max((steps.max(initial=0) for steps in fitting), default=0))


@dataclass(frozen=True)
class _Operation:
    """Mirrors y and z if asked, rotates about z, and shifts along it."""

    angle: float
    rise: float
    mirror_y: bool = False
    mirror_z: bool = False

    def __call__(self, points: Array) -> Array:
        plane = points[..., 0] + (-1j if self.mirror_y else 1j) * points[..., 1]
        plane = plane * np.exp(1j * self.angle)
        heights = self.rise + (-1 if self.mirror_z else 1) * points[..., 2]
        return np.stack([plane.real, plane.imag, heights], axis=-1)


def symmetrized(cell: Atoms, period: float, step: float) -> Array:
    """The positions with every symmetry made exact that holds within the rounding.

    The cell lies along z, with its centre of mass on the axis.
    """
    symmetric = _Cell(cell, period, step)
    symmetric.restore_screws()
    for mirrors in ((True, True), (True, False), (False, True)):
        symmetric.restore_mirror(*mirrors)
    return symmetric.points


class _Cell:
    def __init__(self, cell: Atoms, period: float, step: float) -> None:
        self._period, self._step, self._given = period, step, cell.positions
        traits = np.column_stack([cell.numbers, cell.arrays["onsite"]])
        self._kinds = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
        self.points = self._given.copy()
        self._tree = KDTree(self._folded(self._given), boxsize=[0, 0, period])
        plane = self._given[:, :2] @ [1, 1j]
        self._anchor = anchor = int(abs(plane).argmax())
        # The atoms that a symmetry could take the anchor to.
        alike = abs(abs(plane) - abs(plane[anchor])) < _SLACK * step
        self._targets = np.flatnonzero(alike & (self._kinds == self._kinds[anchor])).tolist()
        self._is_line = abs(plane[anchor]) < _MOST_MOVED * step
        if self._is_line:
            self.points[:, :2] = 0

    def restore_screws(self) -> None:
        """First the highest rotation about the axis, then the shortest screw."""
        count = len(self.points)
        orders = [n for n in range(len(self._targets), 1, -1) if len(self._targets) % n == 0]
        orders = [] if self._is_line else orders
        order = next((n for n in orders if self._averaged(_Operation(2 * np.pi / n, 0), n)), 1)
        steps = [self._towards(target) for target in self._targets]
        for guess in sorted(steps, key=lambda screw: screw.rise % self._period):
            if (rise := guess.rise % self._period) < _SLACK * self._step:
                continue
            units = round(self._period / rise)
            if units > 1 and count % units == 0:
                smallest = 2 * np.pi / (units * order)
                screw = _Operation(round(guess.angle / smallest) * smallest, self._period / units)
                if self._averaged(screw, units * order):
                    return

    def restore_mirror(self, mirror_y: bool, mirror_z: bool) -> None:
        guesses = (self._towards(target, mirror_y, mirror_z) for target in self._targets)
        for guess in guesses:
            if (partners := self._partners(guess)) is not None:
                points = self.points
                for _ in range(60):
                    points = self._halfway(points, guess, partners)
                if self._accepted(points):
                    return

    def _towards(self, target: int, mirror_y: bool = False, mirror_z: bool = False) -> _Operation:
        """The operation that takes the anchor to this atom."""
        start = _Operation(0, 0, mirror_y, mirror_z)(self.points[self._anchor])
        end = self.points[target]
        angle = np.arctan2(end[1], end[0]) - np.arctan2(start[1], start[0])
        return _Operation(0 if self._is_line else angle, end[2] - start[2], mirror_y, mirror_z)

    def _folded(self, points: Array) -> Array:
        # Twice, because a tiny negative height folds to the period itself.
        return np.column_stack([points[:, :2], points[:, 2] % self._period % self._period])

    def _shortest(self, steps: Array) -> Array:
        return steps - np.round(steps[..., 2:] / self._period) * [0, 0, self._period]

    def _partners(self, operation: _Operation) -> Array | None:
        """The atom that each one is taken to, or None if this is no symmetry."""
        for chosen in (slice(None, None, len(self.points) // 8 + 1), slice(None)):
            distances, nearest = self._tree.query(self._folded(operation(self.points[chosen])))
            is_close = distances.max() < _SLACK * self._step
            if not is_close or (self._kinds[nearest] != self._kinds[chosen]).any():
                return None
        return np.asarray(nearest) if len(np.unique(nearest)) == len(nearest) else None

    def _averaged(self, screw: _Operation, order: int) -> bool:
        """Average each orbit of a screw whose `order`-th power is the identity."""
        if (partners := self._partners(screw)) is None:
            return False
        count = len(partners)
        graph = sparse.coo_array((np.ones(count), (np.arange(count), partners)), (count, count))
        orbits = [np.unique(connected_components(graph)[1], return_index=True)[1]]
        for _ in range(order - 1):
            orbits.append(partners[orbits[-1]])
        first, powers = self.points[orbits[0]], range(order)
        back = [
            _Operation(-n * screw.angle, -n * screw.rise)(self.points[orbits[n]]) for n in powers
        ]
        mean = first + self._shortest(np.array(back) - first).mean(axis=0)
        points = self.points.copy()
        for n, orbit in enumerate(orbits):
            ideal = _Operation(n * screw.angle, n * screw.rise)(mean)
            points[orbit] += self._shortest(ideal - points[orbit])
        return self._accepted(points)

    def _halfway(self, points: Array, guess: _Operation, partners: Array) -> Array:
        """Between the points and their image under the best operation near this one."""
        images, targets = guess(points), points[partners]
        turn = np.angle(np.vdot(images[:, :2] @ [1, 1j], targets[:, :2] @ [1, 1j]))
        images = _Operation(turn, self._shortest(targets - images)[:, 2].mean())(images)
        moved = points.copy()
        moved[partners] += self._shortest(images - targets) / 2
        return moved

    def _accepted(self, points: Array) -> bool:
        if np.linalg.norm(points - self._given, axis=1).max() > _MOST_MOVED * self._step:
            return False
        self.points = points
        return True
