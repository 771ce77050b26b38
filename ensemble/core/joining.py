"""The points of a sweep may differ in their axes and variables. Here they are made alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr


def made_alike(parts: Sequence[xr.Dataset], unknown: Mapping[str, Any]) -> list[xr.Dataset]:
    """What a part lacks is NaN, or for the variables in `unknown` the value given there."""
    aligned = xr.align(*parts, join="outer", fill_value=dict(unknown))
    every = {name: variable for part in aligned for name, variable in part.data_vars.items()}

    def blank(name: Any) -> xr.DataArray:
        like = every[name].reset_coords(drop=True)
        dtype = None if name in unknown else float
        return xr.full_like(like, unknown.get(name, np.nan), dtype)

    filled = [x.assign({n: blank(n) for n in every if n not in x.variables}) for x in aligned]
    for name in every:
        methods = {
            x[name].attrs["method"] for x in aligned if name in x and "method" in x[name].attrs
        }
        for part in filled if len(methods) > 1 else ():
            listed = {cell for method in methods for cell in method.split(" | ")}
            part[name] = part[name].assign_attrs(method=" | ".join(sorted(listed)))
    return filled
