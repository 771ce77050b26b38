"""The summary of any selection of a dataset, computed when it is first looked at."""

import threading
import uuid
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ensemble.analysis import bins, heat
from ensemble.analysis.coverage import EDGES, EnergyGrid
from ensemble.analysis.each_wire import EachWire
from ensemble.analysis.loading import loaded_but
from ensemble.analysis.observables import statistics_in
from ensemble.analysis.options import GATE, STATES, Electrons, Options
from ensemble.analysis.reduction import CORE, POPULATIONS, summarize
from ensemble.analysis.transistor import FACTS
from ensemble.analysis.variables import CONVENTION
from ensemble.core.joining import made_alike
from ensemble.errors import EnsembleWarning, InputError

# What a reduction reads beside ln T and the observables, each with the core dimensions that it has.
_INPUTS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("channels", "defect_resistance", "has_energy"), ("energy",)),
    "defect_count": ("realization", "length"),
    **dict.fromkeys((*EDGES, "defect_density", "layer_length", "matches_leads"), ()),
    **dict.fromkeys(("coherence_length", "has_contacts", "dopant_electrons", *STATES, *FACTS), ()),
    **dict.fromkeys(("channel_potential", "has_gate_voltage"), (GATE,)),
    **dict.fromkeys(POPULATIONS, ("energy", "length")),
    **dict.fromkeys(bins.VARIABLES[:3], ("realization", "length")),
    **dict.fromkeys((*bins.VARIABLES[3:], "has_population"), ()),
}


def reduce(
    dataset: xr.Dataset,
    *,
    temperatures: Any = None,
    chemical_potentials: Any = None,
    fit_range: tuple[float, float] | None = None,
    biases: Any = None,
    carrier_densities: Any = None,
) -> xr.Dataset:
    """The summary of a dataset, or of any selection of one: see docs/statistics.md.

    Temperatures are in K, chemical potentials in eV from the Fermi level, `fit_range` in nm, and
    biases in V. Carrier densities, in electrons per nm or as "dopants", set μ instead. All
    default to the campaign's. The result is lazy. The first value that is asked
    for starts one pass over the data, in bounded memory, which gives all the others too.
    """
    given = {
        "temperatures": temperatures,
        "chemical_potentials": chemical_potentials,
        "biases": biases,
    }
    given |= {"fit_range": fit_range, "carrier_densities": carrier_densities}
    dataset, selected, options = _prepared(dataset, given)
    # Whoever picks one energy wants that energy, and no lecture on thermal windows.
    warns, empty = (
        "energy" not in selected or temperatures is not None,
        dataset.isel(realization=slice(0)),
    )
    template = _with_warnings(empty, options, partial(_summarize, options), warns)
    whole = _Once(partial(_for_each_wire, dataset, partial(_summarize, options)))
    lazy = {
        name: variable.copy(data=_deferred(whole, str(name), variable))
        for name, variable in template.data_vars.variables.items()
    }
    summary = xr.Dataset(lazy, template.coords, {"convention": CONVENTION})
    return _with_coordinates(summary, dataset, selected)


def _summarize(options: Options, wire: xr.Dataset, is_wire: bool) -> xr.Dataset:
    options = options.for_wire(wire)
    axes = options.axes(wire) | {"energy": wire.energy.variable}
    return summarize(wire, options, is_wire).assign_coords(axes)


def wires(dataset: xr.Dataset, **options: Any) -> xr.Dataset:
    """Each wire's own numbers, with the options of `reduce`."""
    dataset, selected, asked = _prepared(dataset, options)

    def of_wire(wire: xr.Dataset, _: bool) -> xr.Dataset:
        if heat.holds_phonons(wire):
            return heat.each_wire(wire, asked.axes(wire)["temperature"])
        return EachWire(wire, asked.for_wire(wire)).lazy()

    each = _with_warnings(dataset, asked, of_wire, "energy" not in selected)
    return _with_coordinates(each, dataset, selected)


