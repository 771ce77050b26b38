"""What a splitter does, and where the splitters of a wire stand. Lengths are in layers."""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.core.draws import Realization


class Inelastic(NamedTuple):
    dephasing_rate: float  # 1 / L_φ
    backscattering_rate: float  # 1 / ℓ
    spacing: int = 0  # of the splitters, with disorder on every site

    @property
    def coherence_length(self) -> float:
        return 1 / (self.dephasing_rate + self.backscattering_rate)


@compiled
def splitter(inelastic: Inelastic, length: float) -> tuple[float, float, float]:
    """The shares of the intensity that stay coherent and that do not, η and 1 - η; and the share of
    what one reservoir takes that the other one gives back.

    With those, an ideal stretch transmits 1 / (1 + g/ℓ). No share below 1 does that if η passes
    1 / (1 + 2g/ℓ), so it is held there: phonons that backscatter also scatter forwards.
    """
    x = length * inelastic.backscattering_rate
    exponent = max(x + length * inelastic.dephasing_rate, np.log1p(2 * x))
    kept, lost, reflected = np.exp(-exponent), -np.expm1(-exponent), x / (1 + x)
    turned = lost * reflected
    return kept, lost, turned / max(lost - 2 * kept * reflected, turned, 1e-300)


class Layout:
    """One wire's sections, as ranges of its pieces. Each ends with an ideal layer.

    A splitter follows the first ideal layer behind each defect, and with a `spacing` also every
    ideal layer that ends at a multiple of that.
    """

    def __init__(self, defects: Realization, spans: Array, pieces: int, spacing: int) -> None:
        self._spacing = spacing
        self._end_pieces = np.append(0, np.cumsum(defects.gaps + 1))
        self._ends = np.append(0, defects.ends(spans))
        self._starts = np.append(self._ends[:-1] + defects.gaps, 1 << 62)
        cuts = self._end_pieces[1:][np.append(defects.gaps, 1)[1:] > 0] + 1
        if spacing:
            marks = np.arange(spacing, self._layer_of(pieces) + 1, spacing)
            passed = np.searchsorted(self._ends, marks) - 1
            marked = self._end_pieces[passed] + marks - self._ends[passed]
            cuts = np.union1d(cuts, marked[marks <= self._starts[passed]])
        self.cuts = np.append(0, cuts[cuts <= pieces])

    def _passed(self, pieces: Array | int) -> Array:
        return np.searchsorted(self._end_pieces, pieces, "right") - 1

    def _layer_of(self, pieces: Array | int) -> Array:
        passed = self._passed(pieces)
        return self._ends[passed] + pieces - self._end_pieces[passed]

    def centres(self, lows: Array, highs: Array) -> Array:
        """Of the disorder within these ranges; 0 for one that holds none."""
        if self._spacing:
            return (self._layer_of(lows) + self._layer_of(highs)) / 2 * (highs > lows)
        first, last = self._passed(lows), self._passed(highs)
        return (self._starts[first] + self._ends[last]) / 2 * (last > first)
