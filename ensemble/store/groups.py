"""What is written whole: coordinates, the wire, the system and the summary."""

from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.attributes import described
from ensemble.store.arrays import ensure_whole, group_metadata, read_whole
from ensemble.store.files import Folder
from ensemble.store.format.manifest import FORMAT_VERSION, Manifest

_SYSTEM = "provenance/system"
_WHOLE_GROUPS = ("wire", "summary")


def write_group(folder: Folder, group: str, dataset: xr.Dataset) -> None:
    """Text coordinates go into attributes, because Zarr has no settled type for them."""
    prefix = group and f"{group}/"
    attributes = dict[str, Any](dataset.attrs)
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "UO":
            attributes.setdefault("labels", {})[name] = variable.values.tolist()
        else:
            ensure_whole(folder, f"{prefix}{name}", variable.dims, variable.values, variable.attrs)
    if not group:
        attributes["format_version"] = FORMAT_VERSION
    folder.ensure(f"{prefix}zarr.json", group_metadata(attributes))


def withdraw(folder: Folder, group: str) -> None:
    """Readers no longer see the group."""
    folder.remove(f"{group}/zarr.json")


def replace_group(folder: Folder, group: str, dataset: xr.Dataset) -> None:
    """Its own metadata go first and come back last, so that nobody opens half of it."""
    withdraw(folder, group)
    for key in list(folder.files(group)):
        if key.split("/")[1] not in dataset.variables:
            folder.remove(key)
    write_group(folder, group, dataset)


def write_system(folder: Folder, packed: bytes) -> None:
    """Durably, because the files that it was made from may be gone."""
    about = described("blocks and geometries, as an .npz file", "bytes")
    ensure_whole(folder, _SYSTEM, ("byte",), np.frombuffer(packed, np.uint8), about, durable=True)


def read_system(folder: Folder) -> bytes | None:
    _, values = read_whole(folder, _SYSTEM)
    return None if values is None else values.tobytes()


def damaged_arrays(folder: Folder, manifest: Manifest) -> list[str]:
    keys = (key for group in _WHOLE_GROUPS for key in folder.files(group))
    names = {"/".join(key.split("/")[:2]) for key in keys if key.count("/") > 1}
    if not manifest.points:  # a sweep has only its summary
        names |= {_SYSTEM, "realization", "energy", "length"}
    if manifest.leads:
        names |= {"lead", "target", "source"}
    return sorted(name for name in names if not read_whole(folder, name)[0])
