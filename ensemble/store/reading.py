"""A store as a lazy dataset."""

import json
import warnings
from typing import Any

import numpy as np
import xarray as xr

from ensemble.attributes import described
from ensemble.errors import InputError
from ensemble.store.files import Folder
from ensemble.store.manifest import Manifest, find_manifest, read_manifest

_BY_REALIZATION = ("log_transmission", "defect_count", "fallback", "realization")
_DASK_CHUNK = 2 << 20  # bytes, at least: small tiles are read several to a task


def open_store(folder: Folder) -> xr.Dataset:
    manifest = read_manifest(folder)
    return _open_sweep(folder, manifest) if manifest.points else _open_one(folder, manifest)


def _open_group(folder: Folder, group: str | None, **options: Any) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a write under way
        where = folder.path or folder.location
        dataset = xr.open_zarr(where, group=group, consolidated=False, zarr_format=3, **options)
    labels = dataset.attrs.pop("labels", {})
    return dataset.assign_coords(
        {name: (name, values, described(name.replace("_", " "))) for name, values in labels.items()}
    )


def _open_one(folder: Folder, manifest: Manifest) -> xr.Dataset:
    rows, columns = manifest.tile
    together = max(1, _DASK_CHUNK // (8 * rows * columns * manifest.lengths))
    chunks = {"realization": rows * together, "energy": columns}
    try:
        # While a store grows, its arrays differ in size for a moment. So each is opened alone.
        parts = [
            _open_group(folder, None, chunks=chunks, drop_variables=set(_BY_REALIZATION) - {name})
            for name in _BY_REALIZATION[:-1]
        ]
        size = min(part.sizes["realization"] for part in parts)
        dataset = parts[0].isel(realization=slice(size))
        for name, part in zip(_BY_REALIZATION[1:], parts[1:], strict=False):
            dataset[name] = part[name].variable[:size]
        wire = _open_group(folder, "wire", chunks=None).load()
    except InputError:
        raise
    except Exception as error:  # Zarr and xarray have many ways to say it
        raise InputError(
            f"The store {folder} is still being made, or is damaged ({type(error).__name__}: "
            f"{error}). Running its campaign again completes it."
        ) from None
    index = ("realization", np.arange(size), described("realization"))
    return dataset.assign_coords(realization=index).merge(wire, combine_attrs="override")


def _open_sweep(folder: Folder, manifest: Manifest) -> xr.Dataset:
    """A point that has not begun is NaN. What differs in shape stays with the points."""
    assert manifest.points is not None and manifest.coordinates is not None
    found = {}
    for index, name in enumerate(manifest.points):
        if (own := find_manifest(folder / name)) and (folder / name).read("wire/zarr.json"):
            dataset = _open_one(folder / name, own)
            ragged = {"defect_class", "k", "band", "atom", "xyz"} & set(dataset.dims)
            found[index] = dataset.drop_dims(ragged).assign(
                fermi_energy=((), dataset.attrs["fermi_energy"], described("Fermi level", "eV")),
                period=((), dataset.attrs["period"], described("unit cell", "nm")),
            )
    if not found:
        raise InputError(f"The sweep in {folder} has not begun. Run its campaign first.")
    first = next(iter(found.values()))
    blank = first.map(
        lambda v: xr.full_like(v, np.nan if v.dtype.kind == "f" else -1), keep_attrs=True
    )
    parts = [found.get(index, blank) for index in range(len(manifest.points))]
    parts = [part.assign_attrs(campaign=json.dumps(manifest.campaign)) for part in parts]
    whole = combined(parts, manifest.coordinates)
    whole.attrs = {k: v for k, v in whole.attrs.items() if k not in ("fermi_energy", "period")}
    return whole


def combined(parts: list[xr.Dataset], coordinates: dict[str, list[Any]]) -> xr.Dataset:
    """The points of a sweep, with the last dimension running fastest, as one dataset."""
    is_ragged = any(not part.length.equals(parts[0].length) for part in parts)
    if is_ragged:  # so many cells of different tubes are lengths that no one axis can hold
        about = described("index of the length")
        parts = [
            part.assign_coords(step=("length", np.arange(part.sizes["length"]), about))
            .swap_dims(length="step")
            .reset_coords("length")
            for part in parts
        ]
    parts = list(xr.align(*parts, join="outer", fill_value={"defect_count": -1, "fallback": 0}))
    for key, values in reversed(coordinates.items()):
        axis = xr.DataArray(
            values, dims=key, name=key, attrs=described(key, "eV" if key == "anderson" else "1")
        )
        groups = (parts[i : i + len(values)] for i in range(0, len(parts), len(values)))
        parts = [
            xr.concat(group, axis, data_vars="all", combine_attrs="override") for group in groups
        ]
    return parts[0].set_coords("length") if is_ragged else parts[0]


def open_summary(folder: Folder) -> xr.Dataset:
    """As the last finished run left it."""
    summary = _open_group(folder, "summary", chunks=None).load()
    return summary.set_coords("length")
