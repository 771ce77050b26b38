"""Whether a campaign is the one that a store holds."""

from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.spec.building import cutoff_of
from ensemble.spec.campaign import Campaign, as_json, source_of, validated
from ensemble.spec.digests import flat
from ensemble.spec.sweep import SWEPT
from ensemble.spec.tables import STRUCTURE_KEYS
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest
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


def _physics(campaign: Campaign) -> dict[str, Any]:
    found = {
        k: v
        for k, v in flat(as_json(campaign))
        if not k.startswith(_FREE) and k.rpartition(".")[2] not in ("file", *STRUCTURE_KEYS)
    }
    return found | {
        "model.cutoff": cutoff_of(campaign),
        "solver.method": campaign.solver.method.replace("bloch", "auto"),
        "solver.tolerance": campaign.solver.tolerance or DEFAULT_TOLERANCE,
    }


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
