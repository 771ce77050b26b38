"""The reference schemes as engines: one wire at a time, and one block at a time."""

from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import copy
from functools import partial, reduce
from typing import Any

import numpy as np

from ensemble.core.blocks import Array, Scatterer, Wire
from ensemble.core.draws import IDEAL, Change, Stretch
from ensemble.transport.algebra import Breakdown, Elimination
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.closing import closed
from ensemble.transport.contacts import LEFT, RIGHT, Contact
from ensemble.transport.engine import Engine, Needs, States
from ensemble.transport.ledger import Ledger
from ensemble.transport.reference import paper, pivoted
from ensemble.transport.reference.links import Changes, IdealRun, Linker, between_stops
from ensemble.transport.wire import Chain, OpenWire, Waves


class Reference(Engine):
    skips_ideal_layers = False
    ideal_run: IdealRun | None = None

    @classmethod
    def obstacle(cls, needs: Needs) -> str | None:
        if needs.selects or needs.determinant:
            return "is a reference, which solves whole wires at one energy"
        if needs.sections and needs.removes:
            return "cannot cut a wire where atoms are missing"
        return "needs ideal layers" if cls.skips_ideal_layers and needs.on_sites else None

    @abstractmethod
    def _start(self, left: Contact, wanted: Wanted) -> Any: ...

    @abstractmethod
    def _through(self, front: Any, links: Iterable[Any]) -> Any: ...

    @abstractmethod
    def _solutions(self, front: Any) -> tuple[Ledger, Array]: ...

    def _begin(self, left: Contact, wanted: Wanted) -> tuple[Any, Array]:
        saved, front = np.empty(1, object), self._start(left, wanted)
        saved[0] = front, Linker(self.wire, self.ideal_run)
        ledger, waves = self._solutions(front)
        return (wanted, (ledger, np.nan * waves)), saved

    def advance(self, states: States, stretch: Stretch) -> Any:
        (old, parents, new), (wanted, failure), stops = (
            states.renewed(stretch),
            states.work,
            list[Any](),
        )
        changes, endings = Changes(stretch.change), Changes(stretch.endings)
        for index, (front, linker) in enumerate(old[parents]):
            linker = copy(linker)
            for runs in between_stops(stretch, index):
                front = self._attempt(front, linker.links(runs, changes))
                ending, more = copy(linker), int(stretch.beyond[len(stops) : len(stops) + 1].sum())
                runs = [(IDEAL, stretch.ending_layers + more)]
                last = self._attempt(front, ending.links(runs, endings))
                stops.append(failure)
                with suppress(Breakdown):
                    ledger, waves = self._solutions(last) if last else failure
                    numbers = np.full(2, -np.inf) if ending.is_cut else ledger.numbers
                    stops[-1] = ledger._replace(numbers=numbers), waves
            if len(new):
                new[index] = front, linker
        ledgers, waves = zip(*stops, strict=True)
        return Ledger(*map(np.array, zip(*ledgers, strict=True))), np.array(waves), wanted

    def _attempt(self, front: Any, links: Iterable[Any]) -> Any:
        """None once it has broken down."""
        with suppress(Breakdown, np.linalg.LinAlgError):
            if front:
                return self._through(front, links)
        if self.wire.on_sites:  # the next wire's disorder comes after this one's
            deque(links, 0)
        return None

    def close(self, stops: Any, right: Contact) -> Amplitudes:
        ledger, waves, wanted = stops
        return closed(ledger, waves, right, wanted)


class Fis(Reference):
    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        super().__init__(wire, tolerance)
        for contact in wire.contacts:
            contact.explicit(paper.POLE)

    def _start(self, left: Contact, wanted: Wanted) -> Any:
        return paper.start(left, self.wire.scale, wanted)

    def _through(self, front: Any, links: Iterable[Any]) -> Any:
        return reduce(paper.absorb, links, front)

    def _solutions(self, front: Any) -> tuple[Ledger, Array]:
        return front.ledger, paper.solutions(front, self.wire.scale)


class Rds(Fis):
    """It carries the first block's front, and all that is decimated behind it."""

    skips_ideal_layers = True

    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        super().__init__(wire, tolerance, asked)
        paper.Levels(wire.a0, wire.a1)[2]  # a singular cell shows at once

    def _start(self, left: Contact, wanted: Wanted) -> Any:
        return super()._start(left, wanted), None

    def _through(self, front: Any, links: Iterable[Any]) -> Any:
        return front[0], paper.decimated(front[1], links)

    def _solutions(self, front: Any) -> tuple[Ledger, Array]:
        return super()._solutions(front[1].behind(front[0]) if front[1] else front[0])


class DecimatedFis(Fis):
    skips_ideal_layers = True

    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        super().__init__(wire, tolerance, asked)
        (levels := paper.Levels(wire.a0, wire.a1))[2]  # a singular cell shows at once
        self.ideal_run = levels.run
        # As a fallback, it keeps the more exact leads.
        if "rda" in asked and wire.channels and not any(wire.wire.ends):
            with suppress(Breakdown):
                self.contacts, self.leads_from_rda = paper.contacts_by_rda(wire), True


class DecimatedRds(DecimatedFis, Rds):
    pass


class Pivoted(Reference):
    def _start(self, left: Contact, wanted: Wanted) -> Any:
        return pivoted.start(left, wanted)

    def _through(self, front: Any, links: Iterable[Any]) -> Any:
        return reduce(partial(pivoted.absorb, scale=self.wire.scale), links, front)

    def _solutions(self, front: Any) -> tuple[Ledger, Array]:
        return front.ledger, pivoted.solutions(front)

    def waves(self, stretch: Stretch, eigenchannel: int | None) -> Iterator[Waves]:
        (runs,), linker = between_stops(stretch, 0), Linker(self.wire, self.ideal_run)
        steps = list(linker.links([*runs, (IDEAL, 1)], Changes(Change())))
        return pivoted.waves(self.wire, steps, eigenchannel)


class ByModes(Pivoted):
    """For one device, whose defects all differ, so that a K matrix for each would not pay."""

    skips_ideal_layers = True

    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        super().__init__(wire, tolerance)
        self.ideal_run = pivoted.Propagator(wire).run


@np.errstate(divide="ignore")
def eigenvalues_alone(wire: OpenWire, scatterer: Scatterer) -> Array:
    """The transmission eigenvalues of one defect in the ideal wire."""
    # A chain of its own, so that the dense blocks of one scatterer are held at a time.
    chain = Chain(Wire(wire.wire.lead, (scatterer,)), wire.energy)
    front = pivoted.start(wire.leads[LEFT], Wanted())
    for link in (*chain.links(IDEAL, 0), *chain.links(0, IDEAL)):
        front = pivoted.absorb(front, link, wire.scale)
    right = wire.leads[RIGHT]
    waves = Elimination(front.equations @ right.outgoing).solution(front.equations @ right.incoming)
    t = front.seen @ (right.incoming - right.outgoing @ waves) * np.exp(front.ledger.numbers[0])
    return np.linalg.svd(t, compute_uv=False) ** 2
