"""Random couplings: those between two atoms are multiplied by 1 + u, in H and in S.

If H alone changed, the result would depend on the zero of the energy.
"""

from typing import Annotated, ClassVar

from pydantic import Field

from ensemble.core.blocks import Array
from ensemble.core.settings import Number
from ensemble.disorder.sites import SiteTable
from ensemble.disorder.stream import Stream
from ensemble.disorder.terms.base import Couplings, Sites, Term


class Hopping(Term):
    is_local: ClassVar = True

    width: Annotated[Number, Field(ge=0, le=2)]  # u is uniform in ±width / 2

    def treats_alike(self, table: SiteTable) -> bool:
        return True

    def couplings(self, sites: Sites, stream: Stream) -> Couplings:
        def changes(earlier: Array, later: Array) -> tuple[Array, Array]:
            u = self.width * (stream.of_pairs(earlier, later) - 0.5)
            return u, u

        return changes
