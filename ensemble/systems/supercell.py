"""Relaxing a defect between clamped ideal cells, in a periodic supercell at Γ, as the paper does.

This serves campaigns that ask for neither a relaxed wire, nor charges, nor a converged margin.
"""

import hashlib
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.constraints import FixAtoms, FixBondLengths
from ase.optimize import BFGS, LBFGS

from ensemble.spec.defects.named import FREE_MARGIN
from ensemble.structures.defects import Draft, draft
from ensemble.structures.lattice import Patch, plain
from ensemble.systems.relaxation import Relaxation
from ensemble.systems.tasks import Progress

_QUICK_STEPS = 100
_CLAMPED = 4.8  # Å between the free regions of the periodic images


class SupercellRelaxation(Relaxation):
    def advance(self, tools: Any, progress: Progress | None) -> Progress:
        """The free region grows until the bonds are right."""
        lattice = self.lattice
        for margin in dict.fromkeys(
            self.units(self.expected_margin + more * FREE_MARGIN) for more in range(4)
        ):
            free = self.site.units + 2 * margin
            cells = np.ceil((free + _CLAMPED / lattice.shift) / lattice.units_per_cell - 1e-9)
            clamped = int(cells) * lattice.units_per_cell - free
            start, stop = -margin, self.site.units + margin
            around = (start - clamped // 2, stop + clamped - clamped // 2)
            result = draft(lattice, self.site, self.recipe, *around, reconstruct=True)
            self._minimize(result, start, stop, cells * lattice.period, tools)
            missing, surplus = result.wrong_bonds()
            if not missing and not surplus:
                patch = result.patch(start, stop, lattice)
                # Rounded as in the cache, so that the first run equals every later one.
                patch.atoms.positions = patch.atoms.positions.round(8)
                return Progress(patch, start)
        raise self.misshapen(free, missing, surplus)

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
            raise self.unconverged(np.linalg.norm(atoms.get_forces(), axis=1).max())
        result.atoms.positions[present] = atoms.positions + corner

    @property
    def file_name(self) -> str | None:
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
        if self.margin != FREE_MARGIN:
            recipe += (self.margin,)
        digest = hashlib.sha256((numbers.round(5) + 0.0).tobytes() + repr(recipe).encode())
        return self.forces and f"{self.name}-{digest.hexdigest()[:12]}.extxyz"

    def read(self, path: Path) -> Progress:
        atoms = ase.io.read(path, do_not_split_by_at_sign=True)
        if atoms.info["checksum"] != _checksum(atoms):
            raise ValueError(f"{path} is damaged")
        return Progress(
            Patch(plain(atoms), int(atoms.info["units"])), int(atoms.info["first_unit"])
        )

    def write(self, path: Path, progress: Progress) -> None:
        atoms, units = progress.patch.atoms.copy(), progress.patch.units
        atoms.info = {
            "units": units,
            "first_unit": progress.first_unit,
            "checksum": _checksum(atoms),
        }
        ase.io.write(path, atoms, format="extxyz", columns=["symbols", "positions", "onsite"])


def _checksum(atoms: Any) -> str:
    return "sha" + hashlib.sha256((atoms.positions + 0.0).tobytes()).hexdigest()[:12]
