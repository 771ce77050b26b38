"""Whether a campaign's files hold the numbers that a store was made from."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ensemble._util.text import read_bytes
from ensemble.core.blocks import Block, Wire, largest
from ensemble.errors import InputError, MissingFile
from ensemble.models import matrices, parameters
from ensemble.models.imported import siesta, wannier90
from ensemble.models.imported.wire import read_periodic
from ensemble.models.system import System
from ensemble.spec.campaign import Campaign, as_json
from ensemble.spec.importing import read_matrices
from ensemble.spec.tables import STRUCTURE_KEYS, is_npz
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest
from ensemble.structures.files import StructureFile, read_unchecked

_SAME_BLOCKS = 1e-7  # eV
_UNNAMED = "Og"  # stands for an atom type that takes the wire's element


def flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each key by its dotted path."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from flat(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
        for number, item in enumerate(value, start=1):
            yield from flat(item, f"{key}[{number}]")
    else:
        yield key, value


def sources(
    campaign: Campaign, arms: tuple[System, ...], stored: Manifest | None = None
) -> dict[str, str]:
    """A digest of each input. One that the store was made from may be gone, and is left out."""
    before = dict(flat(stored.campaign)) if stored else {}
    tables, found = dict(flat(as_json(campaign))), {}
    for key in tables:
        if key.endswith(".file"):
            owner = key.removesuffix("file")
            try:
                found[key] = _digest(tables, owner)
            except MissingFile:
                keys = (owner + name for name in ("file", *STRUCTURE_KEYS))
                if any(tables.get(each) != before.get(each) for each in keys):
                    raise
    name = campaign.model.parameters
    uses_dftb = campaign.model.kind == "dftb" or "dftb" in tables.values()
    is_gone = name == before.get("model.parameters") and not Path(name).exists()
    if uses_dftb and (parameters.set_name(name) or not is_gone):
        geometries = [arm.geometry for arm in arms if arm.geometry]
        parts = [
            part for g in geometries for part in (g.lattice.unit, *(p.atoms for p in g.patches))
        ]
        found["model.parameters"] = parameters.fingerprint(
            name, {s for part in parts for s in part.symbols}
        )
    return found


def _digest(tables: dict[str, Any], owner: str) -> str:
    path = Path(tables[f"{owner}file"])
    if tables.get(f"{owner}kind") != "matrices":
        file = StructureFile(path, *(tables.get(owner + key) for key in STRUCTURE_KEYS))
        atoms = read_unchecked(file, _UNNAMED)
        arrays = [atoms.numbers, atoms.positions, atoms.cell[:], atoms.arrays["onsite"]]
    elif is_npz(path):
        named = matrices.Arrays.read(path, matrices.WIRE_ARRAYS + matrices.DEFECT_ARRAYS).arrays
        arrays = [part for name in sorted(named) for part in (list(name.encode()), named[name])]
    else:
        return read_periodic(path).digest()
    return _short_hash(b"".join((np.asarray(a, complex) + 0).tobytes() for a in arrays))


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def settled_by_blocks(
    campaign: Campaign, stored: System, manifest: Manifest, folder: Folder, digests: dict[str, str]
) -> set[str]:
    """The keys whose digests may differ, since the files still give the stored blocks.

    An older store has only a hash of the one file that the campaign names.
    """
    wire = campaign.wire
    differing = {key for key, value in digests.items() if manifest.sources.get(key, value) != value}
    if not differing or wire is None or wire.kind != "matrices" or is_npz(wire.file or Path()):
        return set()
    keys = {f"defects[{n + 1}].file": table for n, table in enumerate(campaign.defects)}
    present = {n: table for n, (key, table) in enumerate(keys.items()) if key in digests}
    if "wire.file" not in digests:  # so nothing can be built
        return {key for key in differing if _is_unchanged(keys[key].file, manifest.sources[key])}
    ideal, defects = read_matrices(wire, list(present.values()), None)
    touching = campaign.disorder.min_gap == 0
    built = matrices.build_system(ideal, defects, [1.0] * len(defects), touching)
    kinds = np.flatnonzero(np.isin(stored.classes, list(present))).tolist()
    ours, theirs = _blocks(built.wire, range(len(built.classes))), _blocks(stored.wire, kinds)
    is_same = len(ours) == len(theirs) and all(map(_are_close, ours, theirs))
    if not is_same or abs(built.period - stored.period) > 1e-6:
        raise InputError(
            f"{folder} holds another campaign: {' or '.join(sorted(differing))} has other "
            "contents, and no longer gives the stored blocks. Either a file has changed, or the "
            "release that made the store misread it (see docs/matrices.md). The store is left as "
            "it is. Name a new one."
        )
    return differing


def _is_unchanged(path: Path | None, file_hash: str) -> bool:
    if path is None or is_npz(path) or wannier90.is_wannier(path):
        return False
    return _short_hash(read_bytes(path, siesta.MOST_BYTES)) == file_hash


def _blocks(wire: Wire, kinds: Any) -> list[Block]:
    defects = (wire.scatterers[kind] for kind in kinds)
    inside = [block for each in defects for block in (*each.slices, *each.couplings)]
    return [wire.lead.onsite, wire.lead.coupling, *inside]


def _are_close(one: Block, other: Block) -> bool:
    pairs = ((one.h, other.h), (one.s, other.s))
    return all(a.shape == b.shape and largest((a - b).data) < _SAME_BLOCKS for a, b in pairs)
