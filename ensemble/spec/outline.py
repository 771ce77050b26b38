"""Refusing a misspelt key at once.

Loading the tables' classes loads all the physics, which takes over a second. So their keys alone,
the *outline*, are kept in the user's cache, under the version of the code.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

from ensemble._util.source import code_version
from ensemble.core.settings import as_list, choice
from ensemble.core.tables import Table, unknown_key
from ensemble.errors import InputError
from ensemble.spec.toml_files import read_toml


def refuse_misspelt_keys(path: Path) -> None:
    """Any other fault is left to the full check."""
    try:
        tables = read_toml(path)
    except InputError:
        return
    if fault := _first_fault(tables, _outline(), ""):
        raise InputError(f"{path}: {fault}")


def _outline() -> dict[str, Any]:
    file = platformdirs.user_cache_path("ensemble") / "keys" / f"{code_version()}.json"
    with suppress(OSError, ValueError):
        return dict(json.loads(file.read_bytes()))
    from ensemble.spec.campaign import Campaign

    outline = Campaign.outline()
    with suppress(OSError):  # a read-only home costs time, no more
        file.parent.mkdir(parents=True, exist_ok=True)
        (partial := file.with_suffix(f".{os.getpid()}")).write_text(json.dumps(outline))
        partial.replace(file)
    return outline


def _first_fault(given: dict[str, Any], outline: dict[str, Any], where: str) -> str | None:
    keys = {Table.key(typed): (typed, value) for typed, value in given.items()}
    kind = str(choice(keys.get("kind", (None, None))[1]))
    for name, (typed, value) in keys.items():
        if (name := outline["synonyms"].get(name, name)) not in outline["keys"]:
            fault = unknown_key(typed, name, outline["kinds"].get(kind, outline["keys"]))
            return f"{where}: {fault}" if where else fault
        for number, item in enumerate(as_list(value), start=1):
            if isinstance(item, dict) and (inner := outline["keys"][name]):
                path = f"{where}.{name}".lstrip(".") + f"[{number}]" * inner["is_list"]
                if fault_inside := _first_fault(item, inner, path):
                    return fault_inside
    return None
