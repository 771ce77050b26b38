"""The whole summary of one wire, from a block of its realizations at a time."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ensemble.analysis import observables, variables
from ensemble.analysis.averages import Average
from ensemble.analysis.bins import Bins
from ensemble.analysis.carriers import carriers
from ensemble.analysis.coverage import EnergyGrid, first_warnings
from ensemble.analysis.decay import Decay, Fits, Verdict
from ensemble.analysis.each_wire import EachWire
from ensemble.analysis.free_path import Disordered, Ohm
from ensemble.analysis.heat import HeatAverage, holds_phonons
from ensemble.analysis.loading import loaded
from ensemble.analysis.moments import Moments
from ensemble.analysis.options import GATE, Electrons, Options
from ensemble.analysis.spin import conductance_per_transmission
from ensemble.analysis.thermal import Response
from ensemble.analysis.transistor import Gate
from ensemble.core.blocks import Array
from ensemble.errors import EnsembleWarning

POPULATIONS = ("log_population_transmission", "population_effective_wires")
CORE = ("realization", "energy", "length")

# The blocks depend on the data's shape alone, not on its chunks, and so does the rounding.
_BLOCK_VALUES = 1 << 20
_ENERGIES_AT_ONCE = 4
_WINDOWS_AT_ONCE = 32  # in one pass. More would shrink its blocks, and so cost as their square.


def _energy_slices(logs: xr.Variable, rows: slice) -> Iterator[tuple[int, Array]]:
    for first in range(0, logs.shape[1], _ENERGIES_AT_ONCE):
        block = loaded(logs[rows, first : first + _ENERGIES_AT_ONCE])
        for offset in range(block.shape[1]):
            yield first + offset, np.ascontiguousarray(block[:, offset])


def _defect_density(wire: xr.Dataset) -> float:
    """Per nm."""
    if "defect_count" not in wire or "lead" in wire.dims:
        return np.nan
    counts = wire.defect_count.transpose("realization", "length").variable[:, -1]
    total, rows = Moments((1,)), max(1, _BLOCK_VALUES // wire.sizes["length"])
    for first in range(0, len(counts), rows):
        block = loaded(counts[first : first + rows])[:, None]
        total.add(np.where(block >= 0, block, np.nan))
    return float(total.mean[0] / wire.length[-1])


def _disordered(wire: xr.Dataset, sampled_density: float) -> Disordered:
    def number(name: str) -> float:
        return float(wire[name]) if name in wire else np.nan

    density, spins = number("defect_density"), round(1 / conductance_per_transmission(wire))
    density = sampled_density if np.isnan(density) else density
    is_bare = not (number("coherence_length") < np.inf or number("has_contacts") == 1)
    return Disordered(density, number("layer_length"), number("matches_leads") == 1, spins, is_bare)


def _along_energy(wire: xr.Dataset, name: str) -> Array:
    """NaN where it is not known."""
    if name not in wire or not wire.sizes["realization"]:
        return np.full(wire.sizes["energy"], np.nan)
    return np.where((values := loaded(wire[name])) >= 0, values, np.nan)


def _pass(
    logs: xr.Variable, by_energy: list[list[Any]], averages: Sequence[Average | HeatAverage]
) -> None:
    """Gives every block of ln T to the averages, and to what each energy has in `by_energy`."""
    rows = _BLOCK_VALUES // (logs.shape[2] * -(-len(averages) // 4)) // 16 * 16 or 16
    for first in range(0, len(logs), rows):
        for average in averages:
            average.begin((min(rows, len(logs) - first), logs.shape[2]))
        for energy, block in _energy_slices(logs, slice(first, first + rows)):
            for one_energy in by_energy:
                one_energy[energy].add(block)
            for average in averages:
                average.add(energy, block)
        for average in averages:
            average.end()


def summarize(wire: xr.Dataset, options: Options, with_localization: bool) -> xr.Dataset:
    """For a dataset whose ln T has the dimensions CORE, and perhaps a gate's. Its lengths rise."""
    if holds_phonons(wire):
        return _of_phonons(wire, options)
    if GATE in wire.log_transmission.dims:
        ones = (wire.isel({GATE: [index]}) for index in range(wire.sizes[GATE]))
        parts = [
            _at_one_transmission(_without_gate(one), options, with_localization) for one in ones
        ]
        summary = xr.concat(parts, GATE, data_vars="all")
    else:
        summary = _at_one_transmission(wire, options, with_localization)
    return summary.assign(EachWire(wire, options).transistor_statistics() if Gate.of(wire) else {})


