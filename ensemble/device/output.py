"""One device's result as tables and as a figure."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.accessor import check_figure_name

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
