"""The sections of a wire, from any engine."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array
from ensemble.core.draws import SITES_AT_ONCE, Change, Draws, Realization, Stretch
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Wanted
from ensemble.transport.contacts import LEFT, RIGHT, Contact
from ensemble.transport.engine import Engine
from ensemble.transport.modes import wronskian
from ensemble.transport.sections import ENTRIES_AT_ONCE, START, End, Sections
from ensemble.transport.wire import Chain, OpenWire


class Layout:
    """One wire's sections, as ranges of its pieces. Each ends with an ideal layer.

    A cut follows the first ideal layer behind each defect, and with a `spacing` also every
    ideal layer that ends at a multiple of that.
    """

    def __init__(self, defects: Realization, spans: Array, pieces: int, spacing: int) -> None:
        self._spacing = spacing
        self._end_pieces = np.append(0, np.cumsum(defects.gaps + 1))
        self._ends = np.append(0, defects.ends(spans))
        self._starts = np.append(self._ends[:-1] + defects.gaps, 1 << 62)
        cuts = self._end_pieces[1:][np.append(defects.gaps, 1)[1:] > 0] + 1
        if spacing:
            marks = np.arange(spacing, int(self._layer_of(pieces)) + 1, spacing)
            passed = np.searchsorted(self._ends, marks) - 1
            marked = self._end_pieces[passed] + marks - self._ends[passed]
            cuts = np.union1d(cuts, marked[marks <= self._starts[passed]])
        self.cuts = np.append(0, cuts[cuts <= pieces])

    def _passed(self, pieces: Array | int) -> Array:
        return np.searchsorted(self._end_pieces, pieces, "right") - 1

    def _layer_of(self, pieces: Array | int) -> Array:
        passed = self._passed(pieces)
        return self._ends[passed] + pieces - self._end_pieces[passed]

    def centres(self, lows: Array, highs: Array) -> Array:
        """Of the disorder within these ranges; 0 for one that holds none."""
        if self._spacing:
            return (self._layer_of(lows) + self._layer_of(highs)) / 2 * (highs > lows)
        first, last = self._passed(lows), self._passed(highs)
        return (self._starts[first] + self._ends[last]) / 2 * (last > first)


class Cutter:
    """It solves each section as a wire of its own, between contacts that take every wave."""

    def __init__(self, engine: Engine, spacing: int) -> None:
        wire, self._spacing = engine.wire, spacing
        self._engine, self._absent = engine, np.zeros(0, bool)
        is_there = np.ones(len(wire.a0), bool)
        if wire.on_sites and wire.on_sites.absent.any():
            self._engine, self._absent = engine.on(_with_every_site(wire)), wire.on_sites.absent
            is_there = ~self._absent[wire.on_sites.wire.lead.as_scatterer.orbital_sites]
        is_real = wire.leads[LEFT].is_real
        waves = _waves(_padded(wire.leads[LEFT], LEFT, is_there), is_real)
        self._ports = Contact.of_waves(*waves[::-1], is_real), Contact.of_waves(*waves, is_real)
        # The left one and the right one, for each potential of the channel.
        self.ends = [
            (
                End.in_waves(_padded(left, LEFT, is_there), *waves),
                End.in_waves(_padded(right, RIGHT, is_there), *waves[::-1]),
            )
            for left, right in wire.every_pair_of_contacts()
        ]

    def sections(self, draws: Draws, row: int, lengths: Array) -> Iterator[Sections]:
        """Raises Breakdown."""
        stops, size = draws.pieces[row], self._ports[LEFT].channels
        layout = Layout(draws.batch[row], self._engine.wire.wire.spans, stops[-1], self._spacing)
        cuts, before = layout.cuts, np.searchsorted(layout.cuts, stops, "right") - 1
        order = np.argsort(np.r_[1 : len(cuts), before], kind="stable")
        lows, highs = np.r_[cuts[:-1], cuts[before]][order], np.r_[cuts[1:], stops][order]
        stop, centres = order + 1 - len(cuts), layout.centres(lows, highs)
        sites = (highs - lows + draws.cap_layers) * draws.layer_sites * bool(draws.sites)
        shares = np.cumsum(4 * size**2 / ENTRIES_AT_ONCE + sites / SITES_AT_ONCE)
        changes, last_centre = draws.sites(row) if draws.sites else None, 0.0
        for part in np.split(np.arange(len(order)), np.flatnonzero(np.diff(shares // 1)) + 1):
            matrices, is_end = np.empty((len(part), 2 * size, 2 * size), complex), stop[part] >= 0
            for mask in (is_end, ~is_end):
                if len(some := part[mask]):
                    ranges = lows[some], highs[some], stop[some] if mask is is_end else None
                    matrices[mask] = self._solved(draws.sections(row, changes, *ranges))
            rows, ends = (
                np.full((len(part), 3), size),
                np.where(is_end, lengths[stop[part] * is_end], -1),
            )
            rows[:, START] = np.arange(len(part)) * 4 * size**2
            yield Sections(matrices.ravel(), rows, centres[part], ends, last_centre, not part[0])
            last_centre = centres[part][~is_end].max(initial=last_centre)

    def _solved(self, stretch: Stretch) -> Array:
        if stretch.ending_layers and len(self._absent) and not len(stretch.endings.shifts):
            missing = np.tile(self._absent, len(stretch.counts))
            stretch = stretch._replace(endings=Change(np.zeros(len(missing)), missing))
        engine, (left, right) = self._engine, self._ports
        states = engine.start(len(stretch.counts), left, Wanted(amplitudes=True))
        ends = engine.close(engine.advance(states, stretch), right)
        if not ends.is_trusted.all():
            raise Breakdown("a section cannot be trusted")
        back, through = (np.exp(x)[:, None, None] for x in (ends.log_back, ends.log_through))
        return np.block([[ends.left, back * ends.back], [through * ends.through, ends.right]])


def _with_every_site(wire: OpenWire) -> OpenWire:
    """A section may begin and end with atoms that the ideal wire lacks."""
    assert wire.on_sites is not None
    whole = copy(wire)
    Chain.__init__(whole, wire.on_sites.wire, wire.energy)
    whole.on_sites = replace(wire.on_sites, absent=np.zeros_like(wire.on_sites.absent))
    return whole


def _padded(contact: Contact, side: int, is_there: Array) -> Contact:
    """On the orbitals that are not there, the left one has ψ = 0, and the right one φ = 0."""
    rows, size = np.tile(is_there, 2), len(is_there)
    states = np.zeros((2 * size, size + contact.channels), complex)
    states[rows, : is_there.sum()], states[rows, size:] = contact.outgoing, contact.incoming
    states[np.flatnonzero(~is_there) + size * (side == LEFT), range(is_there.sum(), size)] = 1
    readout = np.pad(contact.readout, [(0, 0), (0, (~is_there).sum())])
    return Contact(states[:, :size], states[:, size:], readout, contact.direct)


def _waves(lead: Contact, is_real: bool) -> tuple[Array, Array]:
    """To the right and to the left: the left lead's channels, and then any others that carry the
    same flux, and none together with those."""
    opened = lead.incoming, lead.outgoing[:, : lead.channels]
    both = np.hstack(opened if not is_real else (lead.incoming.real, lead.incoming.imag))
    rest = la.qr(np.vstack(np.vsplit(both, 2)[::-1]) * np.repeat([-1, 1], len(both) // 2)[:, None])
    others = rest[0][:, both.shape[1] :]
    fluxes, vectors = np.linalg.eigh(wronskian(others, others) / 2j)
    unit = abs(wronskian(opened[0], opened[0])[0, 0]) / 2
    leftward, rightward = np.hsplit(others @ vectors * np.sqrt(unit / abs(fluxes)), 2)
    leftward = rightward.conj() if is_real else leftward
    return np.hstack([opened[0], rightward]), np.hstack([opened[1], leftward])
