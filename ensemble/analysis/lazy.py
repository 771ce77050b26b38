"""The summary of any selection of a dataset, computed when it is first looked at."""

import threading
import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ensemble.analysis import bins
from ensemble.analysis.coverage import EDGES, EnergyGrid
from ensemble.analysis.observables import statistics_in
from ensemble.analysis.reduction import CORE, POPULATIONS, Options, summarize
from ensemble.analysis.variables import CONVENTION
from ensemble.core.attributes import described
from ensemble.core.joining import made_alike
from ensemble.core.quantities import ELECTRONVOLT, KELVIN, NANOMETRE, VOLT, Unit
from ensemble.errors import EnsembleWarning, InputError

_MOST_WINDOWS = 50_000
# What a reduction reads beside ln T and the observables, each with the core dimensions that it has.
_INPUTS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("channels", "defect_resistance", "has_energy"), ("energy",)),
    "defect_count": ("realization", "length"),
    **dict.fromkeys((*EDGES, "defect_density", "layer_length", "matches_leads"), ()),
    "coherence_length": (),
    **dict.fromkeys(POPULATIONS, ("energy", "length")),
    **dict.fromkeys(bins.VARIABLES[:3], ("realization", "length")),
    **dict.fromkeys((*bins.VARIABLES[3:], "has_population"), ()),
}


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
    if "energy" in selected and chemical_potentials is None:
        # The campaign's may be out of this one energy's reach.
        chemical_potentials = dataset.energy.values
    options = _options(dataset, temperatures, chemical_potentials, fit_range, biases)
    problems = list[str]()

    def checked(wire: xr.Dataset, is_wire: bool) -> xr.Dataset:
        # Whoever picks one energy wants that energy, and no lecture on thermal windows.
        if "energy" not in selected or temperatures is not None:
            is_off_grid = "bin" in wire.dims and "population" not in wire.dims
            windows = dict.fromkeys(_options_for(wire, options).windows)
            on_grid = (window for window in windows if not (window.temperature and is_off_grid))
            problems.extend(EnergyGrid.of(wire).problems(on_grid))
        return _summarize(options, wire, is_wire)

    template = _for_each_wire(dataset.isel(realization=slice(0)), checked)
    for problem in dict.fromkeys(problems):
        warnings.warn(problem, EnsembleWarning, stacklevel=2)
    whole = _Once(partial(_for_each_wire, dataset, partial(_summarize, options)))
    lazy = {
        name: variable.copy(data=_deferred(whole, str(name), variable))
        for name, variable in template.data_vars.variables.items()
    }
    coordinates = {
        name: c.variable for name, c in dataset.coords.items() if set(c.dims) <= set(template.dims)
    }
    coordinates |= {name: c.variable for name, c in template.coords.items()}
    summary = xr.Dataset(lazy, coordinates, {"convention": CONVENTION})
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
    volts = _numbers(dataset, "biases", biases, VOLT)
    refuse_many_windows("reduce", len(kelvins), len(levels), len(volts))
    return Options(
        kelvins,
        levels,
        (ends[0], ends[1]) if ends else None,
        volts,
    )


def refuse_many_windows(source: str, temperatures: int, potentials: int, biases: int) -> None:
    if (count := temperatures * max(1, potentials) * (1 + biases)) > _MOST_WINDOWS:
        raise InputError(
            f"{source}: the temperatures, chemical potentials and biases make {count:,} "
            f"combinations, and the most is {_MOST_WINDOWS:,}. Use fewer of each."
        )


def _options_for(wire: xr.Dataset, options: Options) -> Options:
    default = default_potentials(wire.energy.values, options.temperatures, "bin" in wire.dims)
    return replace(options, potentials=options.potentials or default)


