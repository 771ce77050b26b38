"""What a solver gives back: ln T, and on request the matrices t and r."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.core.blocks import Array

# A store records a method by its index here, so add to the end only.
METHOD_NAMES = (
    "bloch",
    "rgf-rda",
    "rgf-fis",
    "rgf-rds",
    "rgf-rda-rds",
    "pivoted",
    "anderson",
    "transfer",
    "modes",
)
_RESOLUTION = 1e-10  # of the largest amplitude, for a method that does not keep the small ones


class Fallback(IntEnum):
    """What one realization needed beyond the energy's method."""

    NONE = 0
    REAL_SPACE = 1
    PIVOTED = 2
    ENERGY_OFFSET = 3


@dataclass(eq=False)
class Scattering:
    """Arrays have the axes (realization, length), and for a junction (target, source) after them.

    t[i, j] and r[i, j] take a wave from the left, or from the source, from channel j to channel i.
    The channels are the lead's Bloch waves with equal flux, on the last layer before the wire and
    the first one behind it. They are in order of rising wave number along their motion, and each
    is real and positive on its first orbital that has over 0.55 of its largest size. In a real
    lead, the waves to the left are the conjugates of those to the right.
    """

    log_transmission: Array
    channels: Array  # the rank that t can have, for each pair of leads
    fallback: Array  # for each realization
    # These two have two more axes, and are padded with zeros.
    amplitudes: Any = None  # t / √T, which does not underflow
    reflection: Any = None  # r
    log_sizes: Any = None  # the singular values of t at any scale; NaN if they are not known better

    @classmethod
    def blank(cls, shape: tuple[int, ...], ranks: Array, t: tuple[int, int] | None) -> Self:
        """With room for matrices t of this shape."""
        blank = cls(np.full(shape, -np.inf), ranks, np.zeros(shape[0], np.int8))
        if t:
            blank.amplitudes = np.zeros((*shape, *t), complex)
            blank.reflection = np.zeros((*shape, t[1], t[1]), complex)
            blank.log_sizes = np.full((*shape, min(t)), np.nan)
        return blank

    def put(self, rows: Array, t: Array, r: Array) -> None:
        """t is at any scale."""
        sizes = np.linalg.norm(t, axis=(-2, -1), keepdims=True)
        self.amplitudes[rows], self.reflection[rows] = t / np.where(sizes, sizes, 1), r

    @cached_property
    def log_eigenvalues(self) -> Array:
        """ln Tₙ of t† t, falling along the last axis.

        -inf for one that is lost in rounding, and NaN for a channel that is not open.
        """
        logs, is_plain = self.log_sizes.copy(), np.isnan(self.log_sizes).any(axis=-1)
        sizes = np.linalg.svd(self.amplitudes[is_plain], compute_uv=False)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs[is_plain] = np.log(np.where(sizes > _RESOLUTION * sizes[:, :1], sizes, 0))
            shares = 2 * logs - np.logaddexp.reduce(2 * logs, axis=-1, keepdims=True)
        logs = np.minimum(np.fmax(shares, -np.inf) + self.log_transmission[..., None], 0.0)
        return np.where(np.arange(logs.shape[-1]) < self.channels[..., None], logs, np.nan)
