"""RGF-FIS, the forward iteration scheme (Teichert et al. 2017, section 3.1).

    g_i = (A_i - C† g_{i-1} C)⁻¹        G_{i1} = -g_i C† G_{i-1,1}        T = ‖w_R† G_{N1} w_L‖²

Only G w_L is carried, at unit size and with its logarithm, so that nothing underflows.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from ensemble.core.blocks import Array, dagger, largest
from ensemble.core.scattering import Amplitudes
from ensemble.transport.algebra import Inverse, multiply
from ensemble.transport.chain import Link, Segment, after_segments
from ensemble.transport.leads import Terminal

GROWTH_LIMIT = 1e7


@dataclass(frozen=True, eq=False)
class Front:
    """The last block of the sweep, with all that lies to its left folded in."""

    green: Inverse  # g_i
    source: Array  # G_{i1} w_L = exp(log_size) g_i source
    log_size: float


def start(a0: Array, left: Terminal) -> Front:
    return Front(Inverse(a0 - left.self_energy), left.channels, 0.0)


def absorb(front: Front, link: Link) -> Front:
    propagator = front.green.after(dagger(link.coupling), GROWTH_LIMIT)
    green = Inverse(link.onsite - multiply(propagator, link.coupling))
    source = -multiply(propagator, front.source)
    size = largest(source)
    return Front(green, source / (size or 1.0), front.log_size + np.log(size) if size else -np.inf)


def absorb_all(front: Front, links: Iterable[Link]) -> Front:
    return reduce(absorb, links, front)


def amplitudes(front: Front, exit: Array, a0: Array, right: Terminal) -> Amplitudes:
    """The transmission matrix and its log size, with the right lead behind one ideal layer."""
    last = absorb(front, Link(exit, a0 - right.self_energy))
    return last.green.after(dagger(right.channels)) @ last.source, last.log_size


def sweep(
    segments: Iterable[Segment],
    wanted: Array,
    a0: Array,
    left: Terminal,
    right: Terminal,
    advance: Callable[[Front, Iterator[Link]], Front] = absorb_all,
) -> Iterator[Amplitudes]:
    close = partial(amplitudes, a0=a0, right=right)
    return after_segments(segments, wanted, start(a0, left), advance, close)
