"""A gate's voltages, and the potential of the channel for each, at the root of a store."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ensemble.core.attributes import described
from ensemble.store import groups
from ensemble.store.arrays import ChunkedArray, ensure_whole
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest

_ARRAYS = {
    "gate_voltage": described("gate voltage", "V"),
    "channel_potential": described("potential energy in the channel", "eV"),
}


def names_in(manifest: Manifest) -> list[str]:
    return list(_ARRAYS) if "gate" in manifest.campaign else []


def write(folder: Folder, voltages: Sequence[float], potentials: Sequence[float]) -> None:
    for (name, about), values in zip(_ARRAYS.items(), (sorted(voltages), potentials), strict=True):
        if values:
            ensure_whole(folder, name, ("gate_voltage",), np.array(values, float), about)
        elif folder.read(f"{name}/zarr.json"):
            groups.remove(folder, name)


def read(folder: Folder, manifest: Manifest) -> xr.Dataset:
    arrays = (ChunkedArray.described_in(folder, name) for name in names_in(manifest))
    return xr.Dataset(
        {a.name: (a.dimensions, a.read(must_exist=True), a.attributes) for a in arrays}
    )
