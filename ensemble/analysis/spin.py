"""G in 2e²/h is T times half the spin degeneracy."""

import xarray as xr


def conductance_per_transmission(wire: xr.Dataset) -> float:
    """A dataset names its degeneracy in a coordinate, or as xarray alone reads it, an attribute."""
    return float(wire.coords.get("spin_degeneracy", wire.attrs.get("spin_degeneracy", 2))) / 2
