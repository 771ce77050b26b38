"""K matrices with other origins for the open channels' standing waves. That moves their poles."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dgemm

from ensemble.core.blocks import Array, largest
from ensemble.transport.algebra import solve_each
from ensemble.transport.contacts import standing_phases

_GAUGES = 6
_LARGEST_OPEN = 30.0  # an entry of K


def open_columns(size: int, channels: int) -> Array:
    """Of a K matrix with so many rows."""
    return np.r_[:channels, size // 2 : size // 2 + channels]


def open_part(k: Array, channels: int) -> Array:
    opened = open_columns(len(k), channels)
    return k[opened[:, None], opened]


def mix_channels(k: Array, mixing: Array) -> None:
    """In place. On both sides the open channels' out - i in becomes `mixing` times that."""
    cos, sin, opened = mixing.real, mixing.imag, open_columns(len(k), len(mixing) // 2)
    assert k.flags.c_contiguous  # or BLAS would work on a copy
    rows = k[opened]
    inside = rows[:, opened]
    solved = solve_each((cos - sin @ inside).T[None], np.hstack([rows, sin.T])[None])[0]
    mixed = solved[:, : len(k)]
    dgemm(1.0, sin @ rows, mixed, 1.0, k.T, trans_a=True, overwrite_c=True)
    inside = cos @ mixed[:, opened].T + solved[:, len(k) :].T
    k[opened], k[:, opened] = mixed, mixed.T
    k[opened[:, None], opened] = (inside + inside.T) / 2


def shifted(k: Array, phases: Array) -> Array:
    """K in the basis `basis.shifted(phases)`."""
    if phases.any():
        mix_channels(k := k.copy(), np.diag(np.exp(1j * np.r_[phases, -phases])))
    return k


def calm_shift(matrices: Sequence[Array], channels: int, first_gauge: int = 0) -> Array:
    """The first gauge that keeps the open channels' K small, or else the best."""
    opened, best, least = [open_part(k, channels) for k in matrices], 0, np.inf
    for gauge in range(first_gauge, first_gauge + _GAUGES):
        phases = standing_phases(channels, gauge)
        if (size := largest(np.array([shifted(k, phases) for k in opened]))) < least:
            best, least = gauge, size
        if least <= _LARGEST_OPEN:
            break
    return standing_phases(channels, best)
