"""What a store holds. This is kept twice, with a checksum; all other metadata follow from it."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from typing import Any

from ensemble.errors import InputError
from ensemble.store.arrays import group_metadata
from ensemble.store.files import PARTIAL, Folder

FORMAT_VERSION = 1
LEASE = "provenance/lease"
_COPIES = ("provenance/zarr.json", "provenance/spare/zarr.json")


@dataclass
class Manifest:
    campaign: dict[str, Any]
    sources: dict[str, str] = field(default_factory=dict)  # a digest of each input file's numbers
    realizations: int = 0  # that the arrays have room for
    energies: list[float] = field(default_factory=list)
    tile: list[int] = field(default_factory=list)  # realizations and energies
    tile_seconds: float = 0.0  # as planned
    lengths: int = 0
    leads: int = 0  # of a junction; 0 for a wire
    defect_classes: int = 0
    versions: list[dict[str, str]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of the last run
    audit: dict[str, Any] | None = None
    points: list[str] | None = None  # of a sweep: the stores inside this one
    coordinates: dict[str, list[Any]] | None = None  # of a sweep
    format_version: int = FORMAT_VERSION

    def write(self, folder: Folder) -> None:
        # As text, because the order of a sweep's dimensions matters.
        text = json.dumps(asdict(self))
        content = group_metadata({"manifest": text, "checksum": _checksum(text)})
        # One after the other, and a damaged one first, so that a good one is always on the disk.
        for key in sorted(_COPIES, key=lambda key: _sound_text(folder, key) is not None):
            folder.ensure(key, content, durable=True)


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _attributes(folder: Folder, key: str) -> dict[str, Any]:
    try:
        return dict(json.loads(folder.read(key) or b"")["attributes"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        return {}


def _sound_text(folder: Folder, key: str) -> str | None:
    attributes = _attributes(folder, key)
    text = str(attributes.get("manifest"))
    return text if _checksum(text) == attributes.get("checksum") else None


def find_manifest(folder: Folder) -> Manifest | None:
    """None where a new store may be made. Refuses a place that holds anything else."""
    _refuse_newer(folder, _attributes(folder, "zarr.json").get("format_version"))
    for key in _COPIES:
        if text := _sound_text(folder, key):
            entries = json.loads(text)
            _refuse_newer(folder, entries["format_version"])
            return Manifest(**entries)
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


def _refuse_newer(folder: Folder, version: Any) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade the package."
        )
