"""Independent on-site energies: uniform in ±width / 2, or normal with this standard deviation."""

from typing import Annotated, ClassVar, Literal

from ensemble.core.quantities import ELECTRONVOLT
from ensemble.core.settings import Folded, In
from ensemble.disorder.sites import SiteTable
from ensemble.disorder.stream import Stream
from ensemble.disorder.terms.base import Potential, Sites, Term

Width = Annotated[float, In(ELECTRONVOLT, 0, 1e6)]


class Anderson(Term):
    is_local: ClassVar = True

    width: Width
    distribution: Annotated[Literal["uniform", "normal"], Folded] = "uniform"

    def treats_alike(self, table: SiteTable) -> bool:
        return True

    def potential(self, sites: Sites, stream: Stream) -> Potential:
        if self.distribution == "normal":
            return lambda first, count: self.width * stream.normal(first, count)
        return lambda first, count: stream.uniform(first, count, self.width, -0.5)
