"""The distribution over realizations of ln T, an observable, or one of the wires' own numbers."""

from typing import Any

import numpy as np
import xarray as xr

from ensemble.analysis.lazy import on_length_axis
from ensemble.analysis.lazy import wires as each_wire
from ensemble.analysis.observables import statistics_in
from ensemble.core.attributes import described
from ensemble.errors import InputError


def _nearest(dataset: Any, name: str, value: float | None, default: float) -> Any:
    if name not in dataset.dims:
        return dataset
    values = dataset[name].values
    target = np.clip(default if value is None else value, values.min(), values.max())
    return dataset.isel({name: int(abs(values - target).argmin())})


def _of_transmission(dataset: xr.Dataset) -> dict[str, tuple[str, str, str, Any]]:
    own = {
        "log_transmission": ("log_transmission", "ln T", "1", np.asarray),
        "transmission": ("log_transmission", "transmission", "1", np.exp),
    }
    return own | statistics_in(dataset)


def distribution(
    dataset: xr.Dataset, nearest: dict[str, Any], bins: int, variable: str, options: dict[str, Any]
) -> xr.Dataset:
    """`nearest` has an energy, a length and a gate voltage, or None for each."""
    dataset = _nearest(on_length_axis(dataset), "length", nearest["length"], np.inf)
    known = _of_transmission(dataset)
    if variable in known:
        stored, long_name, units, function = known[variable]
        logs = _nearest(dataset, "energy", nearest["energy"], 0.0)[stored]
    elif variable in (of_wires := each_wire(dataset, **options)):
        logs, function = of_wires[variable], np.asarray
        long_name, units = logs.long_name, logs.units
    else:
        raise InputError(
            f"This dataset has no {variable}. Use one of "
            f"{', '.join([*known, *map(str, of_wires)])}, or add to sampling.observables."
        )
    logs = _nearest(logs, "gate_voltage", nearest["gate_voltage"], 0.0)
    kept = ("realization", "channel")
    logs = logs.squeeze(
        [name for name, size in logs.sizes.items() if size == 1 and name not in kept]
    )
    if others := [str(name) for name in logs.dims if name not in kept]:
        raise InputError(
            f"A distribution is of one wire. Select one {' and one '.join(others)} first."
        )
    every = np.asarray(function(logs.values)).reshape(-1, logs.sizes.get("channel", 1))
    values, wires = every[np.isfinite(every)], int(np.isfinite(every).any(axis=1).sum())
    if not len(values):
        raise InputError(
            f"No realization transmits at {float(logs.energy):g} eV, or none is computed yet. "
            "Choose another energy."
            if "energy" in logs.coords
            else f"No wire has a {long_name} here. Check the temperature and μ, or finish the run."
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
