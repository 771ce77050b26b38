"""Independent on-site energies, uniform in ±width / 2."""

from typing import Annotated, ClassVar

from ensemble.core.blocks import Potential
from ensemble.core.quantities import ELECTRONVOLT
from ensemble.core.settings import In
from ensemble.disorder.stream import Stream
from ensemble.disorder.terms.base import Sites, Term

Width = Annotated[float, In(ELECTRONVOLT, 0, 1e6)]


class Anderson(Term):
    is_local: ClassVar = True

    width: Width

    def potential(self, sites: Sites, stream: Stream) -> Potential:
        return lambda first, count: stream.uniform(first, count, self.width, -0.5)
