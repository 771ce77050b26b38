"""The error budget: how far ξ, or the phonons' κ, moves when a numerical setting is tightened.

Each realization has a share s in it: ξ = -2 / ⟨s⟩ with its slope of ln T, and κ = ⟨s⟩. The two runs
share their seed, and the error of a shift comes from the spread of s / ⟨s⟩ - s' / ⟨s'⟩. That is
right whether or not the wires resemble each other, and small where they do.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble._util.words import counted
from ensemble.analysis.decay import Fits
from ensemble.analysis.heat import holds_phonons
from ensemble.analysis.loading import loaded
from ensemble.analysis.tables import aligned
from ensemble.core.attributes import described
from ensemble.core.blocks import Array

_SIGNIFICANT = 3.0  # standard errors
_ROWS_AT_ONCE = 4096


class Quantity(NamedTuple):
    words: str
    variable: str  # of the summary
    axis: str
    power: int  # of ⟨s⟩


XI = Quantity("ξ", "localization_length", "energy", -1)
HEAT = Quantity("the heat conductance", "mean_heat_conductance", "temperature", 1)


def quantity_of(dataset: xr.Dataset) -> Quantity:
    """Of a summary, or of a budget."""
    return HEAT if holds_phonons(dataset) or XI.variable not in dataset else XI


class Row(NamedTuple):
    setting: str
    change: str  # or why there is none
    remedy: str = ""
    shares: Array | None = None  # (realizations, energies or temperatures), when tightened


def slopes_of(dataset: xr.Dataset, starts: Array, stops: Array) -> Array:
    """(realizations, energies): of ln T, between these lengths. NaN where they cannot be fitted."""
    lengths, slopes = dataset.length.values, []
    for index, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        logs = dataset.log_transmission.isel(energy=index)
        is_fit = ((start * (1 - 1e-9) <= lengths) & (lengths <= stop * (1 + 1e-9))).sum() > 1
        weights = Fits(lengths, (start, stop)).weights[0] if is_fit else np.nan * lengths
        firsts = range(0, len(logs), _ROWS_AT_ONCE)
        parts = (loaded(logs[i : i + _ROWS_AT_ONCE]) for i in firsts)
        with np.errstate(invalid="ignore"):
            slopes.append(np.concatenate([part @ weights for part in parts]))
    return np.transpose(slopes)


def paired_shift(slopes: Array, tightened: Array, power: int = -1) -> tuple[Array, Array]:
    """ξ' / ξ - 1 and its error: at each energy, and last their mean over the energies."""
    slopes = slopes[: len(tightened)]
    if power > 0:  # κ goes with ⟨s⟩, and ξ with its inverse
        slopes, tightened = tightened, slopes
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = slopes.mean(axis=0) / tightened.mean(axis=0)
        ratio[~(ratio > 0)] = np.nan  # one of the wires does not decay, or is cut
        shares = ratio * (slopes / slopes.mean(axis=0) - tightened / tightened.mean(axis=0))
        known = np.isfinite(ratio)
        ratio = np.append(ratio, ratio[known].sum() / known.sum())
        shares = np.column_stack([shares, shares[:, known].sum(axis=1) / known.sum()])
    return ratio - 1, shares.std(axis=0, ddof=1) / np.sqrt(len(shares))


def budget_of(summary: xr.Dataset, shares: Array, rows: list[Row]) -> xr.Dataset:
    """`summary` and `shares` are the campaign's own."""
    words, name, axis, power = quantity_of(summary)
    value, error = (
        summary[x].isel(length=-1, missing_dims="ignore") for x in (name, f"{name}_error")
    )
    shares = np.where(np.isfinite(value.values), shares, np.nan)
    unknown = np.full((2, len(value) + 1), np.nan)
    pairs = [unknown if x.shares is None else paired_shift(shares, x.shares, power) for x in rows]
    shifts, errors = np.swapaxes(pairs, 0, 1)
    both, about = ("setting", axis), f"relative change of {words}, when the setting is tightened"
    return xr.Dataset(
        {
            "shift": (both, shifts[:, :-1], described(about)),
            "shift_error": (both, errors[:, :-1], described("its standard error")),
            "mean_shift": ("setting", shifts[:, -1], described(f"its mean over the {axis}")),
            "mean_shift_error": ("setting", errors[:, -1], described("its standard error")),
            name: (axis, value.values, described(f"{words} as the campaign gives it", value.units)),
            "statistical_error": (
                axis,
                (error / value).values,
                described(f"relative standard error of {words}"),
            ),
        },
        {"setting": [row.setting for row in rows], axis: summary[axis].variable},
        {
            "changes": [row.change for row in rows],
            "remedies": [row.remedy for row in rows],
            "realizations": len(shares),
            "length": float(summary.length[-1]),
        },
    )


def first_to_change(budget: xr.Dataset) -> str | None:
    """The setting with the largest shift that is both significant and beyond the error bar."""
    sizes = []
    for name, bar in (
        ("shift", budget.statistical_error),
        ("mean_shift", budget.statistical_error.mean()),
    ):
        size = abs(budget[name])
        sizes.append(size.where((size > _SIGNIFICANT * budget[f"{name}_error"]) & (size > bar), 0))
    largest = np.maximum(sizes[0].max(quantity_of(budget).axis).values, sizes[1].values)
    return str(budget.setting.values[largest.argmax()]) if largest.any() else None


def budget_in_words(budget: xr.Dataset) -> str:
    words, variable, axis, _ = quantity_of(budget)
    where = f"at ({budget[axis].units})"
    table = [["setting", "tightened", "mean shift", "largest shift", where, "statistical error"]]
    left_out, about = [], budget.attrs
    for setting, change in zip(budget.setting.values, about["changes"], strict=True):
        row = budget.sel(setting=setting)
        if row["shift"].isnull().all():
            left_out.append(f"Not measured, {setting}: {change}")
            continue
        worst = row.isel({axis: abs(row["shift"]).argmax(axis)})
        shifts = (_percent(worst[name], worst[f"{name}_error"]) for name in ("mean_shift", "shift"))
        bar = f"{100 * float(worst.statistical_error):.1f} %"
        table.append([setting, change, *shifts, f"{float(worst[axis]):g}", bar])
    advice = f"No setting moves {words} significantly beyond its statistical error."
    if first := first_to_change(budget):
        remedy = about["remedies"][list(budget.setting.values).index(first)]
        advice = f"Change the {first} first: {remedy}."
    heading = (
        f"Error budget: how far {words} moves when one setting is tightened, from "
        f"{about['realizations']:,} realizations of {about['length']:.6g} nm at "
        f"{counted(int(budget[variable].count()), axis)}."
    )
    return "\n".join([heading, "", *aligned(table), "", *left_out, advice])


def _percent(value: xr.DataArray, error: xr.DataArray) -> str:
    return f"{round(100 * float(value), 1) + 0.0:+.1f} ± {100 * float(error):.1f} %"
