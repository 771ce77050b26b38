"""LAMMPS's data and dump files, with plain numbered types for ASE, and what each type is.

A type is an index, and never an atomic number. It may have a label, a mass, or both.
"""

import re
from typing import NamedTuple

from ase.data import atomic_masses, chemical_symbols

_TYPE_COLUMN = {"atomic": 1, "charge": 1, "angle": 2, "bond": 2, "molecular": 2, "full": 2}
_SAME_MASS = 0.01


class AtomType(NamedTuple):
    number: int | None
    label: str | None = None
    mass: float | None = None

    @property
    def by_mass(self) -> str | None:
        """Masses of exactly 1 are reduced units."""
        if not self.mass or abs(self.mass - 1) < 1e-4:
            return None
        number = 1 + int(abs(atomic_masses[1:] - self.mass).argmin())
        is_near = abs(atomic_masses[number] / self.mass - 1) < _SAME_MASS
        return chemical_symbols[number] if is_near else None


class Numbered(NamedTuple):
    text: str  # in which the types count from 1
    types: list[AtomType]
    style: str | None = None


def data_file(content: str) -> Numbered:
    """Its header and its atoms."""
    lines = content.split("\n")
    starts = [n for n, line in enumerate(lines) if n and re.match(r"\s*[A-Z][A-Za-z ]*(#|$)", line)]
    sections, hints = dict[str, list[list[str]]](), dict[str, str]()
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        name, _, hint = map(str.strip, lines[start].partition("#"))
        body = (line.partition("#")[0].split() for line in lines[start + 1 : stop])
        sections[name], hints[name] = [row for row in body if row], hint
    labels = {int(index): label for index, label, *_ in sections.get("Atom Type Labels", ())}
    indices = {label: index for index, label in labels.items()}

    def index_of(word: str) -> int | None:
        return int(word) if word.isdigit() else indices.get(word)

    masses = {index_of(word) or word: float(mass) for word, mass, *_ in sections.get("Masses", ())}

    def described(word: str) -> AtomType:
        index = index_of(word)
        return AtomType(index, labels.get(index) if index else word, masses.get(index or word))

    rows = sections["Atoms"]
    style = _style(hints["Atoms"], rows, set(indices))
    column, numbers = _TYPE_COLUMN[style], dict[str, str]()
    for row in rows:
        row[column] = numbers.setdefault(row[column], str(len(numbers) + 1))
    counts = re.compile(r"\s*\d+\s+(bond|angle|dihedral|improper|atom types)")
    header = [line for line in lines[1 : starts[0]] if not counts.match(line)]
    text = ["", f"{len(numbers)} atom types", *header, "", "Atoms", "", *map(" ".join, rows), ""]
    return Numbered("\n".join(text), list(map(described, numbers)), style)


def _style(hint: str, rows: list[list[str]], labels: set[str]) -> str:
    """LAMMPS writes it behind `Atoms #`, where people also write what they like."""
    if (named := re.match(r"\s*([a-z]+)", hint)) and named[1] in _TYPE_COLUMN:
        return named[1]
    if len(rows[0]) not in (6, 9):
        return "full" if len(rows[0]) in (7, 10) else "atomic"
    # Six columns are id, type, charge and position, or id, molecule, type and position.
    are_types = all(row[2] in labels or (row[2].isdigit() and int(row[2])) for row in rows)
    return "molecular" if are_types else "charge"


def dump_file(content: str) -> Numbered:
    """Its last frame."""
    head, _, rest = content[max(0, content.rfind("ITEM: TIMESTEP")) :].partition("ITEM: ATOMS")
    names, *rows = (line.split() for line in rest.split("\n") if line.strip())
    telling = {
        name: names.index(name)
        for name in ("type", "typelabel", "element", "mass")
        if name in names
    }
    if not telling:
        raise ValueError("it has no column type, typelabel, element or mass")
    kept = [column for column in range(len(names)) if column not in telling.values()]
    numbers, lines = dict[tuple[str, ...], int](), []
    for row in rows:
        number = numbers.setdefault(tuple(row[i] for i in telling.values()), len(numbers) + 1)
        lines.append(" ".join([str(number), *(row[i] for i in kept)]))
    types = []
    for words in (dict(zip(telling, key, strict=True)) for key in numbers):
        word = words.get("type", "")
        label = words.get("element") or words.get("typelabel") or (None if word.isdigit() else word)
        types.append(
            AtomType(int(word) if word.isdigit() else None, label, float(words.get("mass", 0)))
        )
    columns = " ".join(["ITEM: ATOMS type", *(names[i] for i in kept)])
    return Numbered("\n".join([head + columns, *lines, ""]), types)
