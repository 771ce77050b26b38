"""The summary of any selection of a dataset, computed when it is first looked at."""

import threading
import uuid
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ensemble.analysis import bins, thermal
from ensemble.analysis.observables import statistics_in
from ensemble.analysis.reduction import CORE, POPULATIONS, Options, summarize
from ensemble.analysis.variables import CONVENTION
from ensemble.core.attributes import described
from ensemble.core.quantities import ELECTRONVOLT, KELVIN, NANOMETRE, VOLT, Unit
from ensemble.errors import EnsembleWarning, InputError


def default_potentials(
    energies: Any, temperatures: tuple[float, ...], is_resolved: bool = False
) -> tuple[float, ...]:
    """The Fermi level if a thermal average can reach it, or else the energy nearest to it."""
    is_reached = any(temperatures) and (is_resolved or min(energies) <= 0 <= max(energies))
    return (0.0 if is_reached else float(min(energies, key=lambda e: (abs(e), -e))),)


def reduce(
    dataset: xr.Dataset,
    *,
    temperatures: Any = None,
    chemical_potentials: Any = None,
    fit_range: tuple[float, float] | None = None,
    biases: Any = None,
) -> xr.Dataset:
    """The summary of a dataset, or of any selection of one: see docs/statistics.md.

    Temperatures are in K, chemical potentials in eV from the Fermi level, `fit_range` in nm, and
    biases in V. They default to the campaign's. The result is lazy. The first value that is asked
    for starts one pass over the data, in bounded memory, which gives all the others too.
    """
    dataset, selected = _with_core_dimensions(dataset)
    energies = dataset.energy.values
    if "energy" in selected and chemical_potentials is None:
        chemical_potentials = energies  # the campaign's may be out of this one energy's reach
    options = _options(dataset, temperatures, chemical_potentials, fit_range, biases)
    # Whoever picks one energy wants that energy, and no lecture on thermal windows.
    if "energy" not in selected or temperatures is not None:
        is_off_grid = "bin" in dataset.dims and "population" not in dataset.dims
        on_grid = [t for t in options.temperatures if not (t and is_off_grid)]
        for window in product(on_grid, options.potentials, dict.fromkeys((0.0, *options.biases))):
            for problem in thermal.problems(energies, *window):
                warnings.warn(problem, EnsembleWarning, stacklevel=2)

    template = _summarize_each(dataset.isel(realization=slice(0)), options)
    whole = _Once(partial(_summarize_each, dataset, options))
    lazy = {
        name: variable.copy(data=_deferred(whole, str(name), variable))
        for name, variable in template.variables.items()
    }
    coordinates = {
        name: c for name, c in dataset.coords.items() if set(c.dims) <= set(template.dims)
    }
    axes = {
        "temperature": (options.temperatures, described("temperature", "K")),
        "chemical_potential": (options.potentials, described("chemical potential", "eV")),
        "bias": (options.biases, described("bias", "V")),
    }
    summary = xr.Dataset(lazy, coordinates, {"convention": CONVENTION}).assign_coords(
        {name: (name, list(values), about) for name, (values, about) in axes.items() if values}
    )
    return summary.squeeze([name for name in selected if name in summary.dims])


def _options(
    dataset: xr.Dataset, temperatures: Any, potentials: Any, fit_range: Any, biases: Any
) -> Options:
    kelvins = _numbers(dataset, "temperatures", temperatures, KELVIN) or (0.0,)
    if min(kelvins) < 0:
        raise InputError(f"temperatures = {list(kelvins)} cannot be negative. Give them in K.")
    levels = _numbers(dataset, "chemical_potentials", potentials, ELECTRONVOLT)
    ends = _numbers(dataset, "fit_range", fit_range, NANOMETRE)
    if ends and len(ends) != 2:
        raise InputError(f"fit_range = {list(ends)} is not valid. Give a start and an end in nm.")
    return Options(
        kelvins,
        levels or default_potentials(dataset.energy.values, kelvins, "bin" in dataset.dims),
        (ends[0], ends[1]) if ends else None,
        _numbers(dataset, "biases", biases, VOLT),
    )


def _numbers(dataset: xr.Dataset, name: str, given: Any, unit: Unit) -> tuple[float, ...]:
    value = dataset.attrs.get(name, ()) if given is None else given
    try:
        items = np.atleast_1d(np.asarray(value, object))
        numbers = np.array([unit.read(x) if isinstance(x, str) else x for x in items], float)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if numbers.ndim > 1 or not np.isfinite(numbers).all():
        raise InputError(
            f"{name} = {value!r} is not valid. Give a list, in which each is {unit.rule}."
        )
    return tuple(numbers.tolist())


