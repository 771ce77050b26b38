"""A store as a lazy dataset."""

import json
import warnings
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ensemble.core.attributes import described
from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest, find_manifest, read_manifest
from ensemble.store.zarr_view import ZarrView

_BY_REALIZATION = ("log_transmission", "defect_count", "fallback")
_DASK_CHUNK = 2 << 20  # bytes: small tiles are read several to a task
_MOST_TILES = 256  # to a task, because Zarr holds some kilobytes for every chunk of one read


def open_store(folder: Folder) -> xr.Dataset:
    manifest = read_manifest(folder)
    return _open_sweep(folder, manifest) if manifest.points else _open_one(folder, manifest)


def _open_group(folder: Folder, group: str | None, **options: Any) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a write under way
        where: Any = ZarrView(folder) if folder.is_serial else folder.path or folder.location
        dataset = xr.open_zarr(
            where, group=group, chunks=None, consolidated=False, zarr_format=3, **options
        )
    labels = dataset.attrs.pop("labels", {})
    return dataset.assign_coords(
        {name: (name, values, described(name.replace("_", " "))) for name, values in labels.items()}
    )


class _Checked:
    """A stored array whose damaged chunks raise InputError."""

    def __init__(self, variable: xr.Variable, name: str, folder: Folder) -> None:
        self._variable, self._name, self._store = variable, name, str(folder)
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, index: Any) -> Array:
        try:
            return self._variable[index].values
        except ValueError as error:
            raise InputError(
                f"{self._store} has a damaged chunk of {self._name} ({error}). Run its campaign "
                "again, which computes that part anew."
            ) from None


def _lazy(variable: xr.Variable, name: str, folder: Folder, manifest: Manifest) -> xr.Variable:
    rows, columns = manifest.tile
    together = min(max(1, _DASK_CHUNK // (8 * rows * columns * manifest.lengths)), _MOST_TILES)
    sizes = {"realization": rows * together, "energy": columns}
    data = da.from_array(
        _Checked(variable, name, folder),
        chunks=tuple(sizes.get(str(dimension), -1) for dimension in variable.dims),
        name=False,  # a store's contents change, so nothing may be cached under its name
        meta=np.empty((0,) * variable.ndim, variable.dtype),
    )
    return variable.copy(data=data)


def _open_one(folder: Folder, manifest: Manifest) -> xr.Dataset:
    try:
        # While a store grows, its arrays differ in size for a moment. So each is opened alone.
        parts = [
            _open_group(folder, None, drop_variables={"realization", *_BY_REALIZATION} - {name})
            for name in _BY_REALIZATION
        ]
        wire = _open_group(folder, "wire").load()
    except InputError:
        raise
    except Exception as error:  # Zarr and xarray have many ways to say it
        raise InputError(
            f"The store {folder} is still being made, or is damaged ({type(error).__name__}: "
            f"{error}). Running its campaign again completes it."
        ) from None
    size = min(part.sizes["realization"] for part in parts)
    variables = {
        str(name): variable.variable
        for part in parts
        for name, variable in part.isel(realization=slice(size)).data_vars.items()
    }
    dataset = xr.Dataset(
        {name: _lazy(variable, name, folder, manifest) for name, variable in variables.items()},
        {
            **parts[0].coords,
            "realization": ("realization", np.arange(size), described("realization")),
        },
        parts[0].attrs,
    )
    return dataset.merge(wire, combine_attrs="override")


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
    if is_ragged:  # equal cells of different tubes are lengths that no one axis can hold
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
    summary = _open_group(folder, "summary").load()
    return summary.set_coords("length")
