"""The scattering matrices that an engine gives at its stops."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.core.blocks import Array


class Wanted(NamedTuple):
    """Beside ln T."""

    amplitudes: bool = False
    eigenvalues: bool = False  # needs the amplitudes
    determinant: bool = False


class Amplitudes(NamedTuple):
    """Along the stops. With the determinant alone, t' is in any basis that is smooth in E."""

    log_transmission: Array  # NaN where the engine broke down
    is_trusted: Array
    back: Any = None  # t', from the right to the left, over exp(log_back)
    log_back: Any = None
    through: Any = None  # t, likewise
    log_through: Any = None
    left: Any = None  # r, for waves from the left
    right: Any = None  # r'
    log_sizes: Any = None  # the singular values of t at any scale, if they are known better
    determinant: Any = None  # of E S - H - Σ over 2^power, and over a smooth function of E
    power: Any = None

    @classmethod
    def mapped(cls, function: Callable[..., Array], *parts: "Amplitudes") -> "Amplitudes":
        fields = zip(*parts, strict=True)
        return cls._make(None if same[0] is None else function(*same) for same in fields)

    @classmethod
    def chained(cls, parts: Sequence["Amplitudes"]) -> "Amplitudes":
        return parts[0] if len(parts) == 1 else cls.mapped(lambda *x: np.concatenate(x), *parts)

    def at(self, stops: Array | slice) -> "Amplitudes":
        return self.mapped(lambda values: values[stops], self)

    def in_basis(self, left: tuple[Array, Array], right: tuple[Array, Array]) -> "Amplitudes":
        """For each side, the matrices from the new incoming waves, and to the new outgoing ones."""
        return self._replace(
            back=left[1] @ self.back @ right[0],
            through=right[1] @ self.through @ left[0],
            left=left[1] @ self.left @ left[0],
            right=right[1] @ self.right @ right[0],
        )
