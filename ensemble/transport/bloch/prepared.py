"""All that the kernel reads: the scatterers' K matrices, and how the modes cross a gap."""

import numpy as np

from ensemble.core.blocks import Array, largest
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch import defects
from ensemble.transport.bloch.basis import Basis
from ensemble.transport.bloch.gaps import Gaps
from ensemble.transport.bloch.truncation import truncate

_GAUGES = 6
_LARGEST_OPEN, _LARGEST_CLOSED = 30.0, 1e8  # entries of K
_LEAST_TRANSMISSION = 1e-12  # K is accurate to about 1e-15 absolutely, not relatively
_SENSITIVITY = (2e3, 5e7)  # that a step may have: at the default tolerance, and with no truncation


def phases(channels: int, gauge: int) -> Array:
    """Multiples of the golden angle, which never land on the poles that symmetry causes."""
    return gauge * np.pi * (3 - np.sqrt(5)) * np.sqrt(np.arange(1, channels + 1))


class Prepared:
    """In a gauge where no K is near a pole, with the modes ordered by their reach."""

    def __init__(
        self,
        basis: Basis,
        matrices: list[Array],
        tolerance: float,
        clusters: bool = False,
        first_gauge: int = 0,
    ) -> None:
        n, p = len(basis.factors), basis.channels
        shift = _calm_shift(matrices, p, first_gauge)
        basis = basis.shifted(shift)
        matrices = [defects.shifted(k, shift) for k in matrices]
        self.eigenvalues = np.reshape(
            [_checked(k, p, _LEAST_TRANSMISSION) for k in matrices], (-1, p)
        )
        weakest = self.eigenvalues[:, 0].min(initial=1.0)
        # A cluster may excite modes that none of its members does.
        judged = [*matrices, np.ones((2 * n, 2 * n))] if clusters else matrices
        self.tolerance = tolerance * np.sqrt(weakest)
        cut = truncate(basis, judged, self.tolerance)
        self.strengths, self.reflections = cut.strengths, cut.reflections
        self.basis = basis.ordered(cut.order)
        both = np.r_[cut.order, cut.order + n]
        self.matrices = np.empty((len(matrices), 2 * n, 2 * n))
        for target, k in zip(self.matrices, matrices, strict=True):
            k[both].take(both, axis=1, out=target)
        factors = self.basis.factors
        self.gaps = Gaps(
            p,
            np.log(np.maximum(abs(factors), 1e-300)) + 1j * np.angle(factors),
            self.basis.angles,
            self.basis.partners,
            cut.reach,
            cut.bounce_reach,
            cut.dense_powers,
            float(np.clip(2e-7 / tolerance, *_SENSITIVITY)),
            np.zeros(n),
        )

    def cluster(self, equations: Array) -> Array:
        k = defects.k_matrix(equations, self.basis)
        _checked(k, self.basis.channels, np.sqrt(_LEAST_TRANSMISSION))
        return k


def _calm_shift(matrices: list[Array], channels: int, first_gauge: int) -> Array:
    """The first gauge that keeps the open channels' K small, or else the best."""
    shifts = [phases(channels, first_gauge + index) for index in range(_GAUGES)]
    opened = [defects.open_part(k, channels) for k in matrices]
    sizes = [max((largest(defects.shifted(k, s)) for k in opened), default=0.0) for s in shifts]
    return shifts[np.argmin(np.maximum(sizes, _LARGEST_OPEN))]


def _checked(k: Array, channels: int, least: float) -> Array:
    """Its transmission eigenvalues."""
    if not largest(k) < _LARGEST_CLOSED:
        raise Breakdown("a defect holds a bound state at this energy")
    eigenvalues = defects.eigenvalues(k, channels)
    if not eigenvalues[0] > least:
        raise Breakdown("a defect transmits almost nothing")
    return eigenvalues
