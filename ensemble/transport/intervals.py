"""An engine on an interval of energies, x from -1 to 1.

Its set-up is made at a few energies and interpolated. That is cheap, and it leaves no rounding
noise from one energy to the next: it is the exact set-up of a slightly different wire.
"""

from copy import copy
from functools import cache

import numpy as np
import scipy.linalg as la
from numpy.polynomial import chebyshev

from ensemble.core.blocks import Array, dagger, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.contacts import Contact
from ensemble.transport.engine import Engine
from ensemble.transport.modes import Modes
from ensemble.transport.wire import Chain, OpenWire

_SMOOTH = 2e-6  # the last coefficient, over the largest


@cache
def to_coefficients(count: int) -> Array:
    """The matrix that takes values at `chebyshev.chebpts1(count)` to coefficients."""
    matrix = 2 / count * chebyshev.chebvander(chebyshev.chebpts1(count), count - 1).T
    matrix[0] /= 2
    return np.ascontiguousarray(matrix)


def coefficients(values: Array) -> Array:
    """Along the first axis."""
    return np.tensordot(to_coefficients(len(values)), values, 1)


def value(series: Array, x: float) -> Array:
    polynomials = np.cos(np.arccos(x) * np.arange(len(series)))
    return (polynomials @ series.reshape(len(series), -1)).reshape(series.shape[1:])


def smooth(values: list[Array], least: float = 0.0) -> Array:
    """The coefficients of values at the nodes. They count as at least as large as `least`."""
    if len({value.shape for value in values}) > 1:
        raise Breakdown("the modes change")
    series = coefficients(np.array(values))
    if not largest(series[-1]) + largest(series[-2]) / 30 <= _SMOOTH * max(largest(series), least):
        raise Breakdown("the set-up is not smooth")
    return series


class Interval:
    """From the wire at Chebyshev's nodes. This one serves an engine that needs only the leads."""

    loses_sign = False  # of the determinant

    def __init__(self, engine: type[Engine], nodes: list[OpenWire], tolerance: float) -> None:
        self._engine, self._middle, self._tolerance = engine, nodes[len(nodes) // 2], tolerance
        self._half_width = (nodes[-1].energy - nodes[0].energy) / np.ptp(
            chebyshev.chebpts1(len(nodes))
        )
        self.channels, self._leads = self._middle.channels, []
        for side in zip(*(node.leads for node in nodes), strict=True) if self._uses_leads else ():
            parts = zip(*(_columns(contact) for contact in side), strict=True)
            self._leads.append(
                [smooth([_like(x, part[len(part) // 2]) for x in part]) for part in parts]
            )
        turns = [np.prod([_turn(sector) for sector in node.modes]) for node in nodes]
        self._waves = abs(coefficients(np.unwrap(np.angle(turns)))[1])

    @property
    def _uses_leads(self) -> bool:
        return True

    def phase(self, layers: int, counts: Array) -> float:
        """How far the determinant's phase turns across it, with so many of each scatterer."""
        return float(self._waves * layers)

    def at(self, x: float) -> Engine:
        return self._engine(self.wire_at(x), self._tolerance)

    def wire_at(self, x: float) -> OpenWire:
        """Its `modes` remain those of the middle; and all of it, if the leads are not used."""
        if not self._leads:
            return self._middle
        wire, is_real = copy(self._middle), self._middle.leads[0].is_real
        Chain.__init__(wire, wire.wire, wire.energy + x * self._half_width)
        sides = ([value(series, x) for series in side] for side in self._leads)
        wire.contacts = [Contact.of_waves(np.hstack(out), into, is_real) for *out, into in sides]
        return wire


def _columns(lead: Contact) -> list[Array]:
    return [*np.hsplit(lead.outgoing, [lead.channels]), lead.incoming]


def _like(columns: Array, reference: Array) -> Array:
    """The same states, mixed among themselves to lie nearest to the reference."""
    return columns @ la.polar(dagger(columns) @ reference)[0] if columns.size else columns


def _turn(modes: Modes) -> complex:
    """What a layer does to the phase of a round trip through all of a sector's channels."""
    factors = np.where(modes.rightward, modes.factors, modes.factors.conj())
    return complex(factors.prod() ** (1 + modes.sector.paired))
