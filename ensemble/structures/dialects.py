"""Reading through ASE what it would refuse or misread: labels, atom types, and VASP 4."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ensemble._util.text import read_text
from ensemble._util.words import counted
from ensemble.errors import InputError
from ensemble.structures import lammps
from ensemble.structures.elements import Naming

_FORMULA = r"([A-Z][a-z]?\d*)+"


class Reading:
    """One file. ASE reads meaning into names ("a@1"), so it only sees a `copy` of our naming."""

    def __init__(self, path: Path, copy: Path, content: str | None, naming: Naming) -> None:
        self._path, self._copy, self._content, self._naming = path, copy, content, naming

    def atoms(self, kind: str) -> Atoms:
        """The last frame. `content` is None for a binary file."""
        special: dict[str, Callable[[str], Atoms]] = {
            "extxyz": self._xyz,
            "vasp": self._vasp,
            "lammps-data": lambda text: self._lammps(kind, lammps.data_file(text)),
            "lammps-dump-text": lambda text: self._lammps(kind, lammps.dump_file(text)),
        }
        if kind in special:
            if self._content is None:
                raise InputError(f"{self._path} holds zero bytes amid its text. Copy it again.")
            return special[kind](self._content)
        atoms = self._by_ase(kind, self._content)
        if kind == "lammps-dump-binary":
            return self._by_type(atoms, atoms.numbers)
        if self._naming.elements:
            return self._renamed(atoms, atoms.arrays.get("atomtypes", np.array(atoms.symbols)))
        return atoms

    def _by_ase(self, kind: str, content: str | None, **options: Any) -> Atoms:
        if content is not None:
            self._copy.write_bytes(content.encode("ascii", "replace"))
        return ase.io.read(self._copy, format=kind, index=-1, parallel=False, **options)

    def _renamed(self, atoms: Atoms, names: np.ndarray) -> Atoms:
        distinct, index = np.unique(names, return_inverse=True)
        symbols = self._naming.symbols(map(str, distinct))
        atoms.numbers = np.array([atomic_numbers[symbols[str(n)]] for n in distinct])[index]
        return atoms

    def _xyz(self, content: str) -> Atoms:
        # Typographic quotes would lose the header's cell.
        lines = self._last_frame(content.replace("\u201c", '"').replace("\u201d", '"').split("\n"))
        column, body = _species_column(lines[1]), slice(2, 2 + int(lines[0]))
        if column is not None:
            names = [line.split(None, column + 1)[column] for line in lines[body]]
            symbols = self._naming.symbols(names)
            if any(name != symbol for name, symbol in symbols.items()):
                before = re.compile(rf"\s*(?:\S+\s+){{{column}}}")
                starts = [before.match(line).end() for line in lines[body]]  # type: ignore[union-attr]
                lines[body] = [
                    f"{line[:start]}{symbols[name]}{line[start + len(name) :]}"
                    for line, start, name in zip(lines[body], starts, names, strict=True)
                ]
                lines[1] = re.sub(r"(?i)species:I:1", "species:S:1", lines[1])
        content = "\n".join([*lines, ""])
        del lines
        atoms = self._by_ase("extxyz", content)
        if not atoms.numbers.any() and "type" in atoms.arrays:
            return self._by_type(atoms, atoms.arrays["type"])
        return atoms

    def _last_frame(self, lines: list[str]) -> list[str]:
        start, frame = 0, list[str]()
        while start < len(lines):
            if not (first := lines[start].strip()):
                start += 1
                continue
            if not re.fullmatch(r"[0-9]{1,18}", first):
                raise InputError(
                    f"{self._path}, line {start + 1}: a frame must begin with its number of atoms, "
                    f"and this is {first!r:.60}. Check that the count before it is right."
                )
            stop = start + 2 + int(first)
            body = lines[start + 2 : stop]
            if (present := sum(1 for line in body if line.strip())) < int(first):
                raise InputError(
                    f"{self._path}, line {start + 1}: {counted(int(first), 'atom')} should follow "
                    f"a comment line, and there are {present:,}. Check that the file is whole."
                )
            while stop < len(lines) and lines[stop].lstrip().startswith("VEC"):
                stop += 1
            frame, start = lines[start:stop], stop
        return frame

    def _vasp(self, content: str) -> Atoms:
        lines = content.split("\n")
        names = re.sub(r"[!#].*", "", lines[5]).split()
        if not names[0].isdigit():
            atoms = self._by_ase("vasp", content)
            return self._renamed(atoms, np.array(atoms.symbols))
        types = [str(number + 1) for number in range(len(names))]
        named = [] if self._naming.elements else self._vasp_4_symbols(lines[0], [*map(int, names)])
        if not named:
            try:
                symbols = self._naming.symbols(types)
            except InputError as error:
                raise InputError(f"{error} Or put the run's POTCAR beside it.") from None
            named = [symbols[name] for name in types]
        return self._by_ase("vasp", "\n".join([*lines[:5], " ".join(named), *lines[5:]]))

    def _vasp_4_symbols(self, title: str, counts: list[int]) -> list[str]:
        """From the POTCAR, as VASP does, or else from the title."""
        for name in ("POTCAR", "POTCAR.gz", "POTCAR.bz2", "OUTCAR", "OUTCAR.gz"):
            if (path := self._path.with_name(name)).is_file():
                text = read_text(path, 500e6)
                titles = re.findall(r"TITEL\s*=\s*\S+\s+([A-Z][a-z]?)", text)
                titles = titles or re.findall(r"VRHFIN\s*=\s*([A-Z][a-z]?)", text)
                if len(titles) != len(counts):
                    raise InputError(
                        f"{self._path} has {counted(len(counts), 'kind')} of atoms, and the {name} "
                        f"beside it has {len(titles)}. Give `elements`, or this run's POTCAR."
                    )
                return titles
        return _listed_in(title, counts)

    def _lammps(self, kind: str, file: lammps.Numbered) -> Atoms:
        options = {"atom_style": file.style} if file.style else {}
        atoms = self._by_ase(kind, file.text, **options)
        numbers = np.array([atomic_numbers[x] for x in self._naming.of_types(file.types)])
        atoms.numbers = numbers[atoms.numbers - 1]
        return atoms

    def _by_type(self, atoms: Atoms, types: np.ndarray) -> Atoms:
        distinct, index = np.unique(types, return_inverse=True)
        symbols = self._naming.of_types([lammps.AtomType(int(label)) for label in distinct])
        atoms.numbers = np.array([atomic_numbers[symbol] for symbol in symbols])[index]
        return atoms


def _listed_in(title: str, counts: list[int]) -> list[str]:
    """The elements, if a title gives their order: as in "C N, relaxed", or "C31N"."""
    words = [word for word in re.split(r"[\s_,=]+", title) if word]
    formulas = [
        re.findall(r"([A-Z][a-z]?)(\d*)", x) if re.fullmatch(_FORMULA, x) else [] for x in words
    ]
    formulas = [x if all(atomic_numbers.get(symbol) for symbol, _ in x) else [] for x in formulas]
    symbols = [symbol for formula in formulas for symbol, _ in formula]
    if len(symbols) != len(counts):
        return []
    stated = [int(count or 1) for formula in formulas for _, count in formula]
    if len(counts) == 1 or (stated == counts and max(counts) > 1):
        return symbols
    if sorted(stated) == sorted(counts) and len(set(counts)) == len(counts):
        return [symbols[stated.index(count)] for count in counts]
    return symbols if words[: len(symbols)] == symbols else []


def _species_column(comment: str) -> int | None:
    if not (match := re.search(r'Properties\s*=\s*"?([\w:]+)', comment)):
        return 0
    fields = match[1].split(":")
    names = [name.lower() for name in fields[::3]]
    if "species" not in names:
        return None
    return sum(map(int, fields[2::3][: names.index("species")]))
