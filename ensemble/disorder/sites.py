"""The sites of a realization: its atoms that have orbitals, from the left.

They include the atoms that only some realizations have, such as an alloy's other element.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array, Realization
from ensemble.disorder.hosts import CUT_AWAY, REMOVED, Hosts

Fates = Callable[[int, int], Array]  # (first host, count) -> what has become of each: see hosts.py


class Role(IntEnum):
    HOST = 0
    ATTACHED = 1  # to a host, or standing in for it in a defect. It goes when the host goes.
    SUBSTITUTE = 2  # is there when its element replaces the host
    PASSIVATOR = 3  # is there on its host when the bond's other end is cut away


class Rows(NamedTuple):
    """For each site. In the table, hosts and positions count from the start of its piece."""

    roles: Array
    numbers: Array
    hosts: Array
    partners: Array  # of a passivator, the bond's other end; otherwise its host again
    positions: Array  # in Å, in the unbent wire


@dataclass(frozen=True, eq=False)
class SiteTable:
    """The sites of each of `Wire.pieces`."""

    hosts: Hosts
    rows: Rows
    sizes: Array
    spans: Array
    step: tuple[float, float]  # a layer's shift in Å, and its twist
    frame: Array = field(default_factory=lambda: np.eye(4))  # to where the user has the wire

    @classmethod
    def of_one_site(cls) -> "SiteTable":
        zero, one = np.zeros(1, int), np.ones(1, int)
        return cls(Hosts(1), Rows(zero, zero, zero, zero, np.zeros((1, 3))), one, one, (1.0, 0.0))


class Window:
    """Some sites in a row."""

    def __init__(self, table: SiteTable, rows: Array, layers: Array) -> None:
        self._table, self._rows, self._layers = table, rows, layers
        self.roles = table.rows.roles[rows]
        self.hosts = table.rows.hosts[rows] + layers * table.hosts.per_layer

    @property
    def positions(self) -> Array:
        found, (shift, twist) = self._table.rows.positions[self._rows], self._table.step
        found[:, 2] += shift * self._layers
        if twist:
            plane = (found[:, 0] + 1j * found[:, 1]) * np.exp(1j * twist * self._layers)
            found[:, 0], found[:, 1] = plane.real, plane.imag
        return found

    def of_hosts(self, values: Fates, hosts: Array | None = None) -> Array:
        """Each site's host's value. Hosts in the left lead have 0."""
        hosts = self.hosts if hosts is None else hosts
        first = max(0, int(hosts.min()))
        found = values(first, max(1, int(hosts.max()) + 1 - first))
        return np.append(np.zeros(1, found.dtype), found)[np.maximum(hosts - first + 1, 0)]

    def are_present(self, fates: Fates) -> Array:
        rows, roles = self._table.rows, self.roles
        if not rows.roles.any():
            return self.of_hosts(fates) == 0
        partners = self.hosts + (rows.partners - rows.hosts)[self._rows]
        own, others = self.of_hosts(fates, np.array([self.hosts, partners]))
        options = own == 0, True, own == rows.numbers[self._rows], others == CUT_AWAY
        return np.asarray(np.choose(roles, options) & (own < REMOVED), bool)


class Sites:
    """The wire goes on behind its `layers`. If it has an `end`, a term's sources stop there."""

    def __init__(
        self, table: SiteTable, defects: Realization, layers: int, end: float = np.inf
    ) -> None:
        self.table, self._defects, self._layers, self.end = table, defects, layers, end
        self._last: tuple[tuple[int, int], Window] | None = None

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array]:
        """Ideal runs and defects in turn: each one's piece, first layer and first site."""
        table, (placements, gaps) = self.table, (self._defects.placements, self._defects.gaps)
        pieces, repeats = np.full(2 * len(gaps) + 1, -1), np.ones(2 * len(gaps) + 1, int)
        pieces[1::2], repeats[:-1:2] = placements, gaps
        ends = (np.cumsum(repeats * each[pieces])[:-1] for each in (table.spans, table.sizes))
        return pieces, np.append(0, next(ends)), np.append(0, next(ends))

    @property
    def count(self) -> int:
        _, layers, firsts = self._runs
        return int(firsts[-1] + (self._layers - layers[-1]) * self.table.sizes[-1])

    def window(self, first: int, count: int) -> Window:
        if not self._last or self._last[0] != (first, count):
            (pieces, layers, firsts), sizes = self._runs, self.table.sizes
            low, high = np.searchsorted(firsts, [first, first + count], "right")
            own = slice(low - 1, high)
            lengths = np.diff(np.r_[first, firsts[low:high], first + count])
            offsets = np.arange(first, first + count) - np.repeat(firsts[own], lengths)
            steps, rows = np.divmod(offsets, np.repeat(sizes[pieces[own]], lengths))
            rows += np.repeat((np.cumsum(sizes) - sizes)[pieces[own]], lengths)
            self._last = (
                (first, count),
                Window(self.table, rows, steps + np.repeat(layers[own], lengths)),
            )
        return self._last[1]

    def positions(self) -> Array:
        """Of all of them, as the user has the wire."""
        frame = self.table.frame
        return self.window(0, self.count).positions @ frame[:3, :3].T + frame[:3, 3]
