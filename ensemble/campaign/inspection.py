"""Looking into a store, also while a campaign runs. Nothing here writes to it."""

from collections.abc import Iterator
from pathlib import Path

import xarray as xr

import ensemble.analysis.accessor  # noqa: F401  (registers dataset.ensemble)
from ensemble.analysis import budget
from ensemble.spec.campaign import Campaign, restored, validated
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest, find_manifest, read_manifest
from ensemble.store.reading import open_budget, open_store


def open(store: str | Path) -> xr.Dataset:
    """A store as a lazy dataset, with NaN for what is not computed yet: see docs/dataset.md."""
    return open_store(Folder(store))


def stores_in(folder: Folder) -> Iterator[tuple[str, Folder, Manifest | None]]:
    """The store itself, or each point of a sweep; one that has not begun has no manifest."""
    manifest = read_manifest(folder)
    if manifest.points is None:
        yield "", folder, manifest
    for name in manifest.points or ():
        yield name, folder / name, find_manifest(folder / name)


def numerical_errors_in_words(root: Folder) -> str:
    """Each error budget that the store has, or a line that says that one is lacking."""
    parts = []
    for name, folder, manifest in stores_in(root):
        if (found := open_budget(folder)) is not None:
            parts.append(f"{name}\n{budget.budget_in_words(found)}".lstrip())
        else:
            is_junction = manifest and manifest.sizes["lead"]
            parts.append(budget.STATISTICAL_ONLY + budget.HOW_TO_MEASURE * (not is_junction))
    return "\n\n".join(dict.fromkeys(parts))


def stored_campaign(store: str | Path) -> Campaign:
    plain = read_manifest(Folder(store)).campaign
    # A sweep's points are made from its tables anew, and so are checked as any campaign's.
    return (validated if plain.get("sweep") else restored)(plain, str(store))
