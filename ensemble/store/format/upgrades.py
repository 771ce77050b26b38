"""An older manifest, read by its own version's rules. Nothing here may use today's defaults.

Reading changes no file. The upgraded manifest is written when a run next works on the store.
"""

import math
from typing import Any

FORMAT_VERSION = 3


def upgraded(entries: dict[str, Any]) -> dict[str, Any]:
    for step in _STEPS[entries["format_version"] - 1 :]:
        entries = step(entries)
    return entries


def _from_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 is a format 2 store that has never grown, and has no observables."""
    campaign, is_sweep = old["campaign"], old["points"] is not None
    body = campaign.get("wire") or campaign["junction"]
    model = campaign["model"]
    disorder = campaign["disorder"]
    for table in campaign["defects"]:
        table.setdefault("relax_margin", 2.4)
    campaign["solver"].setdefault("tolerance", 1e-10)
    if body.get("kind") != "matrices" and not is_sweep:
        model.setdefault("cutoff", 3.0 if model["kind"] == "dftb" else 1.35 * body["bond"])
    coordinates = {
        name: {"dimensions": [name], "values": values, "units": "eV" if name == "anderson" else "1"}
        for name, values in (old["coordinates"] or {}).items()
    }
    if tubes := campaign.get("sweep", {}).get("chirality"):
        values = [
            body["bond"] * math.sqrt(3 * (n * n + n * m + m * m)) / (10 * math.pi) for n, m in tubes
        ]
        coordinates["diameter"] = {"dimensions": ["chirality"], "values": values, "units": "nm"}
    grid = {"cells": disorder.get("cells"), "nm": disorder.get("length"), "count": old["lengths"]}
    rows, columns = old["tile"] or (0, 0)
    return old | {
        "format_version": 2,
        "first_energies": len(old["energies"]),
        "grids": [] if is_sweep else [grid],
        "observables": [],
        "sizes": {
            "realization": old["realizations"],
            "length": old["lengths"],
            "lead": old["leads"],
            "defect_class": old["defect_classes"],
            "channel": 0,
        },
        "chunks": {"realization": rows, "energy": columns, "length": old["lengths"]},
        "coordinates": coordinates,
    }


def _from_2(old: dict[str, Any]) -> dict[str, Any]:
    """In format 2, smooth potentials shift the diagonal of H alone."""
    disorder = old["campaign"]["disorder"]
    if any(term["kind"] in ("gaussian", "function") for term in disorder.get("terms", ())):
        disorder["smooth"] = "diagonal"
    return old | {"format_version": 3}


_STEPS = (_from_1, _from_2)
