"""The contract that every method meets. An *engine* carries some wires along, at one energy:

    states = start(count, left contact, wanted)
    stops = advance(states, stretch)        select(states, parents)
    amplitudes = close(stops, right contact)

`advance` covers many wires and many defects, so that the inner loops stay compiled. It gives the
wires as they were at the stretch's stops, and closing those leaves the states as they are.

An engine that cannot be set up raises Breakdown. One that cannot trust a number says so, and goes
on. What then happens is its caller's choice: see solver.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble.core.blocks import Array
from ensemble.core.draws import Stretch
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.contacts import Contact
from ensemble.transport.wire import OpenWire, Waves

STOP_BYTES = 1 << 23  # of the stops in one stretch


class Needs(NamedTuple):
    """What a calculation asks of an engine."""

    on_sites: bool = False  # disorder on every site
    only_shifts: bool = False  # and that does no more than shift each site by itself
    touching: bool = False  # defects that touch
    mostly_touching: bool = False
    one_orbital: bool = False  # in each layer
    other_leads: bool = False
    closed_arm: bool = False  # of a junction, with no open channel
    selects: bool = False
    determinant: bool = False
    sections: bool = False  # parts of a wire by themselves
    removes: bool = False  # sites may be missing
    amplitudes: bool = False
    narrow: bool = False  # few orbitals in a layer


@dataclass
class States:
    """Wire i is in the state saved[parents[i]]. So choosing among wires copies nothing."""

    work: Any  # the engine's
    saved: Array
    parents: Array
    _spare: Array | None = None

    def renewed(self, stretch: Stretch) -> tuple[Array, Array, Array]:
        """The saved states, the parents, and room for the new ones unless the wires end."""
        count = 0 if stretch.is_last else len(self.parents)
        old, parents, new = self.saved, self.parents, self._spare
        if new is None or len(new) != count:
            new = np.empty((count, *old.shape[1:]), old.dtype)
        self.saved, self.parents = new, np.arange(count)
        self._spare = old if len(old) > 1 else None  # one alone may be what all wires start from
        return old, parents, new


class Engine(ABC):
    leads_from_rda = False
    takes_contacts = True  # other than the ideal leads. If not, its cutter does.
    defect_eigenvalues: Array | None = None  # of each scatterer alone, if it knows them anyway
    deferred_seconds = 0.0  # of the set-up that waits until wires need it, as far as it can tell
    most_magnification = np.inf  # of its errors, by what is joined to its wires

    def __init__(self, wire: OpenWire, tolerance: float, asked: str = "auto") -> None:
        self.wire, self.tolerance, self.contacts = wire, tolerance, wire.contacts
        self._beginnings: dict[tuple[Contact, Wanted], tuple[Any, Array]] = {}

    @classmethod
    def obstacle(cls, needs: Needs) -> str | None:
        """Why it cannot serve, as the end of a sentence that begins with its name."""
        return None

    def start(self, count: int, left: Contact, wanted: Wanted) -> States:
        if (left, wanted) not in self._beginnings:
            self._beginnings[left, wanted] = self._begin(left, wanted)
        return States(*self._beginnings[left, wanted], np.zeros(count, np.int64))

    @abstractmethod
    def _begin(self, left: Contact, wanted: Wanted) -> tuple[Any, Array]:
        """What `advance` works with, and the one state that all wires start from."""

    @abstractmethod
    def advance(self, states: States, stretch: Stretch) -> Any: ...

    def select(self, states: States, parents: Array) -> None:
        """Wire i becomes a copy of wire parents[i]."""
        states.parents = states.parents[parents]

    @abstractmethod
    def close(self, stops: Any, right: Contact) -> Amplitudes: ...

    def waves(self, stretch: Stretch, eigenchannel: int | None) -> Iterator[Waves]:
        """From the right to the left, in one wire without disorder on its sites."""
        raise Breakdown("it gives no waves")

    def most_stops(self, left: Contact, wanted: Wanted) -> int:
        """That one stretch should have."""
        return 1 + STOP_BYTES // (32 * (len(self.wire.a0) + 2 * left.channels) ** 2 + 200)

    def stricter(self) -> "Engine | None":
        """The same method with more care, for the wires that this one does not trust."""
        return None

    def on(self, wire: OpenWire) -> "Engine":
        """The same method, as strict, for another wire."""
        return type(self)(wire, self.tolerance)

    def ports(self, count: int | None = None) -> Contact:
        """A left contact whose channels are all waves, or the first so many of them."""
        return Contact.absorbing(len(self.wire.a0))

    def ports_across(self, layers: Array) -> Array:
        """How many of them matter behind so many ideal layers; or if -1, in an ideal wire."""
        return np.full(len(layers), len(self.wire.a0))
