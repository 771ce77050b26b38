"""Relaxing the ideal wire: its atoms and its period. Its symmetry and its twist stay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ensemble.core.blocks import Array
from ensemble.dftb.ideal import strained
from ensemble.errors import InputError
from ensemble.structures.bonds import bonds
from ensemble.structures.lattice import Lattice, Patch
from ensemble.structures.symmetry import symmetric_vectors
from ensemble.systems.forces import forces_of
from ensemble.systems.tasks import Progress, Task, digest

_SCALE = 0.05  # Å for each unit of the optimizer's variables, whose first step has length 1
_AIM, _ENOUGH = 1e-5, 2e-3  # eV/Å


@dataclass(frozen=True, eq=False)
class WireRelaxation(Task):
    lattice: Lattice
    forces: str | None  # names the calculator and its parameters; None: do not cache
    label = "relaxation of the ideal wire"

    @property
    def file_name(self) -> str | None:
        return self.forces and f"{self.lattice.name}-{digest(self.lattice, self.forces)}.npz"

    def stand_in(self) -> Progress:
        return Progress(Patch(self.lattice.unit, 1), values={"shift": self.lattice.shift})

    def result(self, progress: Progress) -> Lattice:
        return replace(
            self.lattice, unit=progress.patch.atoms, shift=float(progress.values["shift"])
        )

    def advance(self, tools: Any, progress: Progress | None) -> Progress:
        start = self.lattice
        forces = forces_of(tools, None, start, Patch(start.unit, 1), {})
        per_strain = np.sqrt(len(start.unit))  # then the strain is about as stiff as a position

        def wire_at(x: Array) -> Lattice:
            unit = start.unit.copy()
            unit.positions += symmetric_vectors(start, _SCALE * x[:-1].reshape(-1, 3))
            return strained(replace(start, unit=unit), _SCALE * x[-1] / per_strain)

        def energy(x: Array) -> tuple[float, Array]:
            loads, stretch = forces.on_wire(wire := wire_at(x)), 1 + _SCALE * x[-1] / per_strain
            slopes = -symmetric_vectors(start, loads.forces) * [1, 1, wire.shift / start.shift]
            return loads.energy, _SCALE * np.append(slopes, loads.by_strain / stretch / per_strain)

        options = {"gtol": _SCALE * _AIM, "ftol": 0, "maxfun": 300, "maxcor": 40}
        x = np.zeros(3 * len(start.unit) + 1)
        optimum = minimize(energy, x, jac=True, method="L-BFGS-B", options=options)
        wire, left = wire_at(optimum.x), abs(optimum.jac).max() / _SCALE
        span = start.units_across(3.0) + 1
        if left > _ENOUGH or bonds(wire.units(0, span)) != bonds(start.units(0, span)):
            cause = f"a force of {left:.2g} eV/Å is left" if left > _ENOUGH else "its bonds change"
            raise InputError(
                f"The ideal wire cannot be relaxed: {cause}. Check its structure, or use another "
                "wire.relax."
            )
        return Progress(Patch(wire.unit, 1), values={"shift": wire.shift})
