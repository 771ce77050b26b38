"""Looking into a store, also while a campaign runs. Nothing here writes to it."""

from pathlib import Path

import xarray as xr

from ensemble.spec.campaign import Campaign, restored, validated
from ensemble.store.files import Folder
from ensemble.store.format.manifest import read_manifest
from ensemble.store.reading import open_store


def open(store: str | Path) -> xr.Dataset:
    """A store as a lazy dataset, with NaN for what is not computed yet: see docs/dataset.md."""
    return open_store(Folder(store))


def stored_campaign(store: str | Path) -> Campaign:
    plain = read_manifest(Folder(store)).campaign
    # A sweep's points are made from its tables anew, and so are checked as any campaign's.
    return (validated if plain.get("sweep") else restored)(plain, str(store))