def on_length_axis(dataset: xr.Dataset) -> xr.Dataset:
    """A sweep over tubes of different periods has a `length` for each. One of them gets it back."""
    if "step" in dataset.dims and dataset.length.dims == ("step",):
        return dataset.swap_dims(step="length").drop_vars("step", errors="ignore")
    return dataset


def _with_core_dimensions(dataset: Any) -> tuple[xr.Dataset, list[str]]:
    """Also the dimensions that the user had selected away."""
    if isinstance(dataset, xr.DataArray) and dataset.name == "log_transmission":
        dataset = dataset.to_dataset()
    if not isinstance(dataset, xr.Dataset) or not {"log_transmission", "energy", "length"} <= set(
        dataset.variables
    ):
        raise InputError("This needs a dataset with log_transmission, as ensemble.open gives.")
    needed = [name for name in ("log_transmission", "channels", "defect_count") if name in dataset]
    for names in (POPULATIONS, bins.VARIABLES):
        needed += names if all(name in dataset for name in names) else ()
    needed += dict.fromkeys(variable for variable, *_ in statistics_in(dataset).values())
    dataset = on_length_axis(dataset[needed])
    along = "step" if "step" in dataset.coords and dataset.length.ndim else "length"
    selected = [name for name in ("realization", "energy", along) if name not in dataset.dims]
    dataset = dataset.expand_dims(selected)
    if "channels" in dataset:
        dataset["channels"] = dataset.channels.isel(
            {d: 0 for d in selected if d != "energy"}, drop=True
        )
    if "defect_count" in dataset:
        dataset["defect_count"] = dataset.defect_count.isel(
            energy=0, drop=True, missing_dims="ignore"
        )
    own_axes = dict.fromkeys(POPULATIONS, ("energy", along)) | dict.fromkeys(
        bins.VARIABLES[:3], ("realization", along)
    )
    for name in {*POPULATIONS, *bins.VARIABLES} & set(dataset):
        foreign = {d: 0 for d in selected if d not in own_axes.get(name, ())}
        dataset[name] = dataset[name].isel(foreign, drop=True)
    if not dataset.sizes["energy"] or not dataset.sizes[along]:
        raise InputError("The selection holds no energy or no length. Widen it.")
    if along == "length" and not dataset.indexes["length"].is_monotonic_increasing:
        dataset = dataset.sortby("length")
    return dataset, selected


def _summarize_each(dataset: xr.Dataset, options: Options, is_wire: bool = True) -> xr.Dataset:
    """Over the dimensions of a sweep or a junction, one wire at a time."""
    is_wire = is_wire and "target" not in dataset.coords
    if (
        not is_wire
        and "lead" in dataset.dims
        and "channels" in dataset
        and "ways_out" not in dataset
    ):
        dataset = dataset.assign(
            ways_out=dataset.channels.sel(lead=dataset.target, drop=True).drop_vars(
                "lead", errors="ignore"
            )
        )
    for name in dataset.log_transmission.dims:
        if name not in (*CORE, "step"):
            along = [name, "lead"] if name == "source" and "lead" in dataset.dims else [name]
            parts = [
                _summarize_each(dataset.isel(dict.fromkeys(along, index)), options, is_wire)
                for index in range(dataset.sizes[name])
            ]
            return xr.concat(parts, name, data_vars="all")
    if "step" in dataset.dims:
        known = dataset.length.notnull().broadcast_like(dataset.step).values
        wire = dataset.assign_coords(length=dataset.length.broadcast_like(dataset.step))
        summary = _summarize_each(on_length_axis(wire.isel(step=known)), options, is_wire)
        summary = summary.rename_dims(length="step")
        return summary if known.all() else summary.pad(step=(0, int((~known).sum())))
    if "lead" in dataset.dims:  # one source is selected
        dataset = dataset.sel(lead=dataset.source)
    return summarize(dataset, options, is_wire)


class _Once:
    def __init__(self, compute: Callable[[], xr.Dataset]) -> None:
        self._compute, self._lock = compute, threading.Lock()
        self._result: xr.Dataset | None = None

    def __call__(self) -> xr.Dataset:
        with self._lock:
            if self._result is None:
                self._result = self._compute()
        return self._result

    def __reduce__(self) -> tuple[Any, ...]:
        # A Dask client gets the small result. Its workers need not see the store.
        return partial, (xr.Dataset.copy, self())


def _picked(whole: Callable[[], xr.Dataset], name: str) -> Any:
    return whole()[name].values


def _deferred(whole: _Once, name: str, like: xr.Variable) -> da.Array:
    key = f"{name}-{uuid.uuid4().hex}"
    graph = {(key, *[0] * like.ndim): (partial(_picked, whole, name),)}
    return da.Array(graph, key, tuple((size,) for size in like.shape), dtype=like.dtype)
