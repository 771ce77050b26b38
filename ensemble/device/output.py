"""One device's result as tables, as figures and as atoms."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from ase import Atoms, io

from ensemble.analysis.accessor import Accessor, check_figure_name
from ensemble.errors import InputError

_MOST_CURVES = 7


def energy_table(result: xr.Dataset, eigenvalues: bool, fano: bool) -> pd.DataFrame:
    names = ["log_transmission", "transmission", "channels", "energy_step"]
    if result.attrs["spin_degeneracy"] == 1:
        names.append("conductance")
    table = result[[*names, "fano_factor"] if fano else names].to_dataframe().reset_index()
    if eigenvalues:
        for number, values in enumerate(result.eigenvalue.values.T, start=1):
            table[f"eigenvalue_{number}"] = values
    return table


def density_table(result: xr.Dataset) -> pd.DataFrame:
    return result.density_of_states.to_dataframe().reset_index()


def _is_mostly_dark(result: xr.Dataset) -> bool:
    """Whether a linear axis would show little but zero."""
    passing = result.transmission.values[result.transmission.values > 0]
    return len(passing) > 0 and bool(np.median(passing) < 0.01)


def save_figure(result: xr.Dataset, path: Path) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    from ensemble.analysis.axes import key, save
    from ensemble.analysis.curves import COLOURS, distinct_colours

    check_figure_name(path)
    result, panels = result.sortby("energy"), 1 + ("density_of_states" in result)
    figure = Figure(figsize=(7.0, 3.4 * panels), layout="constrained")
    top, *below = figure.subplots(panels, squeeze=False)[:, 0]
    marker = "o" if result.sizes["energy"] < 30 else ""
    top.plot(
        result.energy, result.channels, ":", drawstyle="steps-mid", color="0.4", label="ideal wire"
    )
    top.plot(result.energy, result.transmission, marker=marker, color=COLOURS[0], label="device")
    lines = top.plot(
        result.energy,
        result.eigenvalue,
        marker=marker,
        markersize=3,
        linewidth=0.7,
        color=COLOURS[1],
    )
    for line in lines[:1]:
        line.set_label("its eigenvalues")
    top.set(xlabel="energy from the Fermi level (eV)", ylabel="transmission")
    if _is_mostly_dark(result):
        top.set_yscale("log", nonpositive="mask")
    key(top)
    for ax in below:
        density = result.density_of_states
        label = f"density of states (1/eV{' per spin' * (result.attrs['spin_degeneracy'] == 2)})"
        along = density[density.dims[1]]
        ax.set_xlabel("position (nm)" if along.name == "position" else "orbital")
        if len(density) <= _MOST_CURVES or not density.any():
            shown = density[:_MOST_CURVES].sortby("energy")
            for curve, colour in zip(shown, distinct_colours(len(shown), True), strict=True):
                ax.plot(
                    along, curve, color=colour, linewidth=1, label=f"E = {float(curve.energy):g} eV"
                )
            ax.set_ylabel(label)
            key(ax)
        else:
            scale = LogNorm(*np.quantile(density.values[density.values > 0], [0.01, 1]))
            mesh = ax.pcolormesh(
                along, density.energy, density, norm=scale, cmap="cividis", rasterized=True
            )
            figure.colorbar(mesh, label=label)
            ax.set_ylabel("energy (eV)")
    save(figure, path)


def save_picture(result: xr.Dataset, path: Path, window: list[float] | None) -> None:
    """At the energy with the highest T. A long wire gets its profile above the maps."""
    from matplotlib.figure import Figure

    from ensemble.analysis.axes import save
    from ensemble.analysis.local_plots import WIDEST

    check_figure_name(path)
    _refuse_without_atoms(result, path)
    one, length = result.isel(result.log_transmission.argmax(...)), float(result.atom_along.max())  # type: ignore[arg-type]
    shown = np.ptp(window) if window else min(length, WIDEST)
    height = 0.7 + np.clip(5.4 * np.ptp(one.atom_across.dropna("atom").values) / (shown or 1), 1, 3)
    heights = {"profile": 2.6} if length > shown else {}
    heights |= dict.fromkeys(("bond_current", "atom_density"), height)
    figure = Figure(figsize=(7.0, 0.3 + sum(heights.values())), layout="constrained")
    panels = figure.subplots(len(heights), height_ratios=list(heights.values()))
    for kind, ax in zip(heights, panels, strict=True):
        Accessor(one).plot(kind, ax=ax, window=window)
    figure.suptitle(f"E = {float(one.energy):.6g} eV, T = {float(one.transmission):.3g}")
    save(figure, path)


def write_atoms(result: xr.Dataset, path: Path) -> None:
    """Extended XYZ, with a frame for each energy. An atom's `current` is ½ Σ J (r' - r), in Å."""
    _refuse_without_atoms(result, path)
    positions, ends = result.atom_position.values, (result.bond_first, result.bond_second)
    halves, frames = (positions[ends[1]] - positions[ends[0]]) / 2, []
    for one in (result.isel(energy=index) for index in range(result.sizes["energy"])):
        currents, density = np.zeros_like(positions), one.atom_density.fillna(0).values
        for atoms in ends:
            np.add.at(currents, atoms.values, one.bond_current.values[:, None] * halves)
        # The format has eight decimals, so small values are scaled, or given as logarithms.
        unit, logs = abs(currents).max() or 1.0, float(one.log_transmission)
        info = {"at_energy": float(one.energy), "log_transmission": logs, "current_unit": unit}
        frames.append(frame := Atoms(result.atom_number.values, positions, info=info))
        frame.arrays["current"], frame.arrays["density"] = currents / unit, density
        frame.arrays["log10_density"] = np.log10(np.maximum(density, 1e-300))
    with path.open("w", encoding="utf-8") as file:
        io.write(file, frames, format="extxyz")


def _refuse_without_atoms(result: xr.Dataset, path: Path) -> None:
    if "atom_position" not in result:
        raise InputError(f"{path} needs atoms, and this device has matrices. Use Python's result.")
