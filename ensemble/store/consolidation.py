"""All of a finished store's metadata once more, in its root, where Zarr's readers look first.

A run removes that copy before it changes anything else, so it is never out of date.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ensemble.store.arrays import group_metadata
from ensemble.store.files import PARTIAL, Folder
from ensemble.store.format.layout import TIGHTENED
from ensemble.store.format.manifest import LEASE

_KEY = "consolidated_metadata"
_FILES = ("zarr.json", LEASE, PARTIAL)


def consolidate(folder: Folder) -> None:
    listed = {"kind": "inline", "must_understand": False, "metadata": dict(_nodes(folder, ""))}
    _rewrite(folder, **{_KEY: listed})


def listed(folder: Folder) -> dict[str, Any]:
    """Each node's metadata, by its path. Nothing unless the store is finished."""
    return dict((folder.document("zarr.json").get(_KEY) or {}).get("metadata", {}))


def withdraw(folder: Folder) -> None:
    if _KEY in folder.document("zarr.json"):
        _rewrite(folder)


@contextmanager
def suspended(folder: Folder) -> Iterator[None]:
    """While a finished store changes."""
    withdraw(folder)
    yield
    consolidate(folder)


def root_metadata(folder: Folder, **more: Any) -> bytes:
    """Without the copy, as an unfinished store has it."""
    return group_metadata(folder.document("zarr.json")["attributes"], **more)


def _rewrite(folder: Folder, **more: Any) -> None:
    folder.ensure("zarr.json", root_metadata(folder, **more), durable=True)


def _nodes(folder: Folder, group: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for name in (group + child for child in folder.names(group)):
        if name.endswith((*_FILES, TIGHTENED)):  # the user may delete the latter
            continue
        if node := folder.document(f"{name}/zarr.json"):
            node.pop(_KEY, None)  # of a sweep's point
            yield name, node
        if node.get("node_type") == "group":
            yield from _nodes(folder, f"{name}/")
