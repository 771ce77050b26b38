"""What is written whole: the wire, the system and the summary."""

from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.attributes import described
from ensemble.store.arrays import ChunkedArray, damaged, ensure_whole, group_metadata, read_whole
from ensemble.store.files import Folder
from ensemble.store.format.upgrades import FORMAT_VERSION

SYSTEM = "provenance/system"


def write_root(folder: Folder, attributes: dict[str, Any]) -> None:
    folder.ensure("zarr.json", group_metadata(attributes | {"format_version": FORMAT_VERSION}))


def write_group(folder: Folder, group: str, dataset: xr.Dataset) -> None:
    """Text coordinates go into attributes, because Zarr has no settled type for them."""
    attributes = dict[str, Any](dataset.attrs)
    for name, variable in dataset.variables.items():
        if variable.dtype.kind not in "UO":
            ensure_whole(folder, f"{group}/{name}", variable.dims, variable.values, variable.attrs)
        elif variable.dims == (name,):
            attributes.setdefault("labels", {})[name] = variable.values.tolist()
    folder.ensure(f"{group}/zarr.json", group_metadata(attributes))


def attributes_of(folder: Folder, group: str = "") -> dict[str, Any]:
    if "attributes" not in (document := folder.document(f"{group}/zarr.json".lstrip("/"))):
        raise damaged(folder, group or "description")
    return document["attributes"]


def read_group(folder: Folder, group: str) -> xr.Dataset:
    attributes = attributes_of(folder, group)
    arrays = [ChunkedArray.described_in(folder, name) for name in arrays_in(folder, group)]
    variables = {
        a.name.rpartition("/")[2]: (a.dimensions, a.read(must_exist=True), a.attributes)
        for a in arrays
    }
    for name, values in attributes.pop("labels", {}).items():
        variables[name] = ((name,), np.array(values), described(name.replace("_", " ")))
    return xr.Dataset(variables, attrs=attributes)


def arrays_in(folder: Folder, group: str) -> list[str]:
    keys = (key.split("/") for key in folder.files(group))
    return sorted({"/".join(parts[:2]) for parts in keys if len(parts) > 2})


def withdraw(folder: Folder, group: str) -> None:
    """Readers no longer see the group."""
    folder.remove(f"{group}/zarr.json")


def remove(folder: Folder, name: str) -> None:
    withdraw(folder, name)
    for key in list(folder.files(name)):
        folder.remove(key)


def replace_group(folder: Folder, group: str, dataset: xr.Dataset) -> None:
    """Its own metadata go first and come back last, so that nobody opens half of it."""
    withdraw(folder, group)
    numbers = [
        name for name, variable in dataset.variables.items() if variable.dtype.kind not in "UO"
    ]
    for key in list(folder.files(group)):
        if key.split("/")[1] not in numbers:
            folder.remove(key)
    write_group(folder, group, dataset)


def write_system(folder: Folder, packed: bytes) -> None:
    """Durably, because the files that it was made from may be gone."""
    about = described("blocks and geometries, as an .npz file", "bytes")
    ensure_whole(folder, SYSTEM, ("byte",), np.frombuffer(packed, np.uint8), about, durable=True)


def read_system(folder: Folder) -> bytes | None:
    values = read_whole(folder, SYSTEM)
    return None if values is None else values.tobytes()
