"""What a splitter does. Lengths are in layers."""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled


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
