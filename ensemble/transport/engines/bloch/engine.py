"""The Bloch engine at one energy: set up once, then run for any number of wires."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np

from ensemble.core.blocks import Array, Wire
from ensemble.core.draws import IDEAL, Batch, Realization, Stretch
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.closing import closed
from ensemble.transport.contacts import LEFT, RIGHT, Contact, standing_phases
from ensemble.transport.engine import Engine, Needs, States
from ensemble.transport.engines.bloch import defects, state
from ensemble.transport.engines.bloch.basis import Basis, doubled, embedded, extracted, real_basis
from ensemble.transport.engines.bloch.closing import Stops
from ensemble.transport.engines.bloch.gaps import modes_across
from ensemble.transport.engines.bloch.pairs import Pairs
from ensemble.transport.engines.bloch.prepared import Prepared, cluster, prepared
from ensemble.transport.engines.bloch.sweep import Bench, Pieces, SplitDefects, sweep
from ensemble.transport.ledger import LOG_OUT, POWER, Ledger
from ensemble.transport.modes import Modes, lead_modes, wronskian
from ensemble.transport.wire import Chain, OpenWire

_FINER = 1e-3  # times the tolerance, for a wire that magnifies errors
_NO_PAIRS = SplitDefects.none()
_FINEST = 1e-18  # a tolerance below rounding


def real_form(wire: OpenWire) -> tuple[Wire, list[Modes]]:
    if not wire.channels:
        raise Breakdown("no channel is open")
    if not wire.wire.is_complex:
        return wire.wire, wire.modes
    return doubled(wire.wire), lead_modes(doubled(wire.wire).lead, wire.energy, wire.scale)


class Bloch(Engine):
    """Raises Breakdown where the basis or a defect's K matrix cannot be trusted."""

    takes_contacts = False

    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        real, modes = real_form(wire)
        basis = real_basis(modes)
        basis = basis.shifted(standing_phases(basis.channels, 1))
        matrices = defects.k_matrices(real, wire.energy, wire.scale, basis)
        self.untruncated = basis, matrices
        self._use(wire, real, self._prepared(wire, real, tolerance), tolerance)
        self._pairs = Pairs(self.prepared, real)
        self._finer = [(max(_FINER * tolerance, _FINEST), 0), (_FINEST, 7)]

    def _prepared(self, wire: OpenWire, real: Wire, tolerance: float, gauge: int = 0) -> Prepared:
        any_wave = bool(real.touching) or wire.is_arm
        return prepared(*self.untruncated, real, tolerance, any_wave, gauge, bool(wire.faces))

    def _use(self, wire: OpenWire, real: Wire, ready: Prepared, tolerance: float) -> None:
        Engine.__init__(self, wire, tolerance)
        self._real, self.prepared, self._copies = real, ready, real.lead.size // len(wire.a0)
        self._pairs, self._finer, self._ports, self._bases = None, [], {}, {}  # type: ignore[assignment, var-annotated]
        self._gauge = np.zeros(ready.gaps.channels)  # the K matrices' phases, beyond the basis's
        self.most_magnification = ready.gaps.sensitivity_limit
        if ready.eigenvalues is not None:
            self.defect_eigenvalues = ready.eigenvalues[:, :: self._copies]

    @classmethod
    def obstacle(cls, needs: Needs) -> str | None:
        if needs.on_sites:
            return "needs ideal layers, and there is disorder on every site"
        if needs.closed_arm:
            return "needs an open channel in each arm"
        is_estimate = needs.selects or needs.determinant
        if needs.other_leads and (is_estimate or needs.amplitudes):
            return "gives no more than each wire's T with contacts"
        if needs.touching and (is_estimate or needs.sections or needs.other_leads):
            return "takes defects that touch in plain wires only"
        return None

    @property
    def deferred_seconds(self) -> float:  # type: ignore[override]
        return self._pairs.seconds_for_all if self._pairs else 0.0

    def stricter(self) -> "Bloch | None":
        """The last one drops nothing that a double can hold, and has its poles elsewhere."""
        if not self._finer:
            return None
        ((tolerance, gauge), *later), other = self._finer, copy(self)
        ready = self._prepared(self.wire, self._real, tolerance, gauge)
        other._use(self.wire, self._real, ready, tolerance)
        other._finer = later
        return other

    @property
    def basis(self) -> Basis:
        return self.prepared.basis

    def ports(self, count: int | None = None) -> Contact:
        if count not in self._ports:
            rightward, leftward = map(self._undoubled, self.basis.waves, self.own_channels[::-1])
            self._ports[count] = Contact.of_waves(leftward, rightward[:, :count])
        return self._ports[count]

    def _undoubled(self, waves: Array, own: Array) -> Array:
        """An open channel belongs to A or to A*, and partners belong to both."""
        if self._copies == 1:
            return waves
        return extracted(waves[:, np.r_[own, self.basis.channels : len(waves.T) : 2]])

    @property
    def own_channels(self) -> Array:
        """The open modes that are the wire's, and not its conjugate's: leftward, and rightward."""
        opened = [waves[:, : self.basis.channels] for waves in self.basis.waves[::-1]]
        if self._copies == 1:
            return np.tile(np.arange(self.basis.channels), (2, 1))
        sizes = [[np.linalg.norm(part, axis=0) for part in (extracted(x), x)] for x in opened]
        return np.array([np.flatnonzero(own > 0.5 * whole) for own, whole in sizes])

    def ports_across(self, layers: Array) -> Array:
        gaps = self.prepared.gaps
        counts = [
            modes_across(gaps, m + 1)[1] if m >= 0 else gaps.channels for m in layers.tolist()
        ]
        return np.array(counts) // self._copies

    def most_stops(self, left: Contact, wanted: Wanted) -> int:
        return 1 << 20 if not wanted.amplitudes else max(128, (1 << 18) // left.channels**2)

    def _begin(self, left: Contact, wanted: Wanted) -> tuple[Any, Array]:
        ports, p = left.channels * self._copies, self.prepared.gaps.channels
        modes = len(self.prepared.gaps.reach)
        work, storage = state.workspace(modes, ports, p, ports * wanted.eigenvalues)
        return (Bench.around(work, storage), storage, left, wanted), work.row[None].copy()

    def advance(self, states: States, stretch: Stretch) -> Any:
        """With the wire's own lead as the right contact, ln T is known as soon as a stop is."""
        (bench, storage, _, wanted), count, ready = states.work, len(stretch.counts), self.prepared
        closings = count * (wanted.determinant > wanted.amplitudes)
        out = Stops(
            np.empty(count),
            np.empty(count),
            np.empty(count),
            np.empty((count * any(wanted), storage.ledger_size)),
            np.empty((count * wanted.amplitudes, *bench.work.aside.shape)),
            np.empty((closings, ready.gaps.channels**2 + 1), complex),
        )
        old, parents, new = states.renewed(stretch)
        paired = self._pairs.rows_for(stretch) if self._pairs else np.full(len(stretch.gaps), -1)
        split = self._pairs.split if self._pairs else _NO_PAIRS
        lone = ready.matrices, ready.factors, self._real.placements
        sweep(
            bench,
            Pieces(ready.gaps, *lone, ready.local, split, paired),
            stretch,
            (old, parents, new),
            out,
        )
        ends = stretch.stop_offsets[1:] - 1
        for index in np.flatnonzero(out.faults[ends] == state.BROKEN) if stretch.is_last else ():
            with suppress(Breakdown):
                merged, matrices, placements = self._merged(stretch, int(index))
                unpaired = np.full(len(merged.gaps), -1)
                clusters = matrices, np.ones(len(matrices)), placements
                pieces = Pieces(ready.gaps, *clusters, ready.local, split, unpaired)
                starts = old, np.full(len(merged.before), parents[index]), new
                part = Stops(*(x[stretch.stop_offsets[index] :] for x in out))
                sweep(bench, pieces, merged, starts, part)
        return out, states.work

    def _clusters(
        self, drawn: Realization, counts: Array
    ) -> Iterator[tuple[Array | None, int, int, bool]]:
        """Defects that touch form one scatterer, decimated in real space. For each: K unless it is
        a lone defect, its first defect, the one after its last, and whether it is whole.

        Where T is wanted inside a cluster, the part up to there comes first.
        """
        chain, scale, kinds = Chain(self._real, self.wire.energy), self.wire.scale, drawn.placements
        for first, stop in pairwise([0, *np.flatnonzero(drawn.gaps[1:]) + 1, len(kinds)]):
            relation = None
            for j in range(first, stop) if stop - first > 1 else ():
                links = chain.links(kinds[j - 1] if j > first else IDEAL, kinds[j])
                relation = defects.extend(relation, links, scale)
                if j + 1 == stop or j + 1 in counts:
                    k = cluster(defects.close(relation, chain, kinds[j], scale), self.basis)
                    yield k, first, j + 1, j + 1 == stop
            if relation is None:
                yield None, first, stop, True

    def _merged(self, stretch: Stretch, index: int) -> tuple[Stretch, Array, Array]:
        """One wire with its clusters as defects. It is begun again for each stop inside one."""
        stops = slice(*stretch.stop_offsets[index : index + 2])
        counts, defects = stretch.counts[stops], slice(stretch.offsets[index], None)
        drawn = Realization(
            stretch.placements[defects][: counts[-1]], stretch.gaps[defects][: counts[-1]]
        )
        matrices, placements = list(self.prepared.matrices), self._real.placements.tolist()
        whole, wires, offsets, passed = list[Any](), [], [0], np.zeros(counts[-1] + 1, np.int64)
        for k, first, stop, is_whole in self._clusters(drawn, counts):
            defect = drawn.placements[first] if k is None else len(placements), drawn.gaps[first]
            if k is not None:
                placements.append((len(matrices), 0))
                matrices.append(k)
            passed[stop] = len(whole) + 1
            if not is_whole or stop == counts[-1]:
                wires.append(Realization(*np.transpose([*whole, defect])))
                offsets.append(int(np.searchsorted(counts, stop, "right")))
            if is_whole:
                whole.append(defect)
        batch, before = Batch.of(*wires), np.full(len(wires), IDEAL)
        ends = passed[counts], stretch.trailing[stops], np.array(offsets)
        merged = Stretch(before, batch.placements, batch.gaps, batch.offsets, *ends)
        return merged, np.array(matrices), np.array(placements)

    def close(self, stops: Any, right: Contact) -> Amplitudes:
        (out, (_, storage, left, wanted)), copies = stops, self._copies
        own, p = np.log(out.sizes * (4 / copies)) + 2 * out.log_sigmas, self.prepared.gaps.channels
        amplitudes = Amplitudes(own, out.faults)
        if wanted.amplitudes:
            amplitudes = self._scattering(
                storage.ledgers(out.ledgers), out.states, (left, right), wanted
            )
        elif wanted.determinant:
            ledger, t = storage.ledgers(out.ledgers), out.closings[:, :-1].reshape(-1, p, p)
            amplitudes = amplitudes._replace(
                back=2 / copies**0.5 * t,
                log_back=ledger.numbers[:, LOG_OUT],
                determinant=ledger.determinant[:, 0] * out.closings[:, -1],
                power=ledger.numbers[:, POWER],
            )
        if wanted.determinant and copies > 1:
            amplitudes = amplitudes._replace(
                determinant=np.sqrt(amplitudes.determinant), power=amplitudes.power / 2
            )
        # The kernel's own, where it has one: so ln T is the same with and without observables.
        logs = amplitudes.log_transmission - np.log(copies) if left.channels * copies > p else own
        logs[out.faults == state.BROKEN] = np.nan
        return amplitudes._replace(log_transmission=logs, is_trusted=out.faults == 0)

    def _scattering(
        self, ledger: Ledger, states: Array, contacts: tuple[Contact, Contact], wanted: Wanted
    ) -> Amplitudes:
        """Here c is b, and a state is (a, b)."""
        gaps = self.prepared.gaps
        numbers = ledger.numbers
        ports, p = (ledger.q.shape[1], states.shape[2])
        tau, graded, r = states[:, :ports], states[:, ports + 1 : -p], states[:, -p:]
        waves = np.zeros((len(states), len(states[0]) + p - 1, ports + p))
        waves[:, :p, :ports] = tau.mT
        waves[..., ports:] = np.concatenate([r, np.eye(p) + 0 * r, tau, graded], axis=1)
        leaving = np.vstack([np.eye(p), 1j * np.eye(p)])
        amplitudes = closed(ledger, waves, Contact.of_waves(leaving, leaving.conj()), wanted, p)
        if amplitudes.log_sizes is not None:  # a doubled wire has each singular value twice
            amplitudes = amplitudes._replace(log_sizes=amplitudes.log_sizes[:, :: self._copies])
        # The phases of the ideal layers before the first defect, and behind the last.
        has_none = numbers[:, [state.FIRST_STEPS]] < 0
        steps = numbers[:, [state.FIRST_STEPS, state.STEPS]] + has_none
        frames, bases = numbers[:, [state.FIRST_FRAME, state.FRAME]], []
        for side, contact in enumerate(contacts):
            into, out = self._coordinates(contact, side)
            turns = np.ones((len(states), len(into)), complex)
            turns[:, :p] = gaps.turns[frames[:, side].astype(int), :p]
            for wave_numbers in gaps.log_factors[:, :p].imag:
                turns[:, :p] *= np.exp(1j * np.outer(steps[:, side], wave_numbers))
            bases.append((turns[..., None] * into, out * turns[:, None]))
        return amplitudes.in_basis(bases[LEFT], bases[RIGHT])

    def _coordinates(self, contact: Contact, side: int) -> tuple[Array, Array]:
        """From a contact's incoming waves to the engine's, and from its outgoing ones back."""
        if contact not in self._bases:
            count, waves = contact.channels, self.basis.shifted(self._gauge).waves
            columns = np.hstack(waves if side == LEFT else waves[::-1])
            states = np.hstack([contact.incoming, contact.outgoing[:, :count]])
            states = embedded(states) if self._copies > 1 else states
            # The basis may lack fast modes, but those have no Wronskian with the others.
            weights = np.linalg.solve(wronskian(columns, columns), wronskian(columns, states))
            into, out = (half[: count * self._copies] for half in np.vsplit(weights, 2))
            self._bases[contact] = into[:, :count], np.linalg.pinv(out[:, count:])
        return self._bases[contact]
