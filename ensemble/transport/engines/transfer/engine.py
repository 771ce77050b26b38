"""The transfer method at one energy."""

from typing import Any

import numpy as np

from ensemble._util.lanes import LANES
from ensemble.core.blocks import Array
from ensemble.core.draws import Stretch
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.closing import closed
from ensemble.transport.contacts import Contact, standing_phases
from ensemble.transport.engines import sparse
from ensemble.transport.engines.linalg import compile_once
from ensemble.transport.engines.sparse import LayerEngine, Work
from ensemble.transport.engines.transfer import kernel
from ensemble.transport.engines.transfer.kernel import EPSILON, ERROR, NOISE, SIZE, Solutions
from ensemble.transport.ledger import Storage
from ensemble.transport.wire import OpenWire

# One step in a wide wire may grow a hundredfold, so less would renormalize at every equation.
_MOST_GROWTH, _CAREFUL_GROWTH = 1e9, 1e3
_GROWTH_FOR_POLES = 30.0  # rounding errors blur the narrowest resonances
_AGE, _CAREFUL_AGE = 256, 32  # in slices
_YOUNG_LOSS = 100.0  # young pivots leave the solutions nearer to parallel, for the same growth
_ALLOWED = 1e3  # times the tolerance: the estimated error, over max(1, |ln T|)


class Transfer(LayerEngine):
    """A real wire stays real, with standing waves in its left contact."""

    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        super().__init__(wire, tolerance)
        self.growth = float(np.clip(tolerance / 1e-16, _CAREFUL_GROWTH, _MOST_GROWTH))
        if wire.is_near_bound_states:  # the estimate of the error follows only the strongest wave
            self.growth = _CAREFUL_GROWTH
        self._allowed = _ALLOWED * max(tolerance, 1e-12)
        self.most_magnification = self._allowed / (EPSILON * _CAREFUL_GROWTH)

    def stricter(self) -> "Transfer | None":
        careful = Transfer(self.wire, self.tolerance)
        careful.growth = _CAREFUL_GROWTH
        return careful if self.growth > careful.growth else None

    def on(self, wire: OpenWire) -> "Transfer":
        other = Transfer(wire, self.tolerance)
        other.growth = self.growth
        return other

    def _begin(self, left: Contact, wanted: Wanted) -> tuple[Any, Array]:
        compile_once()
        wire, ports, turns = self.wire, left.channels, None
        sources, solutions, q = left.incoming, left.outgoing, left.direct
        if left.is_real and not (wire.on_sites or wire).wire.is_complex:
            turns = np.exp(1j * standing_phases(ports, 1))
            waves, rest = left.incoming * turns, solutions[:, ports:].real
            sources, solutions = waves.real, np.hstack([waves.imag, rest])
        dtype, graded = complex if turns is None else float, ports * wanted.eigenvalues
        pattern = self.pattern(dtype)
        count = 0 if turns is None and not wanted.amplitudes else ports
        most, bonds = pattern.slices[:, sparse.ORBITALS :].max(axis=0)
        shape = (3 * most + 1 + ports + graded, count + 2 * most + 1 + LANES)
        parts = (
            (dtype, *shape),
            (np.int64, 3 * most),
            (float, 3 * most),
            (float, bonds, 12 if self.wire.on_sites and self.wire.on_sites.adds_blocks else 3),
            (np.int64, 12),
        )
        storage = Storage(dtype, (ports, count), graded, *parts)
        scratch = (
            np.zeros(shape[0], int),
            np.zeros(3 * most + 4, np.uint32),
            np.zeros(3 * most + 4, dtype),
            np.zeros(shape[0], int),
        )
        front, spare = (
            Solutions._make([row, ledger, more[0].view(float), *more, *scratch])
            for row, ledger, more in (storage.new(), storage.new())
        )

        psi, phi = np.vsplit(np.hstack([sources[:, :count], solutions]), 2)
        rows, seen = np.r_[pattern.lead, most + pattern.lead], left.readout
        front.waves[rows, : psi.shape[1]] = np.vstack([-wire.a0 @ psi - wire.scale * phi, psi])
        front.waves[3 * most + 1 :, count : psi.shape[1]] = np.vstack([seen, seen[:graded]])
        front.status[:] = kernel.MISSING
        front.status[rows] = kernel.KNOWN
        front.ledger.q[:] = q[:, :count]
        front.cursor[:] = (
            *[sparse.FROM_CONTACT] * 3,
            0,
            most,
            2 * most,
            0,
            0,
            0,
            count,
            psi.shape[1],
            0,
        )
        front.ledger.numbers[[SIZE, NOISE, ERROR]] = 1.0, -np.inf, -np.inf
        # P falls while W grows, so it loses digits as the square of the growth.
        limits = (_CAREFUL_GROWTH, _CAREFUL_AGE) if wanted.amplitudes else (self.growth, _AGE)
        limits = (_GROWTH_FOR_POLES, _CAREFUL_AGE) if wanted.determinant else limits
        young = limits[0] / _YOUNG_LOSS if limits[0] > _CAREFUL_GROWTH else 0.0
        settings = kernel.Settings(*limits, wanted.amplitudes, wanted.determinant, young)
        return Work(pattern, (front, spare), storage, wanted, (settings, turns)), front.row[
            None
        ].copy()

    def _run(self, work: Work, program: Array, stretch: Stretch, states: Any, out: Any) -> None:
        settings = work.settings[0], self.wire.scale
        kernel.run(work.pattern, work.fronts, settings, program, stretch, states, out)

    def close(self, stops: Any, right: Contact) -> Amplitudes:
        (ledger, waves, work), turns = stops, stops[2].settings[1]
        waves[ledger.numbers[:, ERROR] == np.inf] = np.nan
        amplitudes = closed(
            ledger, waves, right, work.wanted, None if turns is None else len(turns)
        )
        if turns is not None and work.wanted.amplitudes:
            back, same = np.diag(turns.conj()), np.eye(right.channels)
            amplitudes = amplitudes.in_basis((back, back), (same, same))
        logs, numbers = amplitudes.log_transmission, ledger.numbers.T
        errors = (
            np.exp(np.fmax(numbers[ERROR], numbers[NOISE] + logs)) + EPSILON * numbers[SIZE] ** 0.5
        )
        return amplitudes._replace(is_trusted=errors <= self._allowed * np.maximum(1, abs(logs)))
