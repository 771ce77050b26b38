"""The distribution of ln T, or of an observable, over realizations."""

import numpy as np
import xarray as xr

from ensemble.analysis.lazy import on_length_axis
from ensemble.analysis.observables import statistics_in
from ensemble.core.attributes import described
from ensemble.errors import InputError


def _nearest(dataset: xr.Dataset, name: str, value: float | None, default: float) -> xr.Dataset:
    if name not in dataset.dims:
        return dataset
    values = dataset[name].values
    target = np.clip(default if value is None else value, values.min(), values.max())
    return dataset.isel({name: int(abs(values - target).argmin())})


def distribution(
    dataset: xr.Dataset, energy: float | None, length: float | None, bins: int, variable: str
) -> xr.Dataset:
    dataset = _nearest(on_length_axis(dataset), "energy", energy, 0.0)
    dataset = _nearest(dataset, "length", length, np.inf)
    known = {"log_transmission": ("log_transmission", "ln T", "1", np.asarray)} | statistics_in(
        dataset
    )
    if variable not in known:
        raise InputError(
            f"This dataset has no {variable}. Use one of {', '.join(known)}, or add to "
            "sampling.observables."
        )
    stored, long_name, units, function = known[variable]
    logs = dataset[stored]
    if others := [str(name) for name in logs.dims if name not in ("realization", "channel")]:
        raise InputError(
            f"A distribution is of one wire. Select one {' and one '.join(others)} first."
        )
    every = np.asarray(function(logs.values)).reshape(-1, logs.sizes.get("channel", 1))
    values, wires = every[np.isfinite(every)], int(np.isfinite(every).any(axis=1).sum())
    if not len(values):
        raise InputError(
            f"No realization transmits at {float(logs.energy):g} eV, or none is computed yet. "
            "Choose another energy."
        )
    counts, edges = np.histogram(values, bins)
    middles = (edges[1:] + edges[:-1]) / 2
    unit = len(values) * np.diff(edges)
    error = np.sqrt(counts * (1 - counts / len(values))) / unit
    about = f"probability density of {long_name}"
    return xr.Dataset(
        {
            "density": (variable, counts / unit, described(about)),
            "density_error": (variable, error, described(f"standard error of {about}")),
            "realizations": ((), wires, described("realizations used")),
        },
        {
            variable: (variable, middles, described(long_name, units)),
            **{name: c for name, c in logs.coords.items() if not c.ndim and name != "realization"},
        },
    )
