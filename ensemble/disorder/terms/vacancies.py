"""Atoms that are missing, each by itself with one probability. Nothing relaxes."""

from typing import Annotated, ClassVar

import numpy as np

from ensemble.core.quantities import SHARE
from ensemble.core.settings import In
from ensemble.disorder.hosts import REMOVED
from ensemble.disorder.sites import Fates
from ensemble.disorder.stream import Stream
from ensemble.disorder.terms.base import Sites, Term


class Vacancies(Term):
    is_local: ClassVar = True

    fraction: Annotated[float, In(SHARE, 0, 1)]

    @property
    def changes_atoms(self) -> bool:
        return True

    def fates(self, sites: Sites, stream: Stream) -> Fates:
        return lambda *hosts: (stream.uniform(*hosts) < self.fraction) * np.uint8(REMOVED)
