"""DFTB's H and S straight from the Slater-Koster tables."""

import numpy as np
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree

from ensemble.core.blocks import Array
from ensemble.dftb.parameters import Tables
from ensemble.dftb.skf import SkfTable
from ensemble.errors import InputError
from ensemble.models.model import Model
from ensemble.models.slater_koster import SHELL, two_centre

_DD_OVERLAP, _PP_OVERLAP = 10, 15  # columns
_NEGLIGIBLE = np.repeat([1e-3 / Hartree, 2e-4], 10)  # for H, and for S


class DftbModel(Model):
    """Without a `cutoff` in Å, the tables' whole range counts."""

    has_tails = True

    def __init__(self, tables: Tables, cutoff: float | None = None) -> None:
        self.tables = tables
        self.cutoff = cutoff or Bohr * max(table.reach for table in tables.values())

    @property
    def effective_range(self) -> float:
        """In Å. The tables' tails beyond it change no force that matters."""
        rows = [(table, abs(table.rows) > _NEGLIGIBLE) for table in self.tables.values()]
        return Bohr * max((np.flatnonzero(big.any(axis=1))[-1] + 2) * t.step for t, big in rows)

    def table(self, first: int, second: int) -> SkfTable:
        pair = chemical_symbols[first], chemical_symbols[second]
        if pair not in self.tables:
            raise InputError(
                f"There are no parameters for {pair[0]} with {pair[1]}. Load them too."
            )
        return self.tables[pair]

    def orbitals(self, number: int) -> int:
        """An element has the shells for which its table holds an overlap."""
        table = self.table(number, number)
        filled = np.count_nonzero(table.rows[table.first_row :], axis=0)
        return 9 if filled[_DD_OVERLAP] else 4 if filled[_PP_OVERLAP] else 1

    def energies(self, number: int) -> Array:
        return Hartree * self.table(number, number).energies[SHELL[: self.orbitals(number)]]

    def electrons(self, number: int) -> float:
        return float(self.table(number, number).occupations.sum())

    def pair_blocks(self, first: int, second: int, vectors: Array) -> Array:
        distances = np.linalg.norm(vectors, axis=1) / Bohr
        forward = self.table(first, second)(distances)
        backward = forward if first == second else self.table(second, first)(distances)
        blocks = two_centre(vectors, forward, backward, self.orbitals(first), self.orbitals(second))
        blocks[0] *= Hartree
        return blocks