def _prepared(dataset: xr.Dataset, given: dict[str, Any]) -> tuple[xr.Dataset, list[str], Options]:
    dataset, selected = _with_core_dimensions(dataset)
    of_each_wire = [name for name, x in dataset.data_vars.items() if "realization" in x.dims]
    dataset = loaded_but(dataset, (*of_each_wire, *POPULATIONS))
    is_set = any(given.get(key) is not None for key in ("chemical_potentials", "carrier_densities"))
    if "energy" in selected and not (is_set or heat.holds_phonons(dataset)):
        # The campaign's may be out of this one energy's reach.
        given = given | {"chemical_potentials": dataset.energy.values}
        dataset = dataset.drop_vars(("channel_potential", *FACTS), errors="ignore")
        if GATE not in dataset.log_transmission.dims:
            dataset = dataset.drop_dims(GATE, errors="ignore")
    return dataset, selected, Options.of(dataset, **given)


def _with_warnings(
    dataset: xr.Dataset,
    options: Options,
    of_wire: Callable[[xr.Dataset, bool], xr.Dataset],
    warns: bool,
) -> xr.Dataset:
    """As `_for_each_wire`, with warnings of what is wrong with their grids."""
    problems = list[str]()

    def checked(wire: xr.Dataset, is_wire: bool) -> xr.Dataset:
        if heat.holds_phonons(wire):
            weights = (heat.HeatWeights(wire, kelvin) for kelvin in options.temperatures if warns)
            problems.extend(x.problem for x in weights if x.problem)
            return of_wire(wire, is_wire)
        is_off_grid = "bin" in wire.dims and "population" not in wire.dims
        windows = dict.fromkeys(options.for_wire(wire).windows(Electrons.of(wire)) if warns else ())
        on_grid = (window for window in windows if not (window.temperature and is_off_grid))
        problems.extend(EnergyGrid.of(wire).problems(on_grid))
        return of_wire(wire, is_wire)

    result = _for_each_wire(dataset, checked)
    for problem in dict.fromkeys(problems):
        warnings.warn(problem, EnsembleWarning, stacklevel=3)
    return result


def _with_coordinates(result: xr.Dataset, dataset: xr.Dataset, selected: list[str]) -> xr.Dataset:
    own = {
        name: c.variable for name, c in dataset.coords.items() if set(c.dims) <= set(result.dims)
    }
    result = result.assign_coords(own | {name: c.variable for name, c in result.coords.items()})
    return result.squeeze([name for name in selected if name in result.dims])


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
    had_gate = GATE in dataset.dims
    along = "step" if "step" in dataset.coords and dataset.length.ndim else "length"
    selected = [name for name in ("realization", "energy", along) if name not in dataset.dims]
    dataset = dataset.expand_dims(selected)
    if GATE in dataset.coords and GATE not in dataset.dims:  # ln T then needs no such axis
        gated = {
            name: dataset[name].expand_dims(GATE) for name in {"channel_potential"} & dataset.keys()
        }
        dataset = dataset.drop_vars([GATE, "has_gate_voltage", *gated], errors="ignore").assign(
            gated
        )
    for name in _INPUTS.keys() & dataset.keys():
        dimensions = [along if axis == "length" else axis for axis in _INPUTS[name]]
        dataset[name] = dataset[name].isel(
            {d: 0 for d in selected if d not in dimensions}, drop=True
        )
    if not dataset.sizes["energy"] or not dataset.sizes[along]:
        raise InputError("The selection holds no energy or no length. Widen it.")
    if along == "length" and not dataset.indexes["length"].is_monotonic_increasing:
        dataset = dataset.sortby("length")
    return dataset, selected + [GATE] * (dataset.sizes.get(GATE) == 1 and not had_gate)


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
        if axis not in (*CORE, "step") and (axis != GATE or "channel_potential" not in dataset):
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
    axes = {axis: dataset[axis].values for axis in ("energy", GATE) if axis in summary.dims}
    return summary.reindex(axes).drop_vars("energy", errors="ignore")


def _without_padding(point: xr.Dataset) -> xr.Dataset:
    """A point of a sweep, without the energies, populations and bins that only others have."""
    masks = {axis: point.get(f"has_{axis}") for axis in ("energy", "population", GATE)}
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
