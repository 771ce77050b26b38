"""A summary as a file, and its localization lengths in words."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.analysis.decay import Verdict
from ensemble.analysis.free_path import PathStatus
from ensemble.errors import InputError


def write_summary(summary: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".nc":
        summary.compute().drop_encoding().to_netcdf(path, engine="scipy")
    elif path.suffix.lower() == ".csv":
        long_table(summary.compute()).to_csv(path, index=False)
    else:
        raise InputError(f"{path} has no ending that names a format. Use .csv or .nc (NetCDF).")


def long_table(summary: xr.Dataset) -> pd.DataFrame:
    """A row for each number: its quantity, where it stands, its value, error and units."""
    frames = []
    for name, variable in summary.data_vars.items():
        if str(name).endswith("_error") and str(name).removesuffix("_error") in summary:
            continue
        pair = xr.Dataset(
            {"value": variable.astype(float), "error": summary.get(f"{name}_error", np.nan)}
        )
        frame = pair.expand_dims(quantity=[name]).to_dataframe().reset_index()
        meanings = dict(enumerate(variable.attrs.get("flag_meanings", "").split()))
        frames.append(
            frame.assign(units=variable.attrs["units"], meaning=frame["value"].map(meanings))
        )
    table = pd.concat(frames)
    last = ["value", "error", "units", "meaning"]
    for name in summary.coords:
        if summary[name].dtype.kind in "UO":  # a spreadsheet must not take a name for a formula
            table[name] = table[name].str.replace(r"^(?=[=+\-@])", "'", regex=True)
    return table[[column for column in table if column not in last] + last]


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def with_units(name: str, variable: xr.DataArray) -> str:
    units = variable.attrs.get("units", "1")
    return name if units == "1" else f"{name} ({units})"


def with_error(value: float, error: float) -> str:
    if not np.isfinite(value):
        return "–" if np.isnan(value) else f"{value:g}"
    if not error > 1e-9 * abs(value):
        return f"{value:.6g}"
    if 1e-3 < abs(value) < 1e7 or error > abs(value) > 1e-7:
        decimals = max(0, 1 - int(np.floor(np.log10(error))))
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    return f"{value:.2e} ± {error:.1e}"


def free_path_in_words(point: xr.Dataset) -> str:
    """ℓ in nm at one energy, or why there is none."""
    if np.isnan(status := float(point.mean_free_path_status)):
        return "–"
    return {
        PathStatus.LENGTHS_TOO_LONG: "needs more lengths",
        PathStatus.NO_TRANSMISSION: "none",
        PathStatus.TOO_FEW_REALIZATIONS: "needs more wires",
        PathStatus.SOME_WIRES_ARE_CUT: "none: wires are cut",
        PathStatus.NOT_THE_BARE_WIRE: "needs the bare wire",
    }.get(
        PathStatus(int(status)),
        with_error(float(point.mean_free_path), float(point.mean_free_path_error)),
    )


def localization_in_words(point: xr.Dataset, prefix: str = "") -> str:
    """ξ in nm at one energy, or why there is none."""
    xi, error, rough, stop, status = (
        float(point[prefix + name])
        for name in (
            "localization_length",
            "localization_length_error",
            "rough_localization_length",
            "fit_stop",
            "localization_status",
        )
    )
    if np.isnan(status):  # this point of a sweep does not have the energy
        return "–"
    if status == Verdict.WIRE_TOO_SHORT:
        if np.isinf(rough):
            return f"not reliable: no decay within {stop:.4g} nm"
        needed = float(f"{2 * rough:.2g}")
        return f"not reliable: the wire ({stop:.4g} nm) is shorter than 2ξ (about {needed:g} nm)"
    if status == Verdict.SOME_WIRES_ARE_CUT:
        others = f"; about {rough:.3g} in the others" if rough < np.inf else ""
        return f"none: some wires are cut{others}"
    return {
        Verdict.NO_TRANSMISSION: "none: no open channel, or a cut wire",
        Verdict.TOO_FEW_REALIZATIONS: "not reliable: too few realizations",
        Verdict.OUTSIDE_THE_ENERGY_WINDOW: "none: outside the energy window",
        Verdict.NOT_RESOLVED: "not reliable: G is not resolved",
        Verdict.OHMIC: "none: R grows linearly",
        Verdict.DEPHASED: "none: dephasing lifts T",
    }.get(Verdict(int(status)), with_error(xi, error))