class _ByEnergy:
    """What each energy gathers in a pass: the decay of its ln T, and its mean free path."""

    def __init__(self, wire: xr.Dataset, fits: Fits) -> None:
        self.density, self.channels = _defect_density(wire), _along_energy(wire, "channels")
        self.curves, disordered = (
            [Decay(fits) for _ in self.channels],
            _disordered(wire, self.density),
        )
        pairs = zip(self.channels, _along_energy(wire, "defect_resistance"), strict=True)
        self.paths = [Ohm(fits.lengths, disordered, *pair) for pair in pairs]

    def results(self) -> list[dict[str, Any]]:
        return [
            curve.results(np.log(count), self.density) | path.results()
            for curve, path, count in zip(self.curves, self.paths, self.channels, strict=True)
        ]


def _of_phonons(wire: xr.Dataset, options: Options) -> xr.Dataset:
    averages = [HeatAverage(wire, temperature) for temperature in options.temperatures]
    with np.errstate(all="ignore"):
        each = _ByEnergy(wire, Fits(wire.length.values, options.fit_range))
        _pass(wire.log_transmission.transpose(*CORE).variable, [each.curves, each.paths], averages)
        by_energy, heat = each.results(), [average.results() for average in averages]
        for message in first_warnings([x.doubt for x in averages if x.doubt]):
            warnings.warn(message, EnsembleWarning, stacklevel=2)
    _warn_of_cuts(by_energy)
    wanted, methods = variables.BY_ENERGY | variables.WIRE_BY_ENERGY, _Methods(False, False)
    collected = _collected(by_energy, {"energy": len(by_energy)}, wanted, methods)
    collected |= _collected(heat, {"temperature": len(heat)}, variables.HEAT, methods)
    return xr.Dataset(collected | observables.means(wire))


def _without_gate(wire: xr.Dataset) -> xr.Dataset:
    """In its ln T, which has one voltage."""
    return wire.assign(log_transmission=wire.log_transmission.isel({GATE: 0}, drop=True))


def _at_one_transmission(wire: xr.Dataset, options: Options, with_localization: bool) -> xr.Dataset:
    logs = wire.log_transmission.transpose(*CORE).variable
    is_measured = "coherence_length" in wire or "has_contacts" in wire
    coherence = (
        np.fmin(float(wire.get("coherence_length", np.inf)), np.inf) if is_measured else None
    )
    energy_grid, fits = EnergyGrid.of(wire), Fits(wire.length.values, options.fit_range, coherence)
    energies, windows = energy_grid.energies, options.windows(electrons := Electrons.of(wire))
    is_resolved, is_resampled = "bin" in wire.dims, "population" in wire.dims
    log_spin = np.log(conductance_per_transmission(wire))
    with np.errstate(all="ignore"):
        each = _ByEnergy(wire, fits)
        density, channels, curves, paths = each.density, each.channels, each.curves, each.paths
        populations = _populations(wire) if is_resampled and len(logs) else None
        results, problems, every_average = [], defaultdict(list), []
        for first in range(0, len(windows), _WINDOWS_AT_ONCE):
            averages = [
                Average(energy_grid, window, fits, is_resolved and window.temperature > 0, log_spin)
                for window in windows[first : first + _WINDOWS_AT_ONCE]
            ]
            _pass(
                logs, [] if first else [curves, paths] if with_localization else [curves], averages
            )
            if len(logs):
                _add_resolved(wire, [average for average in averages if average.is_resolved])
            for average in averages:
                if populations:
                    average.add_populations(*populations)
                results.append(average.results(channels, density))
                every_average.append((average.window, average.weights))
                for kind, message in average.problems.items():
                    problems[kind].append(message)
        for index, curve in enumerate(curves):
            if populations:
                curve.use_populations(*(population[:, index] for population in populations))
        by_energy = each.results()
        if electrons.filling:
            free_paths = np.array([[x[f"free_path{y}"] for x in by_energy] for y in ("", "_error")])
            elastic = None if (coherence or np.inf) < np.inf else free_paths
            for (window, weights), result in zip(every_average, results, strict=True):
                result |= carriers(electrons.filling, window, weights, result, channels, elastic)
    by_window = np.array(results)
    for message in (
        warning for messages in problems.values() for warning in first_warnings(messages)
    ):
        warnings.warn(message, EnsembleWarning, stacklevel=2)
    if len(logs) and "target_channels" in wire:  # a target that has no channels is not cut off
        for one_energy, count in zip(by_energy, loaded(wire.target_channels), strict=True):
            one_energy["cut"] = one_energy["cut"] * (count != 0)
    _warn_of_cuts(by_energy)
    if is_resampled:
        _warn_of_collapse(by_energy, wire)

    grid = {name: len(axis) for name, axis in options.axes(wire).items() if name != "bias"}
    by_window = by_window.reshape(-1, 1 + len(options.biases))
    methods = _Methods(is_resampled, is_resolved)
    wanted = variables.BY_ENERGY | (variables.RESAMPLED if is_resampled else {})
    wanted |= variables.WIRE_BY_ENERGY if with_localization else {}
    collected = _collected(by_energy, {"energy": len(energies)}, wanted, methods)
    wanted = variables.THERMAL | (variables.RESOLVED if is_resolved else {})
    wanted |= variables.WIRE_THERMAL if with_localization else {}
    wanted |= (variables.OHMIC if coherence else {}) | variables.CARRIERS
    collected |= _collected(list(by_window[:, 0]), grid, wanted, methods)
    if options.biases:
        sizes = grid | {"bias": len(options.biases)}
        collected |= _collected(list(by_window[:, 1:].ravel()), sizes, variables.CURRENT, methods)
    return xr.Dataset(collected | observables.means(wire))


