"""The transfer method at one energy."""

from collections.abc import Sequence
from copy import deepcopy
from functools import cache

import numpy as np

from ensemble.core.blocks import ABSENT, Array, Draws, OnEverySite
from ensemble.core.scattering import Scattering
from ensemble.transport import grading
from ensemble.transport.algebra import Breakdown
from ensemble.transport.potential import Route
from ensemble.transport.problem import OneAtATime, OpenWire, Setting
from ensemble.transport.transfer import kernel
from ensemble.transport.transfer.ends import Ends
from ensemble.transport.transfer.front import (
    BEFORE,
    ERROR,
    KNOWN,
    MISSING,
    NEW,
    NOISE,
    OWN,
    SIZE,
    Front,
)
from ensemble.transport.transfer.pattern import BACKWARD, FORWARD, ORBITALS, layout_of
from ensemble.transport.transfer.rows import LANES

_EPSILON = 1e-16
# One step in a wide wire may grow a hundredfold, so less would renormalize at every equation.
_MOST_GROWTH, _CAREFUL_GROWTH = 1e9, 1e3
_AGE, _GRADED_AGE = 256, 32  # in pieces
_ALLOWED = 1e3  # times the tolerance: the estimated error, over max(1, |ln T|)
_SNAPSHOT_BYTES = 1 << 23


class Transfer(OneAtATime):
    """A realization whose errors are amplified too much is tried again with far less growth."""

    def __init__(self, setting: Setting) -> None:
        own, wire = setting.problem.every_site, setting.arms[0]
        self._is_real = not own.wire.is_complex
        self._sweep = cache(lambda is_real: Sweep(own, wire, is_real))
        self.sweep = self._sweep(self._is_real)
        self._growth = float(np.clip(setting.tolerance / _EPSILON, _CAREFUL_GROWTH, _MOST_GROWTH))
        self.limits = kernel.Limits(self._growth, _AGE, False)
        self._allowed = _ALLOWED * max(setting.tolerance, 1e-12)

    def solve_one(self, draws: Sequence[Draws], row: int, result: Scattering) -> None:
        # Standing waves would mix the small eigenvalues with the large ones.
        is_graded = result.amplitudes is not None
        sweep = self._sweep(self._is_real and not is_graded)
        growth, age = (_CAREFUL_GROWTH, _GRADED_AGE) if is_graded else (self._growth, _AGE)
        for limit in dict.fromkeys((growth, _CAREFUL_GROWTH)):
            errors = sweep.run(draws[0], row, kernel.Limits(limit, age, is_graded), result)
            if (errors <= self._allowed * np.maximum(1, abs(result.log_transmission[row]))).all():
                return
        raise Breakdown("a resonance amplifies the rounding errors")


class Sweep:
    """What the kernel reads and works on, in real or in complex numbers."""

    def __init__(self, own: OnEverySite, wire: OpenWire, is_real: bool) -> None:
        layout, dtype = layout_of(own.wire), float if is_real else complex
        self._wire, self.pattern = own.wire, layout.at(wire.energy, dtype)
        self.last_layers = np.tile(own.ideal, 2)  # the energies of those that end every wire
        pattern, ideal, p = self.pattern, len(self.pattern.pieces) - 1, wire.channels
        energies = own.ideal[pattern.sites[-len(layout.order) :]]
        present = energies < ABSENT
        before, after = (self._coupled(side, present) for side in (FORWARD, BACKWARD))
        in_lead = np.cumsum(present[np.argsort(layout.order)])[layout.order] - 1
        self.ends = ends = Ends(wire, in_lead[before], in_lead[after], is_real)
        self._rows = np.array([(BEFORE, i) for i in before] + [(OWN, i) for i in after])

        most = int(pattern.pieces[:, ORBITALS].max())
        waves = np.zeros((3 * most + 1 + p, ends.sines + layout.width + LANES), dtype)
        waves[np.r_[before, most + after, -p:0], : ends.start.shape[1]] = ends.start
        status = np.full(3 * most, MISSING, np.int8)
        status[most + np.flatnonzero(present)] = NEW
        status[np.r_[before, most + after]] = KNOWN
        columns = 0, ends.sines, ends.start.shape[1]
        cursor = np.array([*[ideal] * 3, 0, most, 2 * most, 0, *columns, 0])
        gauges, live = np.array([1.0, -np.inf, -np.inf]), np.zeros(len(waves), np.int64)
        self.start = Front(
            waves, status, np.zeros(3 * most), cursor, gauges, grading.Grading.start(p, dtype), live
        )
        self.fronts = deepcopy(self.start), deepcopy(self.start)
        self.terms = kernel.Terms(np.zeros(3 * most + 4, np.int64), np.zeros(3 * most + 4, dtype))

    def _coupled(self, side: int, present: Array) -> Array:
        """The ideal layer's orbitals that couple to that side."""
        pattern = self.pattern
        first = pattern.links[-1, -1, side]
        rows = np.split(pattern.columns, pattern.starts[first : first + len(present) + 1])[1:-1]
        return np.flatnonzero(present & [present[columns].any() for columns in rows])

    def run(self, draws: Draws, row: int, limits: kernel.Limits, result: Scattering) -> Array:
        """Gives the estimated error of each ln T."""
        route = Route(self._wire, draws, row)
        stops, errors, column = route.stops, np.empty(len(route.stops)), 0
        at_once = max(1, _SNAPSHOT_BYTES // (16 * self.ends.start.size + 8 * len(route.cap(0))))
        kernel.assign(self.fronts[0], self.start)
        while column < len(stops):
            done, last = route.done, min(column + at_once, len(stops))
            pieces, energies = route.take(stops[last - 1] - done)
            own = slice(column, min(last, int(np.searchsorted(stops, route.done, "right"))))
            endings = np.tile(self.last_layers, (own.stop - column, 1))
            if draws.cap and len(endings):
                endings = np.hstack([list(map(route.cap, range(column, own.stop))), endings])
            found = self.snapshots(len(endings))
            stretch = pieces, energies, stops[own] - done, endings
            kernel.advance(self.pattern, self.fronts, self.terms, limits, stretch, found)
            if not (found.gauges[:, ERROR] < np.inf).all():
                raise Breakdown("a state is bound at this energy")
            if len(endings):
                errors[own] = self._put(found, result, row, own)
            column = own.stop
        return errors

    def snapshots(self, count: int) -> kernel.Snapshots:
        start = self.start
        waves = np.empty((count, *self.ends.start.shape), start.waves.dtype)
        others = (np.empty((count, *x.shape), x.dtype) for x in (start.gauges, *start.grading))
        return kernel.Snapshots(self._rows, waves, *others)

    def _put(self, found: kernel.Snapshots, result: Scattering, row: int, columns: slice) -> Array:
        t, log_size = self.ends.amplitudes(found.waves), found.logs[:, 0]
        if result.amplitudes is not None and result.log_sizes is not None:
            t, sizes = grading.product(found.mixing, found.logs, t, found.resolved)
            result.amplitudes[row, columns], result.log_sizes[row, columns] = t, sizes
            log_size = found.logs.max(axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            logs = 2 * (np.log(np.linalg.norm(t, axis=(1, 2))) + log_size)
            result.log_transmission[row, columns] = logs
            amplified = np.exp(np.fmax(found.gauges[:, ERROR], found.gauges[:, NOISE] + logs))
        return amplified + _EPSILON * np.sqrt(found.gauges[:, SIZE])
