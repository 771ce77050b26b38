"""What every disorder term says: its keys, and what it does to the sites of one wire."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from ensemble.core.blocks import Array, Potential
from ensemble.core.tables import Table
from ensemble.disorder.stream import Stream


class Sites(NamedTuple):
    """Of one realization: its atoms that have orbitals, from the left."""

    positions: Callable[[], Array]  # (sites, 3) in Å, made when asked for


class Term(Table):
    continues: ClassVar = True  # whether a longer wire begins with the shorter one's energies
    is_local: ClassVar = False  # whether each site's value is independent, and drawn alike

    kind: str

    def potential(self, sites: Sites, stream: Stream) -> Potential:
        """The stream is this term's own, for this realization."""
        raise NotImplementedError

    def fingerprints(self, sample: Callable[[], Array]) -> dict[str, str]:
        """Digests of what its keys do not say. `sample` gives its energies in the first wires."""
        return {}
