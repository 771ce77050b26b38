"""The scattering matrices of a wire's sections, from any engine.

Each is [[r, t'], [t, r']], in waves whose first ones are the ideal wire's open channels.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ensemble.core.blocks import Array
from ensemble.core.draws import SITES_AT_ONCE, Change, Draws, Stretch
from ensemble.transport.algebra import Breakdown, solve_each
from ensemble.transport.amplitudes import Wanted
from ensemble.transport.contacts import LEFT, RIGHT, Contact
from ensemble.transport.dephasing.splitters import Inelastic, Layout
from ensemble.transport.engine import Engine
from ensemble.transport.modes import wronskian
from ensemble.transport.wire import Chain, OpenWire

ENTRIES_AT_ONCE = 1 << 20
# A row's columns: where its matrix starts, its waves on the left and on the right, and its role.
START, LEFT_WAVES, RIGHT_WAVES, ROLE = range(4)
# A role's bits. At a stop, a copy of the wire so far is taken on to the right contact.
FORKS, ENDS = 1, 2


class Sections(NamedTuple):
    """Some that follow each other. A splitter stands for the length between two centres."""

    entries: Array
    rows: Array
    centres: Array  # one that lies before the last counts as that
    centre_before: float


class Cutter:
    """It solves each section as a wire of its own, between contacts that take every wave."""

    def __init__(self, engine: Engine, inelastic: Inelastic) -> None:
        wire, self._spacing = engine.wire, inelastic.spacing
        self._engine, self._absent = engine, np.zeros(0, bool)
        is_there = np.ones(len(wire.a0), bool)
        if wire.on_sites and wire.on_sites.absent.any():
            self._engine, self._absent = engine.on(_with_every_site(wire)), wire.on_sites.absent
            is_there = ~self._absent[wire.on_sites.wire.lead.as_scatterer.orbital_sites]
        left, right = (_padded(wire.contacts[side], side, is_there) for side in (LEFT, RIGHT))
        is_real = wire.leads[LEFT].is_real
        rightward, leftward = _waves(_padded(wire.leads[LEFT], LEFT, is_there), is_real)
        self._ports = [
            Contact.of_waves(leftward, rightward, is_real),
            Contact.of_waves(rightward, leftward, is_real),
        ]
        first = _between(left, rightward, leftward)
        last = np.roll(_between(right, leftward, rightward), (-right.channels,) * 2, (0, 1))
        self._contacts, self._channels = (first, last), (left.channels, right.channels)

    def sections(self, draws: Draws, row: int, lengths: Array) -> Iterator[Sections]:
        """Raises Breakdown."""
        stops, size = draws.pieces[row], self._ports[LEFT].channels
        layout = Layout(draws.batch[row], self._engine.wire.wire.spans, stops[-1], self._spacing)
        cuts, before = layout.cuts, np.searchsorted(layout.cuts, stops, "right") - 1
        # Along the wire: the left contact, each section, and behind it the stops' last sections.
        order = np.argsort(np.r_[: len(cuts), before], kind="stable")
        lows, highs = np.r_[0, cuts[:-1], cuts[before]][order], np.r_[cuts, stops][order]
        stop, centres = order - len(cuts), layout.centres(lows, highs)
        sites = (highs - lows + draws.cap_layers) * draws.layer_sites if draws.sites else 0
        shares = np.cumsum(4 * size**2 / ENTRIES_AT_ONCE + sites / SITES_AT_ONCE + 0 * lows)
        changes, last_centre = draws.sites and draws.sites(row), 0.0
        for part in np.split(np.arange(len(order)), np.flatnonzero(np.diff(shares // 1)) + 1):
            matrices = np.empty((len(part), 2 * size, 2 * size), complex)
            is_end = stop[part] >= 0
            for mask, ends in ((is_end, True), (~is_end & (part > 0), False)):
                if len(some := part[mask]):
                    stretch = draws.sections(row, changes, lows[some], highs[some], ends)
                    matrices[mask] = self._solved(stretch)
            ends_at = lengths[stop[part][is_end]]
            yield self._listed(matrices, part == 0, is_end, centres[part], ends_at, last_centre)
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

    def _listed(
        self,
        matrices: Array,
        is_first: Array,
        is_end: Array,
        centres: Array,
        lengths: Array,
        centre_before: float,
    ) -> Sections:
        """With the contacts."""
        (first, last), size = self._contacts, matrices.shape[1] // 2
        rows = np.full((len(matrices), 4), size)
        rows[:, START], rows[:, ROLE] = np.arange(len(rows)) * 4 * size**2, FORKS * is_end
        rows[is_first, :RIGHT_WAVES] = matrices.size, self._channels[LEFT]
        behind = np.flatnonzero(is_end) + 1
        ending = matrices.size + first.size, size, self._channels[RIGHT], ENDS
        return Sections(
            np.concatenate([matrices.ravel(), first.ravel(), last.ravel()]),
            np.insert(rows, behind, ending, axis=0),
            np.insert(centres, behind, lengths),
            centre_before,
        )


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


def _between(contact: Contact, away: Array, towards: Array) -> Array:
    """The scattering matrix between its channels and these waves, which go away and towards it."""
    given = np.hstack([-contact.incoming, towards])
    own, sent = np.vsplit(solve_each(np.hstack([contact.outgoing, -away])[None], given[None])[0], 2)
    leaving = contact.readout @ own
    leaving[:, : contact.channels] += contact.direct
    return np.vstack([leaving, sent])
