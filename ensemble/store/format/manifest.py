"""What a store holds. This is kept twice, with a checksum; all other metadata follow from it."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ensemble.core.moments import MOMENTS
from ensemble.errors import InputError
from ensemble.store.arrays import group_metadata
from ensemble.store.files import PARTIAL, Folder
from ensemble.store.format.upgrades import FORMAT_VERSION, upgraded

LEASE = "provenance/lease"
_COPIES = ("provenance/zarr.json", "provenance/spare/zarr.json")


class Grid(NamedTuple):
    """Evenly spaced lengths, up to the whole one. That is in `cells` or else in `nm`."""

    cells: int | None
    nm: float | None
    steps: int


class Coordinate(NamedTuple):
    """Of a sweep."""

    dimensions: list[str]
    values: list[Any]
    units: str


POPULATIONS, BINS = "populations", "bins"


@dataclass(frozen=True)
class Estimate:
    """Tiles beside the plain sample: populations or bins. The format lists them as "annexes"."""

    kind: str
    size: float  # a population's wires, or a bin's width in eV
    rows: int
    tile: tuple[int, int]
    bins: tuple[int, ...] = ()  # in the order in which they were added; bin i begins at i × size
    channels: int = 0  # the most near the bins
    in_use: int = 0  # the rows that the campaign asks for
    lengths: int = 0  # that populations were grown for; 0 for those of an earlier release

    @staticmethod
    def name_of(kind: str, size: float) -> str:
        return f"{kind}-{size:g}"

    @property
    def name(self) -> str:
        return self.name_of(self.kind, self.size)

    @property
    def centres(self) -> Any:
        return self.size * (np.array(self.bins) + 0.5)


@dataclass
class Manifest:
    """Axes only ever grow at their ends, so that no stored chunk changes its meaning."""

    campaign: dict[str, Any]  # as it was last run, with every default written out
    sources: dict[str, str] = field(default_factory=dict)  # a digest of each file and function
    energies: list[float] = field(default_factory=list)
    first_energies: int = 0  # how many the store was made with
    grids: list[Grid] = field(default_factory=list)  # each adds the lengths that are new
    observables: list[str] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)  # of the other dimensions
    chunks: dict[str, int] = field(default_factory=dict)  # a tile's, where less than the whole
    tile_seconds: float = 0.0  # as planned
    versions: list[dict[str, str]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of the last run
    audit: dict[str, Any] | None = None
    points: list[str] | None = None  # of a sweep: the stores inside this one
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    estimates: dict[str, Estimate] = field(default_factory=dict)
    role: str = ""  # of a view that `of_estimate` gives: the estimate's kind. It is never stored.

    @property
    def realizations(self) -> int:
        return self.sizes["realization"]

    @property
    def has_biased_populations(self) -> bool:
        """Those of an earlier release lack the sites of a defect that would cross the end."""
        disorder = self.campaign["disorder"]
        is_old = any(
            x.kind == POPULATIONS and x.in_use and not x.lengths for x in self.estimates.values()
        )
        on_sites = disorder.get("anderson") or disorder.get("terms")
        return bool(
            is_old and on_sites and (disorder.get("probability") or disorder.get("concentration"))
        )

    def of_estimate(self, estimate: Estimate) -> "Manifest":
        """Its axes, as if it were a store."""
        return Manifest(
            self.campaign,
            energies=estimate.centres.tolist() if estimate.kind == BINS else self.energies,
            sizes=self.sizes | {"realization": estimate.rows, "moment": MOMENTS - 1},
            chunks=self.chunks | dict(zip(("realization", "energy"), estimate.tile, strict=True)),
            role=estimate.kind,
        )

    def write(self, folder: Folder) -> None:
        # As text, because the order of a sweep's dimensions matters.
        text = json.dumps(_encoded(self))
        content = group_metadata({"manifest": text, "checksum": _checksum(text)})
        # One after the other, and a damaged one first, so that a good one is always on the disk.
        for key in sorted(_COPIES, key=lambda key: _sound_text(folder, key) is not None):
            folder.ensure(key, content, durable=True)


def _encoded(manifest: Manifest) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "campaign": manifest.campaign,
        "sources": manifest.sources,
        "energies": manifest.energies,
        "first_energies": manifest.first_energies,
        "grids": [{"cells": g.cells, "nm": g.nm, "count": g.steps} for g in manifest.grids],
        "observables": manifest.observables,
        "sizes": manifest.sizes,
        "chunks": manifest.chunks,
        "tile_seconds": manifest.tile_seconds,
        "versions": manifest.versions,
        "failures": manifest.failures,
        "audit": manifest.audit,
        "points": manifest.points,
        "coordinates": {
            name: {"dimensions": c.dimensions, "values": c.values, "units": c.units}
            for name, c in manifest.coordinates.items()
        },
        "annexes": [
            {
                "kind": a.kind,
                "size": a.size,
                "rows": a.rows,
                "tile": a.tile,
                "bins": a.bins,
                "channels": a.channels,
                "in_use": a.in_use,
                "lengths": a.lengths,
            }
            for a in manifest.estimates.values()
        ],
    }


def _decoded(entries: dict[str, Any]) -> Manifest:
    listed = (
        Estimate(
            a["kind"],
            a["size"],
            a["rows"],
            tuple(a["tile"]),
            tuple(a["bins"]),
            a["channels"],
            a["in_use"],
            a.get("lengths", 0),
        )
        for a in entries.get("annexes", ())
    )
    return Manifest(
        estimates={estimate.name: estimate for estimate in listed},
        campaign=entries["campaign"],
        sources=entries["sources"],
        energies=entries["energies"],
        first_energies=entries["first_energies"],
        grids=[Grid(g["cells"], g["nm"], g["count"]) for g in entries["grids"]],
        observables=entries["observables"],
        sizes=entries["sizes"],
        chunks=entries["chunks"],
        tile_seconds=entries["tile_seconds"],
        versions=entries["versions"],
        failures=entries["failures"],
        audit=entries["audit"],
        points=entries["points"],
        coordinates={
            name: Coordinate(c["dimensions"], c["values"], c["units"])
            for name, c in entries["coordinates"].items()
        },
    )


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _sound_text(folder: Folder, key: str) -> str | None:
    attributes = folder.document(key).get("attributes", {})
    text = str(attributes.get("manifest"))
    return text if _checksum(text) == attributes.get("checksum") else None


def find_manifest(folder: Folder) -> Manifest | None:
    """None where a new store may be made. Refuses a place that holds anything else."""
    _refuse_newer(folder, folder.document("zarr.json").get("attributes", {}).get("format_version"))
    for key in _COPIES:
        if text := _sound_text(folder, key):
            entries = json.loads(text)
            _refuse_newer(folder, entries["format_version"])
            return _decoded(upgraded(entries))
    leftovers = (LEASE, *_COPIES)
    is_file = folder.path is not None and folder.path.is_file()
    if is_file or any(key.removesuffix(PARTIAL) not in leftovers for key in folder.files()):
        raise InputError(
            f"{folder} holds other data, or a store whose description is lost. It is left as it "
            "is. Name a new place for the store."
        )
    return None


def read_manifest(folder: Folder) -> Manifest:
    manifest = find_manifest(folder)
    if manifest is None:
        raise InputError(
            f"There is no store at {folder}. Check the path, or run the campaign first."
        )
    return manifest


def stores_in(folder: Folder) -> Iterator[tuple[str, Folder, Manifest | None]]:
    """The store itself, or each point of a sweep; one that has not begun has no manifest."""
    manifest = read_manifest(folder)
    if manifest.points is None:
        yield "", folder, manifest
    for name in manifest.points or ():
        yield name, folder / name, find_manifest(folder / name)


def _refuse_newer(folder: Folder, version: Any) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade the package."
        )
