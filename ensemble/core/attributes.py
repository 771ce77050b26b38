"""The attributes that every variable of a dataset carries."""

from typing import Any


def described(long_name: str, units: str = "1", flags: tuple[str, ...] = ()) -> dict[str, Any]:
    """`flags` names the codes 0, 1, ... of a coded variable."""
    attributes: dict[str, Any] = {"long_name": long_name, "units": units}
    if flags:
        attributes |= {"flag_values": list(range(len(flags))), "flag_meanings": " ".join(flags)}
    return attributes
