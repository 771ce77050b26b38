"""Reading a lazy dataset in the calling thread, whatever Dask client the user has.

A summary is computed while that client sends off a graph and holds its lock. Asked for a value at
that moment, the client may never answer.
"""

import sys
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from ensemble.core.blocks import Array
from ensemble.errors import InputError


def loaded(array: xr.DataArray | xr.Variable) -> Array:
    return np.asarray(array.compute(scheduler="synchronous").data, float)


def loaded_but(dataset: xr.Dataset, large: Iterable[Hashable]) -> xr.Dataset:
    """A copy whose other variables are in memory, so that `.values` and `float` are safe."""
    if _is_on_workers(dataset):
        raise InputError(
            "This dataset is persisted on a Dask cluster, but its statistics are computed here. "
            "Leave out .persist(), or use .load() in its place."
        )
    dataset = dataset.copy()
    for name in dataset.variables.keys() - set(large):
        if (variable := dataset.variables[name]).chunks is not None:
            variable.load(scheduler="synchronous")
    return dataset


def _is_on_workers(dataset: xr.Dataset) -> bool:
    """`distributed.futures_of` would build a task for every tile of the store to tell that."""
    graph = dataset.__dask_graph__()
    if graph is None or (distributed := sys.modules.get("distributed")) is None:
        return False
    layers = (layer for layer in graph.layers.values() if layer.is_materialized())
    return any(isinstance(next(iter(x.values()), None), distributed.Future) for x in layers)
