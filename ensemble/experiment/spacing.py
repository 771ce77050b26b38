"""How far apart the splitters for dephasing may stand, with disorder on every site.

They stand for one between every two layers, so they must be close on the scale over which a
coherent wave dies out. That is the shortest of L, ξ and √(ℓ L), for the coherence length L.
"""

from collections.abc import Callable

import numpy as np

from ensemble.core.blocks import Array

PROBES = 4  # wires
_SHARE = 1 / 16  # of that scale
_WIDEST = 256  # layers


def spacing_for(
    coherence_length: float, channels: int, layers: float, logs_at: Callable[[Array], Array]
) -> int:
    """A power of two, in layers. `logs_at` gives ln T of the coherent probes, up to `layers`."""
    most = min(_WIDEST, _SHARE * coherence_length, layers / 2)
    if most < 2:
        return 1
    lengths = 2 ** np.arange(int(np.log2(most)) + 2)
    with np.errstate(all="ignore"):
        # What each spacing adds to the typical 1/T: about spacing / N ℓ.
        rises = np.diff(np.exp(-logs_at(lengths).mean(axis=0)))
    is_close = (rises < _SHARE) & (channels * rises * lengths[:-1] < _SHARE**2 * coherence_length)
    return int(lengths[max(0, int(np.append(is_close, False).argmin()) - 1)])
