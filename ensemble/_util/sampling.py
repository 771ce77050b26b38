"""A few of many, where trying or showing all would be too much."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def evenly_spread(values: NDArray[Any], count: int) -> NDArray[Any]:
    """From the first to the last. Some repeat if there are fewer than `count`."""
    return values[np.linspace(0, len(values) - 1, count).round().astype(int)]
