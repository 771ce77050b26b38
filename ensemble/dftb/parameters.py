"""Finding a set of Slater-Koster files: in DFTB_PREFIX, in the cache, or by download."""

import json
import logging
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from ensemble._util.text import existing_path
from ensemble.dftb.skf import SkfTable, read_table
from ensemble.errors import EnsembleWarning, InputError

log = logging.getLogger("ensemble")

Tables = dict[tuple[str, str], SkfTable]
DOWNLOADS = "https://raw.githubusercontent.com/{repository}/{commit}/skfiles/"


@cache
def known_sets() -> dict[str, dict[str, Any]]:
    """Each set's origin, elements and citation, and each file's SHA-256 and fingerprint."""
    return json.loads((Path(__file__).parent / "parameter_sets.json").read_text("utf-8"))


def set_name(text: str) -> str | None:
    names = known_sets().items()
    return next((name for name, known in names if text.lower() in (name, known["release"])), None)


class ThirdOrder(NamedTuple):
    """What DFTB3 needs beside the tables."""

    derivatives: Mapping[str, float] | None = None  # of each element's U, in Hartree
    damping: float | None = None  # the exponent that damps γ for hydrogen

    def __str__(self) -> str:
        """For the names of cached results, which stay as they are where nothing is given."""
        is_given = self.derivatives or self.damping is not None
        return f" {sorted((self.derivatives or {}).items())} {self.damping}" if is_given else ""


def third_order(parameters: str, tables: Tables, given: ThirdOrder) -> ThirdOrder:
    """As given, and otherwise as the set was fitted."""
    fingerprints = {_file(pair): table.fingerprint for pair, table in tables.items()}
    fitted = ThirdOrder()
    for name, known in known_sets().items():
        listed = [
            fingerprints[file] == entry[1]
            for file, entry in known["files"].items()
            if file in fingerprints
        ]
        if "damping" in known and (set_name(parameters) == name or (listed and all(listed))):
            fitted = ThirdOrder(known["hubbard_derivatives"], known["damping"])
    derivatives = {**(fitted.derivatives or {}), **(given.derivatives or {})}
    damping = fitted.damping if given.damping is None else given.damping
    elements = {a for a, _ in tables}
    if not derivatives:
        raise InputError(
            f'{parameters} is not fitted for charges = "dftb3". Use "dftb2", or the parameters '
            "3ob, or give model.hubbard_derivatives and model.damping_exponent."
        )
    if lacking := sorted(elements - set(derivatives)):
        raise InputError(
            f'charges = "dftb3" needs the Hubbard derivative of {" and ".join(lacking)}, which is '
            f"not known for {parameters}. Give it in Hartree, as in model.hubbard_derivatives = "
            f'{{ {lacking[0]} = -0.1 }}, or use "dftb2".'
        )
    if damping is None and "H" in elements:
        raise InputError(
            f'charges = "dftb3" with hydrogen needs the exponent that damps γ, which is not known '
            f"for {parameters}. Give model.damping_exponent, such as 4.0."
        )
    return ThirdOrder(derivatives, damping)


def load_tables(parameters: str, elements: Iterable[str]) -> Tables:
    """`parameters` names a known set or a folder."""
    pairs = _pairs(wanted := set(elements))
    if name := set_name(parameters):
        tables = {pair: _from_known_set(name, pair, wanted) for pair in pairs}
    else:
        tables = {
            pair: _from_folder(existing_path(Path(parameters)), pair, wanted) for pair in pairs
        }
        name = next(
            (known for known in known_sets() if _fingerprints(known, pairs) == _of(tables)), None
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


def _read(folder: Path, pair: tuple[str, str]) -> SkfTable | None:
    try:
        by_name = {path.name.lower(): path for path in folder.iterdir()}.get(_file(pair).lower())
    except OSError:
        return None
    return None if by_name is None else read_table(by_name, same_element=pair[0] == pair[1])


def _sets_with(elements: set[str]) -> list[str]:
    """Those that can be downloaded for these elements come first."""
    names = [
        name
        for name, known in known_sets().items()
        if any(elements <= set(group.split()) for group in known["elements"])
    ]
    return sorted(names, key=lambda name: not _fingerprints(name, _pairs(elements)))


def _other_set(elements: set[str]) -> str:
    listed = ", ".join(sorted(elements))
    if names := _sets_with(elements):
        return f'The set {names[0]} has {listed}: use parameters = "{names[0]}".'
    return (
        f"No known set has {listed} together. Give a folder of .skf files as `parameters`; or "
        "`elements`, if a label in a file means another element."
    )


def _from_folder(folder: Path, pair: tuple[str, str], wanted: set[str]) -> SkfTable:
    if not folder.is_dir():
        raise InputError(
            f"model.parameters: {folder} is neither a folder nor a known set. Give a folder of "
            f".skf files, or one of {', '.join(known_sets())}."
        )
    table = _read(folder, pair)
    if table is None:
        raise InputError(
            f"There are no parameters for {pair[0]} with {pair[1]}: {folder / _file(pair)} is "
            f"missing. Put it there. {_other_set(wanted)}"
        )
    return table


def _from_known_set(name: str, pair: tuple[str, str], wanted: set[str]) -> SkfTable:
    known, file = known_sets()[name], _file(pair)
    checksum, expected = known["files"].get(file, (None, None))
    cache_folder = platformdirs.user_cache_path("ensemble") / "parameters" / known["release"]
    folders = []
    if prefix := os.environ.get("DFTB_PREFIX"):
        # The prefix's own files may be of any set, and sets must never be mixed.
        if (table := _read(Path(prefix), pair)) and table.fingerprint == expected:
            return table
        inside = (known["release"], name, f"{name}/{known['release']}", f"{name}/skfiles")
        folders = [Path(prefix, place) for place in inside]
    for folder in (*folders, cache_folder):
        if folder == cache_folder and expected:
            with suppress(InputError):  # a damaged download is made again
                if (table := _read(folder, pair)) and table.fingerprint == expected:
                    return table
        elif table := _read(folder, pair):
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
        lack = f"There are no parameters for {pair[0]} with {pair[1]}"
        if name in _sets_with(wanted):
            raise InputError(
                f"{lack}: {name} has {file}, but it is not downloaded. Please {remedy}."
            )
        raise InputError(f"{lack} in {name}. {_other_set(wanted)}")
    url, same_element = DOWNLOADS.format(**known) + file, pair[0] == pair[1]
    with tempfile.TemporaryDirectory() as spare:
        _download(url, checksum, Path(spare, file), remedy)
        with suppress(OSError):  # a full or read-only home costs a download, no more
            cache_folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(Path(spare, file), partial := cache_folder / f"{file}.{os.getpid()}")
            partial.replace(cache_folder / file)
        return read_table(Path(spare, file), same_element=same_element)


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
