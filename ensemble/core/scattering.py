"""What a solver gives back: ln T, and on request the transmission matrix t."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.blocks import Array

Amplitudes = tuple[Array, float]  # t = matrix × exp(log size), so that nothing underflows

RESOLUTION = 1e-10  # of the largest amplitude, for a method that does not keep the small ones


class Fallback(IntEnum):
    """What one realization needed beyond the energy's method."""

    NONE = 0
    REAL_SPACE = 1
    PIVOTED = 2
    ENERGY_OFFSET = 3


@dataclass(eq=False)
class Scattering:
    """Arrays have the axes (realization, length), and for a junction (target, source) after them.

    Each method has its own basis of the channels, so only the singular values of t have a meaning.
    """

    log_transmission: Array  # NaN until it is solved
    amplitudes: Array | None  # two more axes: t at any scale, padded with zeros
    channels: Array  # the rank that t can have, for each pair of leads
    fallback: Array  # for each realization
    log_sizes: Array | None = (
        None  # of the singular values of `amplitudes`; NaN if not known better
    )
    density: Array | None = None  # of a single device: -Im G_ii / π for each of its orbitals
    resolution: float = RESOLUTION

    def put(
        self, index: tuple[Any, ...], found: tuple[Array, Any], log_sizes: Any = np.nan
    ) -> None:
        """`found` are Amplitudes, with one more axis in front if `index` has a slice."""
        matrix, log_size = found
        with np.errstate(divide="ignore"):
            size = np.linalg.norm(matrix, axis=(-2, -1))
            self.log_transmission[index] = 2 * (np.log(size) + log_size)
        if self.amplitudes is not None and self.log_sizes is not None:
            self.log_sizes[index] = log_sizes
            self.amplitudes[index][..., : matrix.shape[-2], : matrix.shape[-1]] = matrix

    @property
    def unsolved(self) -> Array:
        """The indices of the realizations that still hold a NaN."""
        values = self.log_transmission
        return np.flatnonzero(np.isnan(values.reshape(len(values), -1)).any(axis=1))

    @cached_property
    def log_eigenvalues(self) -> Array:
        """ln Tₙ of t† t, falling along the last axis.

        -inf for one that is lost in rounding, and NaN for a channel that is not open.
        """
        assert self.amplitudes is not None and self.log_sizes is not None
        logs, is_plain = self.log_sizes.copy(), np.isnan(self.log_sizes).any(axis=-1)
        sizes = np.linalg.svd(self.amplitudes[is_plain], compute_uv=False)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs[is_plain] = np.log(np.where(sizes > self.resolution * sizes[:, :1], sizes, 0))
            shares = 2 * logs - np.logaddexp.reduce(2 * logs, axis=-1, keepdims=True)
        logs = np.minimum(np.fmax(shares, -np.inf) + self.log_transmission[..., None], 0.0)
        return np.where(np.arange(logs.shape[-1]) < self.channels[..., None], logs, np.nan)
