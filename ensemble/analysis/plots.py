"""Figures of a summary. Bands and bars are one standard error."""

from collections.abc import Iterator
from itertools import cycle, product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import AxLine

from ensemble.analysis.decay import Verdict
from ensemble.analysis.tables import with_units
from ensemble.analysis.variables import CONDUCTANCE, CONVENTION
from ensemble.errors import InputError
from ensemble.observables import OBSERVABLES

# Okabe and Ito's palette, without its yellow. Markers differ too, for print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>p"
_MOST_CURVES = 12
_NOTHING = "No value is finite.\nIs the energy or μ in a gap, or the run unfinished?"
_LINES = {"typical": "-", "mean": "--", "mean of a few wires": ":"}
_SYMBOLS = {
    "temperature": "{:g} K",
    "chemical_potential": "μ = {:g} eV",
    "energy": "E = {:g} eV",
    "bias": "{:g} V",
    "length": "L = {:.4g} nm",
    "probability": "p = {:g}",
    "field_magnetic": "B = {:g} T",
}


def plain(text: Any) -> str:
    """A user's text, which Matplotlib must not read as a formula."""
    return str(text).replace("$", r"\$")


def _curves(
    summary: xr.Dataset, name: str, along: str
) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
    """One for each value of the other dimensions, or an even choice of them."""
    if name not in summary:
        raise InputError(f"This dataset has no {name}. A junction has conductances only.")
    own = summary[along].dims[:1] if along != "length" else ()  # as for a tube's diameter
    others = [str(d) for d in summary[name].dims if d not in (along, "step", *own)]
    every = list(product(*(range(summary.sizes[d]) for d in others)))
    if {"target", "source"} <= set(others):  # the diagonal is the reflection
        values = summary[name].transpose("target", "source", ...).values
        is_symmetric = values.shape[0] == values.shape[1] and np.allclose(
            values, values.swapaxes(0, 1), 1e-4, 0, equal_nan=True
        )  # unless there is a field
        steps = [i[others.index("target")] - i[others.index("source")] for i in every]
        every = [i for i, x in zip(every, steps, strict=True) if (x > 0 if is_symmetric else x)]
    for indices, colour, marker in zip(
        every[:: -(-len(every) // _MOST_CURVES)], cycle(COLOURS), cycle(_MARKERS)
    ):
        curve = summary.isel(dict(zip(others, indices, strict=True)))
        shown = [d for d in others if summary.sizes[d] > 1 or d == "length"]
        shown = shown if set(shown) - {"length"} else others[-3 if "length" in shown else -2 :]
        words = (
            plain(value)
            if isinstance(value := curve[d].item(), str)
            else _SYMBOLS.get(d, f"{d} {{:g}}").format(value)
            for d in shown
        )
        yield curve, {"color": colour, "marker": marker, "label": ", ".join(words)}


def is_empty(ax: Axes) -> bool:
    """Guide lines do not count."""
    points = [line.get_xydata() for line in ax.lines if not isinstance(line, AxLine)]
    points += [each.get_offsets() for each in ax.collections if isinstance(each, PathCollection)]
    return not any(np.isfinite(each).all(axis=1).any() for each in points)


def _label(ax: Axes, x: xr.DataArray, y: str, title: str = "") -> Axes:
    name = x.attrs.get("long_name", x.name)
    ax.set(xlabel=with_units("magnetic field" if name == "field_magnetic" else name, x), ylabel=y)
    ax.set_title(title, fontsize="medium")
    if is_empty(ax):
        ax.text(0.5, 0.5, _NOTHING, ha="center", va="center", transform=ax.transAxes)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False)
    return ax


def _band(ax: Axes, x: Any, y: Any, error: Any, style: dict[str, Any]) -> None:
    ax.plot(x, y, markevery=max(1, np.size(x) // 8), markersize=4, **style)
    x, low, high = np.atleast_1d(x, y - error, y + error)
    ax.fill_between(x, low, high, color=style["color"], alpha=0.25, linewidth=0)


def _at_full_length(summary: xr.Dataset) -> xr.Dataset:
    if "step" in summary.dims:
        return summary.isel(step=summary.length.notnull().sum("step") - 1)
    return summary.isel(length=[-1]) if "length" in summary.dims else summary


def _mean_and_typical(summary: xr.Dataset, ax: Axes, name: str, along: str, label: str) -> Axes:
    """Of `mean_name` and `typical_name`, by their size, on a logarithmic axis."""
    if f"mean_{name}" not in summary:
        raise InputError(f"This dataset has no {name}. Give statistics.biases, or --biases.")
    if along not in summary.coords:
        raise InputError(f"There is no '{along}' to plot against. Use length, or a dimension.")
    summary = summary if along == "length" else _at_full_length(summary)
    for curve, style in _curves(summary, f"mean_{name}", along):
        curve = curve.sortby(along) if curve[along].ndim else curve
        x, colour = curve[along], {"color": style["color"]}
        typical, mean = (abs(curve[f"{kind}_{name}"]) for kind in ("typical", "mean"))
        mean, is_sound = mean.where(mean > 0), curve[f"mean_{name}_flag"] == 0
        _band(ax, x, typical.where(typical > 0), curve[f"typical_{name}_error"], style)
        _band(
            ax, x, mean.where(is_sound), curve[f"mean_{name}_error"], colour | {"linestyle": "--"}
        )
        ax.plot(x, mean.where(~is_sound), ":", linewidth=1, **colour)
    if not is_empty(ax):
        ax.set_yscale("log")
        for words, line in _LINES.items():
            ax.plot([], [], line, color="grey", label=words)
    return _label(ax, summary[along], label)


def current(summary: xr.Dataset, ax: Axes, along: str = "bias") -> Axes:
    return _mean_and_typical(summary, ax, "current", along, "|current| (A)")


def transmission(summary: xr.Dataset, ax: Axes) -> Axes:
    """Against the energy, at the full length."""
    typical = np.exp(summary.mean_log_transmission)
    errors = typical * summary.mean_log_transmission_error
    both = summary.assign(typical_transmission=typical, typical_transmission_error=errors)
    return _mean_and_typical(both, ax, "transmission", "energy", "transmission")


def conductance(summary: xr.Dataset, ax: Axes, along: str = "length") -> Axes:
    """Against the length it is drawn from the logarithms, which are finite where G underflows."""
    if along != "length":
        return _mean_and_typical(summary, ax, "conductance", along, f"conductance ({CONDUCTANCE})")
    for curve, style in _curves(summary, "mean_conductance", "length"):
        decades = (curve[f"mean_log_conductance{x}"] / np.log(10) for x in ("", "_error"))
        _band(ax, curve.length, *decades, style)  # type: ignore[call-arg]
        mean = curve.mean_conductance.where(curve.mean_conductance > 0)
        error = curve.mean_conductance_error / mean / np.log(10)
        flagged = curve.mean_conductance_flag == 1
        _band(
            ax,
            curve.length,
            np.log10(mean.where(~flagged)),
            error,
            {"color": style["color"], "linestyle": "--"},
        )
        ax.plot(curve.length, np.log10(mean.where(flagged)), ":", color=style["color"], linewidth=1)
    title = "solid: typical; dashed: mean; dotted: mean of a few rare wires"
    return _label(ax, summary.length, f"log₁₀ of the conductance in {CONDUCTANCE}", title)


def localization_length(summary: xr.Dataset, ax: Axes, along: str = "energy") -> Axes:
    prefix = "thermal_" if along in ("temperature", "chemical_potential") else ""
    name, unsure = f"{prefix}localization_length", False
    if along not in summary.coords:
        raise InputError(
            f"There is no '{along}' to plot against. Use one of "
            f"{', '.join(map(str, summary.coords))}."
        )
    for curve, style in _curves(summary, name, along):
        x = np.atleast_1d(curve[along].values)
        x, order = (
            (np.array([plain(v) for v in x]), slice(None))
            if x.dtype.kind in "UO"
            else (x, np.argsort(x))
        )
        value, error, rough, status = (
            np.atleast_1d(curve[key])[order]
            for key in (
                name,
                f"{name}_error",
                f"{prefix}rough_localization_length",
                f"{prefix}localization_status",
            )
        )
        ax.errorbar(x[order], value, error, markersize=4, capsize=2, **style)
        short = (status == Verdict.WIRE_TOO_SHORT) & np.isfinite(rough)
        ax.plot(x[order][short], rough[short], "x", color=style["color"], alpha=0.6)
        unsure |= bool(short.any())
    low, high = ax.dataLim.intervaly
    if high > 30 * low > 0:
        ax.set_yscale("log")
    title = f"{CONVENTION}\n×: the wire is too short, so this is rough" if unsure else CONVENTION
    return _label(ax, summary[along], "localization length ξ (nm)", title)


def _versus_length(summary: xr.Dataset, ax: Axes, name: str, label: str, title: str = "") -> Axes:
    for curve, style in _curves(summary, name, "length"):
        _band(ax, curve.length, curve[name], curve[f"{name}_error"], style)
    return _label(ax, summary.length, label, title)


def running_localization_length(summary: xr.Dataset, ax: Axes) -> Axes:
    label = "-2L / ⟨ln(T / channels)⟩ (nm)"
    return _versus_length(summary, ax, "running_localization_length", label, CONVENTION)


def resistance(summary: xr.Dataset, ax: Axes) -> Axes:
    ax.set_yscale("log")
    return _versus_length(summary, ax, "typical_resistance", "typical resistance (Ω)")


def seebeck(summary: xr.Dataset, ax: Axes) -> Axes:
    return _versus_length(summary, ax, "seebeck_coefficient", "mean Seebeck coefficient (µV/K)")


def mean(summary: xr.Dataset, ax: Axes, variable: str | None = None) -> Axes:
    """By default, of the first observable that the summary has."""
    names = [name for each in OBSERVABLES.values() for name in each.statistics]
    known = [
        name for name in (*names, "log_transmission", "transmission") if f"mean_{name}" in summary
    ]
    if (variable := variable or known[0]) not in known:
        raise InputError(
            f"This dataset has no mean of {variable}. Use one of {', '.join(known)}, or add to "
            "sampling.observables."
        )
    values = summary[f"mean_{variable}"]
    return _versus_length(summary, ax, f"mean_{variable}", with_units(values.long_name, values))


def variance(summary: xr.Dataset, ax: Axes) -> Axes:
    for curve, style in _curves(summary, "var_log_transmission", "length"):
        _band(
            ax,
            -curve.mean_log_transmission,
            curve.var_log_transmission,
            curve.var_log_transmission_error,
            style,
        )
    ax.axline((0, 0), slope=2, color="grey", linestyle=":", label="var ln T = -2 ⟨ln T⟩")
    return _label(ax, xr.DataArray(0, name="-⟨ln T⟩"), "var ln T")


def distribution(histogram: xr.Dataset, ax: Axes) -> Axes:
    x = histogram[histogram.density.dims[0]]
    ax.errorbar(
        x, histogram.density, histogram.density_error, drawstyle="steps-mid", color=COLOURS[0]
    )
    title = (
        f"E = {float(histogram.energy):g} eV, L = {float(histogram.length):.4g} nm, "
        f"{int(histogram.realizations)} realizations"
    )
    return _label(ax, x, "probability density", title)