def _add_resolved(wire: xr.Dataset, averages: list[Average]) -> None:
    if averages:
        bins = Bins(wire, [average.window for average in averages])
        for first in range(0, wire.sizes["realization"], bins.rows):
            for average, integrals in zip(
                averages, bins.integrals(slice(first, first + bins.rows)), strict=True
            ):
                average.add_resolved(integrals)


def _populations(wire: xr.Dataset) -> list[Array]:
    return [loaded(wire[name].transpose("population", *CORE[1:])) for name in POPULATIONS]


def _warn_of_cuts(by_energy: list[dict[str, Any]]) -> None:
    some = [
        one_energy
        for one_energy in by_energy
        if one_energy.get("verdict") == Verdict.SOME_WIRES_ARE_CUT
    ]
    if some:
        worst = max(some, key=lambda one_energy: one_energy["cut"][-1])
        warnings.warn(
            f"{worst['cut'][-1]:,.0f} of {worst['realizations']:,.0f} wires are cut through, and "
            "have T = 0 (see `cut_realizations`). They count in ⟨T⟩, and make ⟨ln T⟩ -inf. ξ of "
            "the others is `rough_localization_length`. To avoid cuts, weaken the disorder.",
            EnsembleWarning,
            stacklevel=2,
        )


def _warn_of_collapse(by_energy: list[dict[str, Any]], wire: xr.Dataset) -> None:
    flags = np.array([one_energy["rests_on_few"] for one_energy in by_energy])
    if flags.any():
        warnings.warn(
            f"The populations of rare wires have collapsed at {flags.any(axis=1).sum()} of the "
            f"energies, from {float(wire.length[flags.any(axis=0).argmax()]):.4g} nm on. The mean "
            "is flagged there, and is most likely too low. Raise sampling.realizations, which "
            "makes the populations larger.",
            EnsembleWarning,
            stacklevel=2,
        )


def log_conductances(
    wire: xr.Dataset, temperatures: tuple[float, ...], potentials: tuple[float, ...]
) -> tuple[int, Iterator[Array]]:
    """The rows in a block, and blocks of ln G and its error: (2, rows, temperature, μ, length)."""
    each, count = EachWire(wire, Options(temperatures, potentials, None)), wire.sizes["realization"]

    def pair(response: Response) -> list[Array]:
        logs, errors = response.log_conductance, response.errors
        exact = np.where(np.isnan(logs), np.nan, 0.0)
        return [logs, exact if errors is None else np.log1p(errors.sum(axis=0))]

    def block(rows: slice) -> Array:
        by_window = np.moveaxis(np.array(list(map(pair, each.responses(rows)))), 0, 2)
        return by_window.reshape(2, -1, len(temperatures), len(potentials), wire.sizes["length"])

    rows = min(each.rows, count)
    return rows, (block(slice(first, first + rows)) for first in range(0, count, rows))


class _Methods(NamedTuple):
    is_resampled: bool
    is_resolved: bool

    def of(self, variable: variables.Variable, is_thermal: bool) -> str:
        if self.is_resampled and variable.key in variables.ARITHMETIC:
            return "resampled populations" + ", on the energy grid" * is_thermal
        integral = ", with every resonance" if self.is_resolved else ", on the energy grid"
        return "plain sample" + integral * is_thermal


def _collected(
    results: list[dict[str, Any]],
    sizes: dict[str, int],
    wanted: dict[str, variables.Variable],
    methods: _Methods,
) -> dict[str, xr.Variable]:
    collected = {}
    for (name, variable), suffix in product(wanted.items(), ("", "_error")):
        if (key := variable.key + suffix) in results[0]:
            dtype = "i1" if variable.flags else "i4" if key in ("realizations", "cut") else "f8"
            values = np.array([result[key] for result in results], dtype)
            dimensions = (*sizes, "length")[: len(sizes) + values.ndim - 1]
            shaped = values.reshape(*sizes.values(), *values.shape[1:])
            about = variable.attributes(bool(suffix)) | {
                "method": methods.of(variable, "temperature" in sizes)
            }
            collected[name + suffix] = xr.Variable(dimensions, shaped, about)
    return collected
