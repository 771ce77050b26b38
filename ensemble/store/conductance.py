"""Each wire's ln G at the root of a store. It is made from the bins when a run ends."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ensemble.core.attributes import described
from ensemble.core.blocks import Array
from ensemble.store import groups
from ensemble.store.arrays import ChunkedArray, ensure_whole
from ensemble.store.files import Folder

DIMENSIONS = ("realization", "temperature", "chemical_potential", "length", "target", "source")
_ARRAYS = {
    "log_conductance": described("ln(G / (2e²/h))"),
    "log_conductance_error": described("bound on the quadrature's error of ln G"),
}
_AXES = {
    "temperature": described("temperature", "K"),
    "chemical_potential": described("chemical potential", "eV"),
}
NAMES = (*_ARRAYS, *_AXES)


def withdraw(folder: Folder) -> None:
    """Before an axis changes. Their chunks go too, since they would mean other values."""
    for name in NAMES:
        groups.remove(folder, name)


def write(
    folder: Folder,
    axes: tuple[Sequence[float], Sequence[float]],
    shape: tuple[int, ...],
    rows: int,
    blocks: Iterable[Array],
) -> None:
    """Each block has ln G and its error, for the next `rows` realizations."""
    dimensions = DIMENSIONS[: len(shape)]
    arrays = [
        ChunkedArray(folder, name, dimensions, shape, (rows, *shape[1:]), "<f8", np.nan, about)
        for name, about in _ARRAYS.items()
    ]
    for index, block in enumerate(blocks):
        for array, values in zip(arrays, block, strict=True):
            array.fill_in(values, index * rows + np.arange(len(values)), is_new=True)
    for (name, about), values in zip(_AXES.items(), axes, strict=True):
        ensure_whole(folder, name, (name,), np.array(values, float), about)
    for array in arrays[::-1]:
        array.ensure_metadata()


def stored(folder: Folder) -> dict[str, ChunkedArray]:
    """Nothing, unless all is there."""
    if not folder.read("log_conductance/zarr.json"):
        return {}
    return {name: replace(ChunkedArray.described_in(folder, name), fill=np.nan) for name in NAMES}
