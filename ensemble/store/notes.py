"""What a store records about its own accuracy, in words. This loads no physics."""

from typing import Any

import numpy as np

from ensemble._util.words import counted, first_few
from ensemble.core.blocks import Array
from ensemble.store.files import Folder
from ensemble.store.format.layout import BUDGET, METHOD_CODES
from ensemble.store.format.manifest import stores_in
from ensemble.store.results import Inventory, Results

_STATISTICAL_ONLY = "The errors are statistical only."
_HOW_TO_MEASURE = " `ensemble converge` measures the numerical ones."


def stored_budget(folder: Folder) -> str | None:
    return folder.document(f"{BUDGET}/zarr.json").get("attributes", {}).get("report")


def numerical_errors_in_words(root: Folder) -> str:
    """Each error budget that the store has, or a line that says that one is lacking."""
    parts = []
    for name, folder, manifest in stores_in(root):
        if report := stored_budget(folder):
            parts.append(f"{name}\n{report}".lstrip())
        else:
            is_junction = manifest and manifest.sizes["lead"]
            parts.append(_STATISTICAL_ONLY + _HOW_TO_MEASURE * (not is_junction))
    return "\n\n".join(dict.fromkeys(parts))


def audit_in_words(found: dict[str, Any]) -> str:
    if not found["samples"]:
        return "Audit: nothing recomputed. `ensemble verify` does it without a limit on time."
    return (
        f"Audit {'passed' if found['passed'] else 'FAILED'}: {counted(found['values'], 'value')} "
        f"of {counted(found['samples'], 'sample')} recomputed by {found['method']}. The largest "
        f"difference is {found['largest_difference']:.1e} × max(1, |ln T|), in realization "
        f"{found['realization']} at {found['energy']:g} eV."
    )


def method_notes(results: Results, inventory: Inventory) -> list[str]:
    """Where the solver had to depart from what was asked."""

    manifest = results.manifest

    def at(mask: Array) -> str:
        return f"At {first_few([f'{e:g}' for e in np.array(manifest.energies)[mask]], 4)} eV"

    notes = []
    if (stepped := abs(results.record("energy_step")) > 0).any():
        notes.append(
            f"{at(stepped)}, a band edge or a perfect reflection made the solver move the energy "
            "by up to 1e-6 eV (see `energy_step`). T can change quickly there."
        )
    methods = results.record("method")
    asked = manifest.campaign["solver"]["method"]
    asked = "bloch" if asked == "auto" else asked
    disorder = manifest.campaign["disorder"]
    # With disorder on every site, the method is not a choice.
    expected = (
        ("transfer", "anderson", "pivoted") if disorder["anderson"] or disorder.get("terms") else ()
    )
    for code, method in enumerate(METHOD_CODES):
        if method not in (asked, *expected) and (methods == code).any():
            notes.append(f"{at(methods == code)}, the method is {method}.")
    if count := inventory.fallbacks:
        notes.append(f"{counted(count, 'result')} needed a more stable method (see `fallback`).")
    return notes
