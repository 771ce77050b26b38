"""What every disorder term says: its keys, and what it does to the sites of one wire.

A term gives the sites energies, or changes the atoms, or both. It can do that for any stretch of
the wire without the rest, so memory stays bounded, and a longer wire continues a shorter one.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from ensemble.core.blocks import ABSENT, Array, Potential
from ensemble.core.tables import Table
from ensemble.disorder.hosts import REMOVED, Hosts
from ensemble.disorder.sites import Fates, Role, Sites, SiteTable
from ensemble.disorder.stream import Stream

__all__ = ["Sites", "Term", "energies_of"]


class Term(Table):
    continues: ClassVar = True  # whether a longer wire begins with the shorter one's energies
    is_local: ClassVar = False  # whether each site's value is independent, and drawn alike

    is_smooth: ClassVar = False  # whether its energies may stand for an electrostatic potential

    kind: str

    def potential(self, sites: Sites, stream: Stream) -> Potential | None:
        """The stream is this term's own, for this realization."""
        return None

    def fates(self, sites: Sites, stream: Stream) -> Fates | None:
        return None

    @property
    def changes_atoms(self) -> bool:
        """Whether it has `fates`."""
        return False

    def treats_alike(self, table: SiteTable) -> bool:
        """Whether a term that `is_local` is so for the very sites of this wire."""
        return not table.rows.roles.any()

    def added_atoms(self, hosts: Hosts) -> dict[int, Array]:
        """By element, the hosts of a unit that it may replace. For H, those that may be cut."""
        return {}

    def reach(self, hosts: Hosts) -> int:
        """The layers to each side that one of its sources, such as an impurity, acts on.

        The sources of a wire that ends at L lie between the reach and L + reach. So the wire's
        first L layers are those of any longer one, and its cap is twice the reach.
        """
        return 0

    def fingerprints(self, sample: Callable[[], Array]) -> dict[str, str]:
        """Digests of what its keys do not say. `sample` gives its energies in the first wires."""
        return {}


def energies_of(terms: Sequence[tuple[Term, Stream]], sites: Sites) -> Potential:
    """Energies add up. Of two elements for a host the later wins, and a removal over both."""
    potentials = [own for term, stream in terms if (own := term.potential(sites, stream))]
    changes = [own for term, stream in terms if (own := term.fates(sites, stream))]
    has_choices = changes or (sites.table.rows.roles >= Role.SUBSTITUTE).any()

    def fates(first: int, count: int) -> Array:
        found = np.zeros(count, np.uint8)
        for change in changes:
            new = change(first, count)
            found = np.where((new > 0) & ((found < REMOVED) | (new > found)), new, found)
        return found

    def energies(first: int, count: int) -> Array:
        if not count:
            return np.zeros(0)
        found, *others = [own(first, count) for own in potentials] or [np.zeros(count)]
        found = sum(others, found)
        if has_choices:
            return np.where(sites.window(first, count).are_present(fates), found, ABSENT)
        return found

    return energies
