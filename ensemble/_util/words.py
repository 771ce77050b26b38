"""Quantities as they stand in messages."""

import re
from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    plural = re.sub(r"(?<![aeiou])y$", "ie", noun) + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def extent(realizations: int, energies: int) -> str:
    return f"{counted(realizations, 'realization')} × {counted(energies, 'energy')}"


def first_few(items: Sequence[str], most: int) -> str:
    return ", ".join(items if len(items) <= most else [*items[:most], "..."])


def duration(seconds: float) -> str:
    for unit, length, limit in (("s", 1, 100), ("min", 60, 100), ("h", 3600, 48)):
        if (value := seconds / length) < limit:
            return f"{value:.0f} {unit}" if value > 10 else f"{value:.1f} {unit}"
    return f"{seconds / 86400:,.1f} days"


def nanometres(length: float) -> str:
    """To three digits."""
    return f"{float(f'{length:.3g}'):,g} nm"


def size(count: float) -> str:
    """`count` is in bytes."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
