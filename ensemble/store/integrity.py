"""Finding what is damaged or lost in a store."""

import json
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError
from ensemble.store import conductance, consolidation, gate, groups
from ensemble.store.arrays import ChunkedArray, read_whole
from ensemble.store.files import Folder
from ensemble.store.format import layout
from ensemble.store.format.layout import BUDGET, TIGHTENED
from ensemble.store.format.manifest import BINS, Manifest, find_manifest
from ensemble.store.results import Results


def damaged_beside_tiles(folder: Folder, manifest: Manifest) -> list[str]:
    """The arrays and the metadata that are not filled tile by tile."""
    names = [name for group in ("wire", "summary") for name in groups.arrays_in(folder, group)]
    if not manifest.points:  # a sweep has only its summary
        names += [
            groups.SYSTEM,
            *layout.axis_arrays(folder, manifest),
            *layout.index_axes(manifest),
            *gate.names_in(manifest),
        ]
    damaged = {name for name in names if read_whole(folder, name) is None}
    damaged |= {*_changed_metadata(folder, manifest), *_of_conductances(folder, manifest)}
    return sorted(damaged | {*damaged_budget(folder, manifest)})


def damaged_budget(folder: Folder, manifest: Manifest) -> list[str]:
    """Of the error budget, and of the stores of its runs."""
    names = groups.arrays_in(folder, BUDGET)
    damaged = [name for name in names if read_whole(folder, name) is None]
    damaged += [key for key in _changed_metadata(folder, manifest) if key.startswith(f"{BUDGET}/")]
    if names and "attributes" not in folder.document(f"{BUDGET}/zarr.json"):
        damaged.append(f"{BUDGET}/zarr.json")
    for name in groups.arrays_in(folder, TIGHTENED):
        damaged += [f"{name}/{key}" for key in _of_a_run(folder / name)]
    return damaged


def _of_a_run(folder: Folder) -> list[str]:
    try:
        manifest = find_manifest(folder)
    except InputError:
        return ["provenance"]
    if manifest is None:
        return []
    results = Results(folder, manifest)
    inventory = results.inventory()
    is_finished = bool(consolidation.listed(folder))
    has_holes = is_finished and results.is_missing(inventory, manifest.realizations).any()
    # The campaign may have asked for fewer realizations since.
    has_holes &= manifest.realizations == manifest.campaign["sampling"]["realizations"]
    holes = [layout.LOG_TRANSMISSION] if has_holes and not inventory.damaged else []
    return [
        *inventory.damaged,
        *holes,
        *(damaged_beside_tiles(folder, manifest) if is_finished else ()),
    ]


def _changed_metadata(folder: Folder, manifest: Manifest) -> Iterator[str]:
    """They have no checksum, but a finished store holds them twice."""
    if "attributes" not in folder.document("zarr.json"):
        yield "zarr.json"
    points = tuple(f"{name}/" for name in manifest.points or ())  # each has its own copy
    for name, node in consolidation.listed(folder).items():
        key = f"{name}/zarr.json"
        # As text, because NaN is not equal to itself.
        then, now = (
            json.dumps(document, sort_keys=True) for document in (node, folder.document(key))
        )
        if then != now and not key.startswith(points):
            yield key


def _of_conductances(folder: Folder, manifest: Manifest) -> Iterator[str]:
    if folder.read(f"{conductance.NAMES[0]}/zarr.json") is None:  # it is written last
        return
    rows = max((x.in_use for x in manifest.estimates.values() if x.kind == BINS), default=0)
    for name in conductance.NAMES:
        try:
            array = ChunkedArray.described_in(folder, name)
        except InputError:
            yield name
            continue
        if array.dimensions[0] == "realization":
            array = replace(array, shape=(rows, *array.shape[1:]))
        sound = sum(chunk is not None for _, chunk in array.scan())
        if sound < np.prod(-(-np.array(array.shape) // array.chunks)):
            yield name
