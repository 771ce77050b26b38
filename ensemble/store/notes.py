"""What a store records about its own accuracy, in words. This loads no physics."""

from typing import Any

import numpy as np

from ensemble._util.words import counted, first_few
from ensemble.core.blocks import Array
from ensemble.core.scattering import METHOD_NAMES
from ensemble.store.files import Folder
from ensemble.store.format.layout import BUDGET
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
            lacks_xi = manifest and (
                manifest.sizes["lead"] or manifest.campaign.keys() & {"inelastic", "gate"}
            )
            parts.append(_STATISTICAL_ONLY + _HOW_TO_MEASURE * (not lacks_xi))
    return "\n\n".join(dict.fromkeys(parts))


def audit_in_words(audit: dict[str, Any]) -> str:
    """A line for ln T, and one for each other kind of result."""
    lines = ["Audit: nothing recomputed. `ensemble verify` does it without a limit on time."]
    if audit["samples"]:
        passed = audit.get("sample_passed", audit["passed"])
        lines = [
            f"Audit {'passed' if passed else 'FAILED'}: {counted(audit['values'], 'value')} of "
            f"{counted(audit['samples'], 'sample')} recomputed by {audit['method']}. The largest "
            f"difference is {audit['largest_difference']:.1e} × max(1, |ln T|), in realization "
            f"{audit['realization']} at {audit['energy']:g} eV."
        ]
        if unchecked := audit.get("unchecked"):
            lines[0] += f" For {unchecked:,} more, no other method is stable."
    elif audit.get("unchecked"):
        lines = [
            "Audit: nothing recomputed. Only the method that gave these values is stable here."
        ]
    return "\n  ".join([*lines, *(other["report"] for other in audit.get("others", ()))])


def _departures(results: Results, expected: tuple[str, ...]) -> list[tuple[str, str]]:
    """Each other method that is in use, with its energies."""
    codes = results.record("method")
    used = (name for code, name in enumerate(METHOD_NAMES) if (codes == code).any())
    return [(x, _at(results, codes == METHOD_NAMES.index(x))) for x in used if x not in expected]


def _at(results: Results, mask: Array) -> str:
    return f"At {first_few([f'{e:g}' for e in np.array(results.manifest.energies)[mask]], 4)} eV"


def unheeded_method(results: Results) -> list[str]:
    """Warnings, if the campaign names a method and another one ran."""
    asked = results.manifest.campaign["solver"]["method"]
    expected = (asked, "anderson") if asked == "rgf-fis" else (asked,)  # its compiled form
    return [
        f'{energies}, the method is {method}: solver.method = "{asked}" does not apply to this '
        "disorder, or breaks down there. Mind that in a comparison of methods."
        for method, energies in (_departures(results, expected) if asked != "auto" else ())
    ]


def method_notes(results: Results, inventory: Inventory) -> list[str]:
    """Where the solver had to depart from what was asked."""

    campaign, notes = results.manifest.campaign, []
    if (stepped := abs(results.record("energy_step")) > 0).any():
        notes.append(
            f"{_at(results, stepped)}, a band edge or a perfect reflection made the solver move "
            "the energy by up to 1e-6 eV (see `energy_step`). T can change quickly there."
        )
    if campaign["solver"]["method"] == "auto":
        expected = ("bloch", "transfer", "anderson")
        notes += [f"{at}, the method is {name}." for name, at in _departures(results, expected)]
    if count := inventory.fallbacks:
        notes.append(f"{counted(count, 'result')} needed a more stable method (see `fallback`).")
    return notes
