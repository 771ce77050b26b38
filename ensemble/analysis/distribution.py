"""The distribution of ln T over realizations."""

import numpy as np
import xarray as xr

from ensemble.analysis.lazy import on_length_axis
from ensemble.core.attributes import described
from ensemble.errors import InputError


def _nearest(dataset: xr.Dataset, name: str, value: float | None, default: float) -> xr.Dataset:
    if name not in dataset.dims:
        return dataset
    values = dataset[name].values
    target = np.clip(default if value is None else value, values.min(), values.max())
    return dataset.isel({name: int(abs(values - target).argmin())})


def distribution(
    dataset: xr.Dataset, energy: float | None, length: float | None, bins: int
) -> xr.Dataset:
    dataset = _nearest(on_length_axis(dataset), "energy", energy, 0.0)
    dataset = _nearest(dataset, "length", length, np.inf)
    logs = dataset.log_transmission
    if others := [str(name) for name in logs.dims if name != "realization"]:
        raise InputError(
            f"A distribution is of one wire. Select one {' and one '.join(others)} first."
        )
    values = logs.values[np.isfinite(logs.values)]
    if not len(values):
        raise InputError(
            f"No realization transmits at {float(logs.energy):g} eV, or none is computed yet. "
            "Choose another energy."
        )
    counts, edges = np.histogram(values, bins)
    middles = (edges[1:] + edges[:-1]) / 2
    unit = len(values) * np.diff(edges)
    error = np.sqrt(counts * (1 - counts / len(values))) / unit
    about = "probability density of ln T"
    return xr.Dataset(
        {
            "density": ("log_transmission", counts / unit, described(about)),
            "density_error": ("log_transmission", error, described(f"standard error of {about}")),
            "realizations": ((), len(values), described("realizations used")),
        },
        {
            "log_transmission": ("log_transmission", middles, described("ln T")),
            **logs.drop_vars("realization", errors="ignore").coords,
        },
    )
