"""Finding the charges that reproduce themselves, by Anderson's mixing."""

from collections.abc import Callable

import numpy as np

from ensemble.core.blocks import Array
from ensemble.errors import InputError

_HISTORY, _MOST_ITERATIONS = 12, 300
_PATIENCE = 30  # iterations, after which the longest step is halved
_PLAIN_SHARE = 0.2


def _damped(residuals: Array) -> Array:
    return _PLAIN_SHARE * residuals


def self_consistent(
    response: Callable[[Array], Array],
    start: Array,
    tolerance: float,
    remedy: str,
    screened: Callable[[Array], Array] = _damped,
    limited: Callable[[Array], Array] = lambda step: step,
    in_total: float = np.inf,
) -> Array:
    """The charges that `response` gives back to within `tolerance`. Its last call is with those.

    `screened` estimates the change that removes each column of residuals, and `limited` shortens
    a step that is too long to trust. `in_total` is the tolerance of the charges' sum.
    """
    tried, residuals, q = list[Array](), list[Array](), start
    for iteration in range(_MOST_ITERATIONS):
        residual = response(q) - q
        if abs(residual).max() < tolerance and abs(residual.sum()) < in_total:
            return q
        tried, residuals = [*tried[-_HISTORY:], q], [*residuals[-_HISTORY:], residual]
        steps = screened(np.transpose(residuals))
        moves, changes = np.diff(tried, axis=0).T, np.diff(steps)
        weights = np.linalg.lstsq(changes, steps[:, -1], rcond=1e-10)[0]
        # Long steps keep jumping over a level that must be partly filled.
        trust = 0.5 ** (iteration // _PATIENCE)
        q = q + trust * limited((steps[:, -1] - (moves + changes) @ weights) / trust)
    raise InputError(
        f"The charges do not converge: after {_MOST_ITERATIONS} iterations, that of atom "
        f"{abs(residual).argmax()} still changes by {abs(residual).max():.1g} electrons. Levels at "
        f"the Fermi energy most likely trade places. {remedy}"
    )
