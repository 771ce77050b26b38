"""Finding a set of Slater-Koster files: in DFTB_PREFIX, in the cache, or by download."""

import json
import logging
import os
import warnings
from collections.abc import Iterable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import platformdirs

from ensemble.errors import EnsembleWarning, InputError
from ensemble.models.skf import Table, read_table
from ensemble.text import existing_path

log = logging.getLogger("ensemble")

Tables = dict[tuple[str, str], Table]
DOWNLOADS = "https://raw.githubusercontent.com/{repository}/{commit}/skfiles/"


@cache
def known_sets() -> dict[str, dict[str, Any]]:
    """Each set's origin and citation, and for each file its SHA-256 and its fingerprint."""
    return json.loads((Path(__file__).parent / "parameter_sets.json").read_text("utf-8"))


def set_name(text: str) -> str | None:
    names = known_sets().items()
    return next((name for name, known in names if text.lower() in (name, known["release"])), None)


def load_tables(parameters: str, elements: Iterable[str]) -> Tables:
    """`parameters` names a known set or a folder."""
    pairs = _pairs(elements)
    if name := set_name(parameters):
        tables = {pair: _from_known_set(name, pair) for pair in pairs}
    else:
        tables = {pair: _from_folder(existing_path(Path(parameters)), pair) for pair in pairs}
        name = next(
            (each for each in known_sets() if _fingerprints(each, pairs) == _of(tables)), None
        )
    if name:
        log.info(citation(name))
    return tables


def citation(name: str) -> str:
    known = known_sets()[name]
    return f"Parameters {known['release']} (CC BY-SA 4.0). Publications must cite {known['cite']}."


def fingerprint(parameters: str, elements: Iterable[str]) -> str:
    """Equal for equal numbers, wherever they lie. For a known set, no file is needed."""
    pairs = _pairs(elements)
    name = set_name(parameters)
    return (name and _fingerprints(name, pairs)) or _of(load_tables(parameters, elements))


def _pairs(elements: Iterable[str]) -> list[tuple[str, str]]:
    symbols = sorted(set(elements))
    return list(product(symbols, symbols))


def _of(tables: Tables) -> str:
    return "".join(table.fingerprint for table in tables.values())


def _fingerprints(name: str, pairs: list[tuple[str, str]]) -> str | None:
    entries = [known_sets()[name]["files"].get(_file(pair)) for pair in pairs]
    return "".join(entry[1] for entry in entries) if all(entries) else None


def _file(pair: tuple[str, str]) -> str:
    return "-".join(pair) + ".skf"


def _read(folder: Path, pair: tuple[str, str]) -> Table | None:
    try:
        found = {path.name.lower(): path for path in folder.iterdir()}.get(_file(pair).lower())
    except OSError:
        return None
    return None if found is None else read_table(found, same_element=pair[0] == pair[1])


def _from_folder(folder: Path, pair: tuple[str, str]) -> Table:
    if not folder.is_dir():
        raise InputError(
            f"model.parameters: {folder} is neither a folder nor a known set. Give a folder of "
            f".skf files, or one of {', '.join(known_sets())}."
        )
    table = _read(folder, pair)
    if table is None:
        raise InputError(
            f"There are no parameters for {pair[0]} with {pair[1]}: {folder / _file(pair)} is "
            "missing. Put it there, or use a set that has these elements."
        )
    return table


def _from_known_set(name: str, pair: tuple[str, str]) -> Table:
    known, file = known_sets()[name], _file(pair)
    checksum, expected = known["files"].get(file, (None, None))
    cache_folder = platformdirs.user_cache_path("ensemble") / "parameters" / known["release"]
    folders = [cache_folder]
    if prefix := os.environ.get("DFTB_PREFIX"):
        # The prefix's own files may be of any set, and sets must never be mixed.
        if (table := _read(Path(prefix), pair)) and table.fingerprint == expected:
            return table
        inside = (known["release"], name, f"{name}/{known['release']}", f"{name}/skfiles")
        folders[:0] = [Path(prefix, each) for each in inside]
    for folder in folders:
        if table := _read(folder, pair):
            if expected and table.fingerprint != expected:
                warnings.warn(
                    f"{folder / file} differs from that of {known['release']}, and is used as it "
                    "is.",
                    EnsembleWarning,
                    stacklevel=2,
                )
            return table
    remedy = (
        f"get it from https://github.com/{known['repository']} (folder skfiles) and put it in "
        f"{cache_folder}, or in $DFTB_PREFIX/{known['release']}"
    )
    if checksum is None:
        raise InputError(
            f"There are no parameters for {pair[0]} with {pair[1]}: {file} is not among the files "
            f"of {name} that can be downloaded. If the set has it, {remedy}. If not, use another "
            "set."
        )
    _download(DOWNLOADS.format(**known) + file, checksum, cache_folder / file, remedy)
    return read_table(cache_folder / file, same_element=pair[0] == pair[1])


def _download(url: str, checksum: str, target: Path, remedy: str) -> None:
    import pooch

    log.info("Downloading %s", url)
    pooch.get_logger().setLevel(logging.ERROR)
    try:
        downloader = pooch.HTTPDownloader(timeout=20)
        pooch.retrieve(url, f"sha256:{checksum}", target.name, target.parent, downloader=downloader)
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
        raise InputError(
            f"{target.name} could not be downloaded ({cause}). Please {remedy}."
        ) from None
