"""Reading through ASE what it would refuse or misread: labels, atom types, and VASP 4."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers

from ensemble._util.text import read_text
from ensemble._util.words import counted
from ensemble.errors import InputError
from ensemble.structures.elements import Naming


class Reading:
    """One file. ASE reads meaning into names ("a@1"), so it only sees a `copy` of our naming."""

    def __init__(self, path: Path, copy: Path, content: str | None, naming: Naming) -> None:
        self._path, self._copy, self._content, self._naming = path, copy, content, naming

    def atoms(self, kind: str) -> Atoms:
        """The last frame. `content` is None for a binary file."""
        special: dict[str, Callable[[str], Atoms]] = {
            "extxyz": self._xyz,
            "vasp": self._vasp,
            "lammps-data": self._lammps_data,
            "lammps-dump-text": self._lammps_dump,
        }
        if kind in special:
            if self._content is None:
                raise InputError(f"{self._path} holds zero bytes amid its text. Copy it again.")
            return special[kind](self._content)
        atoms = self._by_ase(kind, self._content)
        if kind == "lammps-dump-binary":
            return self._renamed(atoms, atoms.numbers)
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
            return self._renamed(atoms, atoms.arrays["type"])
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
        found = [] if self._naming.elements else self._vasp_4_symbols(lines[0], len(types))
        if not found:
            try:
                symbols = self._naming.symbols(types)
            except InputError as error:
                raise InputError(f"{error} Or put the run's POTCAR beside it.") from None
            found = [symbols[name] for name in types]
        return self._by_ase("vasp", "\n".join([*lines[:5], " ".join(found), *lines[5:]]))

    def _vasp_4_symbols(self, title: str, count: int) -> list[str]:
        """From the POTCAR, as VASP does, or else from a title that begins with them."""
        for name in ("POTCAR", "POTCAR.gz", "POTCAR.bz2", "OUTCAR", "OUTCAR.gz"):
            if (path := self._path.with_name(name)).is_file():
                text = read_text(path, 500e6)
                found = re.findall(r"TITEL\s*=\s*\S+\s+([A-Z][a-z]?)", text)
                found = found or re.findall(r"VRHFIN\s*=\s*([A-Z][a-z]?)", text)
                if len(found) != count:
                    raise InputError(
                        f"{self._path} has {counted(count, 'kind')} of atoms, and the {name} "
                        f"beside it has {len(found)}. Give `elements`, or this run's POTCAR."
                    )
                return found
        words = [word for word in re.split(r"[\s\d_,.=-]+", title) if word]
        formulas = [word for word in words if re.fullmatch(r"([A-Z][a-z]?)+", word)]
        parts = [re.findall(r"[A-Z][a-z]?", word) for word in formulas]
        found = [s for part in parts if all(map(atomic_numbers.get, part)) for s in part]
        return found if len(found) == count else []

    def _lammps_data(self, content: str) -> Atoms:
        atoms = self._by_ase("lammps-data", content, atom_style=_atom_style(content))
        if atoms.has("masses"):
            masses = atoms.get_masses()
            is_named = np.allclose(masses, atomic_masses[atoms.numbers], rtol=0.01)
            is_named = is_named and not np.allclose(masses, 1, rtol=1e-4)  # reduced units
        else:
            is_named = (atoms.numbers != atoms.arrays["type"]).any()
        if is_named and not self._naming.elements:
            return atoms
        return self._renamed(atoms, atoms.arrays["type"])

    def _lammps_dump(self, content: str) -> Atoms:
        frame = content[max(0, content.rfind("ITEM: TIMESTEP")) :]
        atoms = self._by_ase("lammps-dump-text", frame)
        columns = frame.partition("ITEM: ATOMS")[2].partition("\n")[0].split()
        if "element" not in columns and "mass" not in columns:
            return self._renamed(atoms, atoms.numbers)
        if self._naming.elements:
            return self._renamed(atoms, atoms.arrays.get("type", np.array(atoms.symbols)))
        return atoms


def _species_column(comment: str) -> int | None:
    if not (found := re.search(r'Properties\s*=\s*"?([\w:]+)', comment)):
        return 0
    fields = found[1].split(":")
    names = [name.lower() for name in fields[::3]]
    if "species" not in names:
        return None
    return sum(map(int, fields[2::3][: names.index("species")]))


def _atom_style(content: str) -> str | None:
    """Six columns are id, type, charge and position, or id, molecule, type and position."""
    section = re.search(r"(?m)^Atoms[ \t]*\n\s*((?:.+\n){1,1000})", content)
    rows = [line.partition("#")[0].split() for line in section[1].splitlines()] if section else []
    if not rows or len(rows[0]) not in (6, 9):
        return None
    thirds = [row[2] for row in rows if len(row) == len(rows[0])]
    return "molecular" if all(x.isdigit() and int(x) for x in thirds) else "charge"
