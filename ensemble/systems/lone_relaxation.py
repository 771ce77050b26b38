"""Relaxing one defect in an endless wire.

The free region starts short and grows. The wire on its far side follows as a rigid body, so that a
defect can shorten, twist and bend the wire without straining it. That needs an ideal wire that is
at rest under the same forces; any other stays clamped.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble._util import hashing
from ensemble.core.blocks import Array, Wire
from ensemble.errors import InputError
from ensemble.models import atomistic
from ensemble.models.bands import band_edges
from ensemble.models.model import Model
from ensemble.spec.defects.named import CONVERGED, FREE_MARGIN
from ensemble.structures.defects import Draft, draft
from ensemble.structures.descent import History, Step
from ensemble.structures.lattice import Lattice, Patch
from ensemble.structures.loads import Loads, carried_load
from ensemble.systems.forces import Forces, forces_of
from ensemble.systems.relaxation import Relaxation
from ensemble.systems.tasks import Progress, digest
from ensemble.transport.solver import Problem, solver_at

FIRST_MARGIN, USUAL_MARGIN, LONGEST_MARGIN = 7.0, 12.0, 60.0  # Å
GROWTH = 1.5
_STEPS_IN_A_CALL = 8
_ATTEMPTS = 4
_AT_REST = 0.03  # eV/Å on an atom, and eV for each atom and unit of strain
_STIFFNESS = 20.0  # eV/Å²: fmax on such a spring is the energy that may be left
_SETTLED, _SETTLED_SHARE, _UNSEEN = 0.01, 0.03, 2e-4  # of T; of the reflection; of T
_WITHIN_A_MARGIN = (*History._fields, "steps", "force")
_RECORDED = ("margin", "transmission_change", "has_settled")
_DEPTHS = np.linspace(0, 0.3, 7)  # eV from the Fermi level, or into the bands beside a gap


def reflection(lattice: Lattice, patch: Patch, model: Model) -> Array:
    """The open channels less T, at each energy."""
    system = atomistic.build_system(lattice, model)
    lead, size, fermi = system.wire.lead, system.cells_per_layer[0], system.fermi_energy
    whole = lattice.padded(patch, size, size + -patch.units % size)
    problem = Problem([Wire(lead, (atomistic.build_scatterer(lattice, size, model, whole)[0],))])
    below, above = band_edges(lead, system.bands, fermi)
    energies = np.r_[below - _DEPTHS[:0:-1], fermi, above + _DEPTHS[1:]]
    solvers = (solver_at(problem, energy, "pivoted") for energy in energies)
    return np.array([(1 - solver.defect_eigenvalues[0]).sum() for solver in solvers])


@dataclass(frozen=True, eq=False)
class LoneRelaxation(Relaxation):
    """`model` gives the T that a converged margin is judged by, unless the forces are DFTB's."""

    model: Model | None = None
    start: Patch | None = None  # an earlier result that has been pushed
    is_neutral: bool = False

    @property
    def file_name(self) -> str | None:
        details = (*self.recipe.details, self.site.atoms, self.forces, self.fmax, self.margin)
        start = [hashing.of_arrays([self.start.atoms.positions])] if self.start else []
        more = *start, *["neutral"] * self.is_neutral
        return self.forces and f"{self.name}-{digest(self.lattice, *details, *more)}.npz"

    @property
    def expected_margin(self) -> float:
        return USUAL_MARGIN if self.margin == CONVERGED else super().expected_margin

    def advance(self, tools: Any, progress: Progress | None) -> Progress:
        if self.start and not progress:
            progress = Progress(
                self.start, (self.site.units - self.start.units) // 2, {"attempt": 0}
            )
        progress = progress or self._begun({"attempt": 0})
        patch, kept = progress.patch, dict(progress.values)
        forces = forces_of(tools, self.model, self.lattice, patch, kept, is_neutral=self.is_neutral)
        if "ideal_load" not in kept:
            self._try_the_ideal_wire(forces, kept)
        for _ in range(_STEPS_IN_A_CALL):
            step = self._step(forces, patch, kept)
            if kept["force"] < self.fmax and step.gain < self.fmax**2 / (2 * _STIFFNESS):
                return self._after_a_margin(forces, patch, -progress.first_unit, kept)
            if kept.setdefault("steps", 0) >= self.steps:
                raise self.unconverged(kept["force"])
            patch, history = step.taken()
            kept |= history._asdict() | {"steps": kept["steps"] + 1}
        doing = (
            f"margin {-progress.first_unit * self.lattice.shift:.0f} Å, step {kept['steps']}, "
            f"largest force {kept['force']:.2g} eV/Å"
        )
        return Progress(patch, progress.first_unit, kept, doing)

    def _draft(self, attempt: int) -> tuple[Draft, int]:
        margin = self.units(min(self.expected_margin, FIRST_MARGIN) + attempt * FREE_MARGIN)
        span = (-margin - self.units(2.0), self.site.units + margin + self.units(2.0))
        return draft(self.lattice, self.site, self.recipe, *span, reconstruct=True), margin

    def _begun(self, kept: dict[str, Any]) -> Progress:
        start, margin = self._draft(int(kept["attempt"]))
        patch = start.patch(-margin, self.site.units + margin, self.lattice)
        return Progress(patch, -margin, kept, "beginning")

    def _try_the_ideal_wire(self, forces: Forces, kept: dict[str, Any]) -> None:
        lattice, units = self.lattice, self.units(FIRST_MARGIN)
        loads = forces.on_patch(Patch(lattice.units(0, units), units), 0.0)
        kept.pop("surplus", None)
        # A chiral wire is held at its twist, and so carries a torque all along.
        kept["ideal_load"] = carried_load(loads.on_far_side, lattice.screw(-units))
        force = np.linalg.norm(loads.on_atoms, axis=1).max()
        tension = abs(loads.on_far_side[2]) * lattice.shift / len(lattice.unit)
        kept["is_free"] = max(force, tension) < _AT_REST
        if self.margin == CONVERGED and not kept["is_free"]:
            raise InputError(
                f'The {self.defect} cannot have relax_margin = "converged", because the ideal wire '
                f"is not at rest: {force:.2g} eV/Å act on its atoms, and "
                f"{abs(loads.on_far_side[2]):.2g} eV/Å along it. Set wire.relax to the defect's "
                "`relax`, or give a wire that is relaxed with it."
            )

    def _step(self, forces: Forces, patch: Patch, kept: dict[str, Any]) -> Step:
        loads = forces.on_patch(patch, kept.get("force", 0.1) / 10)
        place = self.lattice.screw(patch.units)
        held = carried_load(
            kept["ideal_load"], place if patch.motion is None else patch.motion @ place
        )
        kept["force"] = np.linalg.norm(loads.on_atoms, axis=1).max()
        history = History(*map(kept.__getitem__, History._fields)) if "moves" in kept else None
        loads = Loads(loads.on_atoms, loads.on_far_side - held)
        return Step(self.lattice, patch, loads, history, bool(kept["is_free"]))

    def _wrong_bonds(self, patch: Patch, margin: int, attempt: int) -> tuple[int, int]:
        start, first = self._draft(attempt)
        core = start.within(-first, self.site.units + first)
        grown = (margin - first) * len(self.lattice.unit)
        whole = self.lattice.surrounded(patch, outer := self.units(2.0))
        positions = self.lattice.screwed(whole, -margin).positions[grown : len(whole) - grown]
        ends = outer * len(self.lattice.unit)
        start.atoms.positions[core] = positions[ends:-ends]
        start.atoms.positions[start.unit_of < -first] = positions[:ends]
        start.atoms.positions[start.unit_of >= self.site.units + first] = positions[-ends:]
        return start.wrong_bonds()

    def _after_a_margin(
        self, forces: Forces, patch: Patch, margin: int, kept: dict[str, Any]
    ) -> Progress:
        """`margin` is in units."""
        kept = {key: value for key, value in kept.items() if key not in _WITHIN_A_MARGIN}
        if any(wrong := self._wrong_bonds(patch, margin, int(kept["attempt"]))):
            if kept["attempt"] + 1 == _ATTEMPTS:
                raise self.misshapen(patch.units, *wrong)
            same = {key: x for key, x in kept.items() if key not in ("surplus", "reflection")}
            return self._begun(same | {"attempt": kept["attempt"] + 1})
        kept["margin"] = length = margin * self.lattice.shift
        wanted = self.units(self.expected_margin)
        if self.margin == CONVERGED:
            self._compare(reflection(*forces.in_transport(patch)), kept)
            is_last = kept["has_settled"] or length > LONGEST_MARGIN
            wanted = margin if is_last else int(np.ceil(GROWTH * margin))
        if wanted <= margin:
            return Progress(patch, -margin, {key: kept[key] for key in _RECORDED if key in kept})
        doing, change = f"relaxed with a margin of {length:.0f} Å", kept.get("transmission_change")
        doing += f", which changed T by {change:.2g}" if change is not None else ""
        longer = self.lattice.padded(patch, wanted - margin, wanted - margin)
        return Progress(longer, -wanted, kept, doing)

    @staticmethod
    def _compare(reflection: np.ndarray, kept: dict[str, Any]) -> None:
        change = abs(reflection - kept.get("reflection", np.inf))
        # ξ goes as 1 / reflection, so a weak scatterer needs a smaller change.
        relative = _SETTLED_SHARE * np.maximum(reflection, reflection.max() / 4) + _UNSEEN
        if "reflection" in kept:
            kept["transmission_change"] = change.max()
        kept["has_settled"] = (change < np.minimum(relative, _SETTLED)).all()
        kept["reflection"] = reflection
