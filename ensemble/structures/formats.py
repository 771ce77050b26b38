"""Telling a structure file's format by what it holds, since its name may say anything."""

import difflib
import re
from contextlib import suppress
from pathlib import Path

from ase.io.formats import UnknownFileTypeError, extension2format, filetype, ioformats

# These unpickle or run the file, or take its name for a server's.
_UNSAFE = ("bundletrajectory", "gpw", "py", "postgresql", "mysql", "mariadb")
_SYNONYMS = {
    "xyz": "extxyz",
    "poscar": "vasp",
    "contcar": "vasp",
    "pdb": "proteindatabank",
    "gro": "gromacs",
    **dict.fromkeys(("lammps", "lmp", "data"), "lammps-data"),
    **dict.fromkeys(("lammps-dump", "lammpstrj", "dump"), "lammps-dump-text"),
}
_NUMBER = r"[-+]?[\d.]++(?:[eEdD][-+]?\d++)?+"
_THREE = rf"[ \t]*+{_NUMBER}[ \t]++{_NUMBER}[ \t]++{_NUMBER}"
_VASP_HEAD = rf"\A.*\n[ \t]*{_NUMBER}.*\n(?:{_THREE}.*\n){{3}}"
_SIGNS = {
    "lammps-dump-text": r"\A\s*ITEM:",
    "lammps-data": r"(?m)^[ \t]*\d+[ \t]+atom types\b",
    "vasp-xdatcar": _VASP_HEAD + r".*\n.*\nDirect configuration",
    "vasp": _VASP_HEAD + r"(?:.*\n){1,3}[ \t]*[DdCcKk]",
    "extxyz": rf"\A\s*\d+[ \t]*\n(?:.*Properties=|.*\n[ \t]*\S+[ \t]{_THREE})",
    "proteindatabank": r"(?m)^(?:ATOM  |HETATM)[ \d]{5}",
    "cif": r"(?m)^[ \t]*_(?:cell_length_a|atom_site_)",
    "gen": r"\A(?:#.*\n)*[ \t]*\d+[ \t]+[CSFcsf][ \t]*\n[ \t]*[A-Za-z]",
}


def format_name(given: str) -> str:
    """ASE's name of a format. Raises ValueError."""
    name = _SYNONYMS.get(given, given)
    known = [known for known in (*ioformats, *_SYNONYMS) if known not in _UNSAFE]
    if name not in known:
        close = difflib.get_close_matches(name, known, 1)
        raise ValueError(
            f'did you mean "{close[0]}"?'
            if close
            else 'it must be a format that ASE reads without running it, such as "extxyz", "vasp", '
            '"cif", "pdb", "lammps-data" or "lammps-dump"'
        )
    return name


def likely_formats(head: str, copy: Path) -> list[str]:
    """By the text that the file begins with, then by its ending, then as ASE would guess."""
    likely = [name for name, sign in _SIGNS.items() if re.search(sign, head)][:1]
    ending = copy.suffix.lower().lstrip(".")
    known = extension2format.get(ending)
    likely.append(_SYNONYMS.get(ending, known.name if known else ending))
    with suppress(UnknownFileTypeError, OSError, ValueError):
        likely.append(filetype(str(copy)))
    return [name for name in dict.fromkeys(likely) if name in ioformats and name not in _UNSAFE]
