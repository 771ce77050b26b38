"""Whether a campaign is the one that a store holds."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.campaign.building import cutoff_of
from ensemble.campaign.campaign import Campaign, as_json, source_of, validated
from ensemble.campaign.sweep import SWEPT
from ensemble.errors import InputError
from ensemble.models import matrices, parameters
from ensemble.models.system import System
from ensemble.store.files import Folder
from ensemble.store.manifest import Manifest
from ensemble.structures.files import read_structure
from ensemble.text import read_bytes
from ensemble.transport.solver import DEFAULT_TOLERANCE

# These change no stored number. Files count by their contents, and energies by the grid in use.
_FREE = (
    "statistics.",
    "sweep.",
    "solver.tile",
    "model.parameters",
    "sampling.realizations",
    "sampling.target_error",
    "sampling.max_realizations",
    "sampling.energies",
)


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flat(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
        for number, item in enumerate(value, start=1):
            yield from _flat(item, f"{key}[{number}]")
    else:
        yield key, value


def _physics(campaign: Campaign) -> dict[str, Any]:
    found = {
        k: v
        for k, v in _flat(as_json(campaign))
        if not k.startswith(_FREE) and not k.endswith(".file")
    }
    return found | {
        "model.cutoff": cutoff_of(campaign),
        "solver.method": campaign.solver.method.replace("bloch", "auto"),
        "solver.tolerance": campaign.solver.tolerance or DEFAULT_TOLERANCE,
    }


def sources(
    campaign: Campaign, arms: tuple[System, ...], stored: Manifest | None = None
) -> dict[str, str]:
    """A digest of each input. One that the store was made from may be gone, and is left out."""
    before = dict(_flat(stored.campaign)) if stored else {}

    def is_gone(key: str) -> bool:
        return tables[key] == before.get(key) and not Path(tables[key]).exists()

    tables, found = dict(_flat(as_json(campaign))), {}
    for key, value in tables.items():
        if key.endswith(".file") and not is_gone(key):
            found[key] = _digest(Path(value), tables.get(key.removesuffix("file") + "kind"))
    name = campaign.model.parameters
    uses_dftb = campaign.model.kind == "dftb" or "dftb" in tables.values()
    if uses_dftb and (parameters.set_name(name) or not is_gone("model.parameters")):
        geometries = [arm.geometry for arm in arms if arm.geometry]
        parts = [
            part for g in geometries for part in (g.lattice.unit, *(p.atoms for p in g.patches))
        ]
        found["model.parameters"] = parameters.fingerprint(
            name, {s for part in parts for s in part.symbols}
        )
    return found


def _digest(path: Path, kind: str | None) -> str:
    if kind != "matrices":
        atoms = read_structure(path)
        arrays = [atoms.numbers, atoms.positions, atoms.cell[:], atoms.arrays["onsite"]]
    elif path.suffix.lower() == ".npz":
        named = matrices.Arrays.read(path, matrices.WIRE_ARRAYS + matrices.DEFECT_ARRAYS).arrays
        arrays = [part for name in sorted(named) for part in (list(name.encode()), named[name])]
    else:
        return hashlib.sha256(read_bytes(path)).hexdigest()[:16]
    return hashlib.sha256(
        b"".join((np.asarray(a, complex) + 0).tobytes() for a in arrays)
    ).hexdigest()[:16]


def refuse_difference(
    campaign: Campaign, manifest: Manifest, folder: Folder, digests: dict[str, str]
) -> None:
    stored = validated(manifest.campaign, str(folder))
    ours, theirs = _physics(campaign), _physics(stored)
    for one, side in ((campaign, ours), (stored, theirs)):
        side["sweep"] = list(one.sweep.axes) if one.sweep else None
    swept = tuple(SWEPT[key] for key in ours["sweep"] or ())
    differences = [
        f"{key} is {ours.get(key, 'not set')} here and {theirs.get(key, 'not set')} there"
        for key in ours | theirs
        if ours.get(key) != theirs.get(key) and not key.startswith(swept)
    ]
    energies = campaign.sampling.energies or (
        stored.sampling.energies and "chosen by the temperatures"
    )
    theirs_energies = manifest.energies or stored.sampling.energies
    if energies and not _same_grid(energies, theirs_energies):
        differences.append(
            f"sampling.energies is {_brief(energies)} here and {_brief(theirs_energies)} there"
        )
    differences += [
        f"{key} has other contents"
        for key, digest in digests.items()
        if manifest.sources.get(key, digest) != digest
    ]
    if differences:
        raise InputError(
            f"{folder} holds another campaign than {source_of(campaign)}: "
            f"{'; '.join(differences[:5])}. It is left as it is. Name a new store, or undo the "
            "change."
        )


def _same_grid(one: Any, other: Any) -> bool:
    return (
        not isinstance(one, str)
        and np.shape(one) == np.shape(other)
        and np.allclose(one, other, 0, 1e-12)
    )


def _brief(energies: Any) -> str:
    if isinstance(energies, str) or energies is None:
        return energies or "not set"
    return (
        str(list(energies))
        if len(energies) < 6
        else f"{len(energies)} from {energies[0]:g} to {energies[-1]:g}"
    )
