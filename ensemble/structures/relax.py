"""Relaxing a defect between clamped ideal cells."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import platformdirs
from ase.constraints import FixAtoms, FixBondLengths
from ase.optimize import BFGS, LBFGS

from ensemble.errors import InputError
from ensemble.structures.defects import Draft, Recipe, draft
from ensemble.structures.lattice import Lattice, Patch, bare
from ensemble.structures.sites import Site

SHIPPED = Path(__file__).parent / "relaxed"
FREE_MARGIN = 2.4  # Å on each side of the defect, and what each of three more attempts adds
_QUICK_STEPS = 100
_CLAMPED = 4.8  # Å between the free regions of the periodic images


@dataclass(frozen=True, eq=False)
class Relaxation:
    label: str
    lattice: Lattice
    site: Site
    recipe: Recipe
    forces: str | None  # names the calculator and its parameters; None: do not cache
    fmax: float  # eV/Å
    steps: int
    margin: float = FREE_MARGIN

    def run(self, calculator: Any) -> tuple[Patch, int]:
        """The relaxed patch and its first unit. The free region grows until the bonds are right."""
        lattice = self.lattice
        for margin in dict.fromkeys(
            self._units(self.margin + more * FREE_MARGIN) for more in range(4)
        ):
            free = self.site.units + 2 * margin
            cells = np.ceil((free + _CLAMPED / lattice.shift) / lattice.units_per_cell - 1e-9)
            clamped = int(cells) * lattice.units_per_cell - free
            start, stop = -margin, self.site.units + margin
            around = (start - clamped // 2, stop + clamped - clamped // 2)
            result = draft(lattice, self.site, self.recipe, *around, reconstruct=True)
            self._minimize(result, start, stop, cells * lattice.period, calculator)
            missing, surplus = result.wrong_bonds()
            if not missing and not surplus:
                patch = result.patch(start, stop, lattice)
                # Rounded as in the cache, so that the first run equals every later one.
                patch.atoms.positions = patch.atoms.positions.round(8)
                return patch, start
        raise InputError(
            f"The {self.label} does not keep its shape when relaxed: with "
            f"{free * lattice.shift:.0f} Å of the wire free to move, {missing} bonds are open and "
            f"{surplus} others have "
            'formed. Try another `relax`, or give the geometry as kind = "structure".'
        )

    def estimate(self) -> tuple[Patch, int]:
        """A stand-in of about the same size and strength, for planning."""
        margin = self._units(self.margin)
        start, stop = -margin, self.site.units + margin
        result = draft(self.lattice, self.site, self.recipe, 2 * start, stop + margin, False)
        return result.patch(start, stop, self.lattice), start

    def _units(self, length: float) -> int:
        # A screw unit ends at its atoms, while a cell has space around them.
        return int(np.ceil((length + bool(self.lattice.twist)) / self.lattice.shift))

    def _minimize(
        self, result: Draft, start: int, stop: int, length: float, calculator: Any
    ) -> None:
        present = result.present
        atoms, units = result.atoms[present], result.unit_of[present]
        corner = atoms.positions.min(axis=0) * [1, 1, 0] - [10, 10, 0]
        atoms.positions -= corner
        atoms.cell = [*(atoms.positions.max(axis=0)[:2] + 10), length]
        atoms.pbc = (False, False, True)
        held = (
            [FixBondLengths(sorted(result.anchors), tolerance=1e-9)] if self.recipe.is_held else []
        )
        atoms.set_constraint([FixAtoms(mask=(units < start) | (units >= stop)), *held])
        atoms.calc = calculator
        # L-BFGS is quick, but can lose its way where a bond opens. BFGS then starts afresh.
        initial = atoms.positions.copy()
        quick = min(self.steps, _QUICK_STEPS)
        for optimizer, steps in ((LBFGS, quick), (BFGS, self.steps)):
            atoms.positions = initial
            if optimizer(atoms, logfile=None, maxstep=0.1).run(fmax=self.fmax, steps=steps):
                break
        else:
            force = np.linalg.norm(atoms.get_forces(), axis=1).max()
            raise InputError(
                f"The relaxation of the {self.label} does not converge: after {self.steps} steps "
                f"a force of {force:.3g} eV/Å is left, and fmax is {self.fmax:g}. Raise "
                "`relax_steps` or `fmax`."
            )
        result.atoms.positions[present] = atoms.positions + corner

    @property
    def file_name(self) -> str:
        unit = self.lattice.unit
        numbers = np.r_[
            unit.positions.ravel(), unit.numbers, self.lattice.shift, self.lattice.twist
        ]
        recipe: tuple[Any, ...] = (
            self.recipe.kind,
            *self.recipe.details,
            self.site.atoms,
            self.forces,
            self.fmax,
        )
        recipe += (self.margin,) * (self.margin != FREE_MARGIN)
        digest = hashlib.sha256((numbers.round(5) + 0.0).tobytes() + repr(recipe).encode())
        name = f"{self.lattice.name}-{self.recipe.kind}-{self.site.orientation or 'atom'}"
        return f"{name}-{digest.hexdigest()[:12]}.extxyz"

    def cached(self) -> tuple[Patch, int] | None:
        for folder in (SHIPPED, _cache_folder()) if self.forces else ():
            with suppress(Exception):  # a damaged entry is simply made again
                atoms = ase.io.read(folder / self.file_name, do_not_split_by_at_sign=True)
                plain = bare(atoms.numbers, atoms.positions, atoms.arrays["onsite"])
                if atoms.info["checksum"] == _checksum(plain):
                    return Patch(plain, int(atoms.info["units"])), int(atoms.info["first_unit"])
        return None

    def remember(self, patch: Patch, first_unit: int) -> None:
        if self.forces:
            with suppress(OSError):  # a read-only home costs time, no more
                self.write(_cache_folder(), patch, first_unit)

    def write(self, folder: Path, patch: Patch, first_unit: int) -> None:
        atoms = patch.atoms.copy()
        atoms.info = {"units": patch.units, "first_unit": first_unit, "checksum": _checksum(atoms)}
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f"{self.file_name}.{os.getpid()}.partial"
        ase.io.write(partial, atoms, format="extxyz")
        partial.replace(folder / self.file_name)


def _cache_folder() -> Path:
    return platformdirs.user_cache_path("ensemble") / "relaxed"


def _checksum(atoms: Any) -> str:
    return "sha" + hashlib.sha256((atoms.positions + 0.0).tobytes()).hexdigest()[:12]