def _summarize(options: Options, wire: xr.Dataset, is_wire: bool) -> xr.Dataset:
    options = _options_for(wire, options)
    axes = {
        "temperature": (options.temperatures, described("temperature", "K")),
        "chemical_potential": (options.potentials, described("chemical potential", "eV")),
        "bias": (options.biases, described("bias", "V")),
    }
    return summarize(wire, options, is_wire).assign_coords(
        {name: (name, list(values), about) for name, (values, about) in axes.items() if values}
        | {"energy": wire.energy.variable}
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
    needed = [name for name in ("log_transmission", *_INPUTS) if name in dataset]
    for names in (POPULATIONS, bins.VARIABLES):
        if not all(name in dataset for name in names):
            needed = [name for name in needed if name not in names]
    needed += dict.fromkeys(variable for variable, *_ in statistics_in(dataset).values())
    dataset = on_length_axis(dataset[needed])
    along = "step" if "step" in dataset.coords and dataset.length.ndim else "length"
    selected = [name for name in ("realization", "energy", along) if name not in dataset.dims]
    dataset = dataset.expand_dims(selected)
    for name in _INPUTS.keys() & dataset.keys():
        dimensions = [along if axis == "length" else axis for axis in _INPUTS[name]]
        dataset[name] = dataset[name].isel(
            {d: 0 for d in selected if d not in dimensions}, drop=True
        )
    if not dataset.sizes["energy"] or not dataset.sizes[along]:
        raise InputError("The selection holds no energy or no length. Widen it.")
    if along == "length" and not dataset.indexes["length"].is_monotonic_increasing:
        dataset = dataset.sortby("length")
    return dataset, selected


def _with_targets(junction: xr.Dataset) -> xr.Dataset:
    """With what is known of each lead along `target` too."""
    names = ("channels", *EDGES) if "lead" in junction.dims else ()
    for name in (name for name in names if name in junction):
        at_target = junction[name].sel(lead=junction.target, drop=True)
        junction = junction.assign({f"target_{name}": at_target.drop_vars("lead", errors="ignore")})
    return junction


def wires_in(dataset: xr.Dataset) -> list[xr.Dataset]:
    """Of one store: its wire, or a junction's pairs of target and source."""
    if "target" not in dataset.dims:
        return [dataset]
    junction, pairs = _with_targets(dataset), np.ndindex(*[dataset.sizes["lead"]] * 2)
    return [junction.isel(target=target, source=source, lead=source) for target, source in pairs]


def _for_each_wire(
    dataset: xr.Dataset, summary_of: Callable[[xr.Dataset, bool], xr.Dataset], is_wire: bool = True
) -> xr.Dataset:
    """Over the dimensions of a sweep or a junction, one wire at a time."""
    if is_wire and "target" in dataset.coords:
        is_wire, dataset = False, _with_targets(dataset)
    for axis in dataset.log_transmission.dims:
        if axis not in (*CORE, "step"):
            points = (dataset.isel({axis: index}) for index in range(dataset.sizes[axis]))
            parts = [_for_each_wire(point, summary_of, is_wire) for point in points]
            return xr.concat(made_alike(parts, {}), axis, data_vars="all")
    if "step" in dataset.dims:
        known = dataset.length.notnull().broadcast_like(dataset.step).values
        wire = dataset.assign_coords(length=dataset.length.broadcast_like(dataset.step))
        summary = _for_each_wire(on_length_axis(wire.isel(step=known)), summary_of, is_wire)
        summary = summary.rename_dims(length="step")
        return summary if known.all() else summary.pad(step=(0, int((~known).sum())))
    if "lead" in dataset.dims:  # one source is selected
        dataset = dataset.sel(lead=dataset.source)
    summary = summary_of(_without_padding(dataset), is_wire)
    return summary.reindex(energy=dataset.energy.values).drop_vars("energy")


def _without_padding(point: xr.Dataset) -> xr.Dataset:
    """A point of a sweep, without the energies, populations and bins that only others have."""
    masks = {axis: point.get(f"has_{axis}") for axis in ("energy", "population")}
    masks["bin"] = point.bin_width.notnull() if "bin_width" in point else None
    for axis, mask in masks.items():
        if mask is None or mask.all():
            continue
        if mask.any():
            point = point.isel({axis: mask.values})
        elif axis != "energy":
            point = point.drop_dims(axis)
    is_resampled = all(name in point for name in POPULATIONS)
    return point if is_resampled else point.drop_dims("population", errors="ignore")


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
