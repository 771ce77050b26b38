"""Pictures of one wire: its currents and its density on the atoms, and their profile along it."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize

from ensemble.analysis.axes import key, title_of
from ensemble.analysis.curves import COLOURS
from ensemble.core.blocks import Array
from ensemble.errors import InputError

WIDEST = 12.0  # nm, of a map that still shows each bond
_MOST_ARROWS, _MOST_STEPS = 150, 2000
_ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "mid"}
_ARROWS |= {"width": 0.002, "headwidth": 6, "color": "darkorange", "zorder": 3}
_DECADES = 3  # of a map's densities


def _one(dataset: xr.Dataset, energy: float | None) -> xr.Dataset:
    if "atom_along" not in dataset:
        raise InputError(
            "This plot needs atoms with their currents. Use `ensemble.picture`, or `transmit` on "
            "atoms with local=True."
        )
    if dataset.energy.ndim:
        wanted = (
            dataset.energy[dataset.log_transmission.argmax("energy")] if energy is None else energy
        )
        dataset = dataset.sortby("energy").sel(energy=wanted, method="nearest")
    if not dataset.atom_density.max() > 0:
        raise InputError(f"No wave enters at {float(dataset.energy):g} eV. Choose another energy.")
    return dataset


def _window(one: xr.Dataset, window: tuple[float, float] | None) -> tuple[float, float]:
    """By default the whole wire, or its part where the density is highest."""
    along, end = one.atom_along.values, float(one.atom_along.max())
    if window is None:
        start = np.clip(along[np.nanargmax(one.atom_density)] - WIDEST / 2, 0, max(0, end - WIDEST))
        return start, min(start + WIDEST, end)
    if np.shape(window) != (2,) or not ((window[0] <= along) & (along <= window[1])).any():
        raise InputError(
            f"window = {window} holds no atom. Give two lengths from 0 to {end:.4g} nm."
        )
    return window


def _atom_size(window: tuple[float, float]) -> float:
    return float(min(60, (40 / max(np.ptp(window), 1)) ** 2))


def _as_a_map(
    one: xr.Dataset, ax: Axes, window: tuple[float, float], scale: Any, name: str
) -> Axes:
    rings = one.defect_along, one.defect_across, 1.5 * _atom_size(window)
    ax.scatter(*rings, "none", edgecolors="tab:red", zorder=4)
    ax.figure.colorbar(scale, ax=ax, label=name, aspect=10)
    ax.set(xlim=(window[0] - 0.1, window[1] + 0.1), aspect="equal")
    ax.set(xlabel=title_of(one.atom_along), ylabel=title_of(one.atom_across))
    return ax


def bond_current(
    dataset: xr.Dataset,
    ax: Axes,
    energy: float | None = None,
    window: tuple[float, float] | None = None,
) -> Axes:
    """Arrows on the strongest bonds give the direction. Red rings mark the defects."""
    one = _one(dataset, energy)
    window, points = _window(one, window), np.column_stack([one.atom_along, one.atom_across])
    starts, ends = points[one.bond_first], points[one.bond_second]
    inside = np.flatnonzero((starts[:, 0] >= window[0] - 0.3) & (starts[:, 0] <= window[1] + 0.3))
    inside = inside[np.argsort(abs(one.bond_current.values[inside]))]
    currents, starts, steps = (
        one.bond_current.values[inside],
        starts[inside],
        (ends - starts)[inside],
    )
    if girth := float(one.girth):  # a bond across the cut leaves the picture at its edge
        steps[:, 1] -= girth * np.round(steps[:, 1] / girth)
    norm = Normalize(0, abs(currents).max(initial=1e-300))
    shares = abs(currents) / (norm.vmax or 1)
    lines = LineCollection(
        list(np.stack([starts, starts + steps], axis=1)),
        array=abs(currents),
        norm=norm,
        cmap="YlGnBu",
        linewidths=0.6 + 2.4 * shares,
        rasterized=True,
    )
    ax.add_collection(lines)
    if len(strong := np.flatnonzero(shares > 0.3)[-_MOST_ARROWS:]):
        (x, y), (u, v) = (starts + steps / 2)[strong].T, steps[strong].T * np.sign(currents[strong])
        ax.quiver(x, y, u, v, **_ARROWS)
    return _as_a_map(one, ax, window, lines, "bond current")


def atom_density(
    dataset: xr.Dataset,
    ax: Axes,
    energy: float | None = None,
    window: tuple[float, float] | None = None,
) -> Axes:
    one = _one(dataset, energy)
    window, along = _window(one, window), one.atom_along.values
    inside = (window[0] <= along) & (along <= window[1])
    values = one.atom_density.values[inside]
    highest = max(values.max(), 1e-300)
    norm = LogNorm(max(values.min(), highest / 10**_DECADES) / 1.01, highest, clip=True)
    across, size = one.atom_across.values[inside], _atom_size(window)
    dots = ax.scatter(
        along[inside], across, size, values, norm=norm, cmap="cividis", rasterized=True
    )
    return _as_a_map(one, ax, window, dots, "density (1/eV)")


def profile(
    dataset: xr.Dataset,
    ax: Axes,
    energy: float | None = None,
    window: tuple[float, float] | None = None,
) -> Axes:
    """The mean density, and the strongest current. The maps' window is shaded."""
    one = _one(dataset, energy)
    along, is_own = one.atom_along.values, np.isfinite(one.atom_along.values)
    step = max(0.5, along[is_own].max() / _MOST_STEPS)
    steps: Array = (np.nan_to_num(along) // step).astype(int)
    with np.errstate(invalid="ignore"):
        density = np.bincount(steps[is_own], one.atom_density[is_own]) / np.bincount(steps[is_own])
    strongest, middles = np.zeros(len(density)), (np.arange(len(density)) + 0.5) * step
    np.maximum.at(strongest, steps[one.bond_first], abs(one.bond_current.values))
    ax.plot(middles, density, color=COLOURS[0], linewidth=1, label="mean density (1/eV)")
    ax.plot(middles, strongest, color=COLOURS[1], linewidth=1, label="strongest bond current")
    below = {"transform": ax.get_xaxis_transform(), "color": "tab:red", "label": "defects"}
    ax.plot(one.defect_along, 0.03 + 0 * one.defect_along, "|", **below)  # type: ignore[arg-type]
    ax.axvspan(*_window(one, window), color="0.85", zorder=0)
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=title_of(one.atom_along), ylabel="waves from the left")
    key(ax, is_above=True)
    return ax
