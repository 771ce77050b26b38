"""A defect that is built on every site of its kind, and may be relaxed."""

from functools import partial
from typing import Annotated, Any, Literal

from pydantic import field_validator

from ensemble.core.quantities import ANGSTROM, FORCE
from ensemble.core.settings import Count, Folded, In, choice
from ensemble.errors import InputError
from ensemble.models import parameters
from ensemble.models.calculators import DftbCalculator, tersoff
from ensemble.spec.defects.base import DefectClass, DefectTable, Host
from ensemble.structures import sites
from ensemble.structures.defects import Recipe, unrelaxed
from ensemble.structures.relax import FREE_MARGIN, Relaxation

Orientation = Annotated[
    Literal["any", "perpendicular", "parallel", "diagonal", "diagonal-1", "diagonal-2"], Folded
]


class NamedDefect(DefectTable):
    """A kind that sits on bonds also has the key `orientation`."""

    site: Annotated[Literal["any", "edge", "interior"], Folded] = "any"
    relax: Any = "none"  # in Python, also an ASE calculator
    fmax: Annotated[float, In(FORCE, positive=True)] = 0.02
    relax_steps: Count = 300
    relax_margin: Annotated[float, In(ANGSTROM, most=100, positive=True)] = FREE_MARGIN

    @field_validator("relax")
    @classmethod
    def _forces(cls, value: Any) -> Any:
        if hasattr(value, "get_forces") or str(value).startswith("calculator "):
            return value
        if choice(value) not in ("none", "dftb", "tersoff"):
            raise ValueError(
                'it must be "none", "dftb" or "tersoff", or in Python an ASE calculator'
            )
        return choice(value)

    @property
    def recipe(self) -> Recipe:
        raise NotImplementedError

    @property
    def label(self) -> str:
        return self.kind if self.site == "any" else f"{self.site} {self.kind}"

    def classes(self, host: Host) -> list[DefectClass]:
        lattice, recipe, found = host.lattice, self.recipe, []
        everywhere = sites.site_classes(lattice, recipe.on_bonds)
        possible = [site for site in everywhere if site.coordination <= 3 or not recipe.needs_sp2]
        orientation = getattr(self, "orientation", "any")
        for site in sites.chosen(possible, orientation, self.site, f"The {self.label}"):
            alike = [other for other in possible if other.orientation == site.orientation]
            number = str(alike.index(site) + 1) if len(alike) > 1 else ""
            label = " ".join(filter(None, (self.label, site.orientation, number)))
            defect = site.defect(label, lattice, *unrelaxed(lattice, site, recipe))
            elements = {*defect.patch.atoms.symbols, *lattice.unit.symbols}
            if self.relax == "none":
                found.append(DefectClass(defect))
                continue
            forces = "tersoff" if self.relax == "tersoff" else None
            if self.relax == "dftb":
                forces = "dftb " + parameters.fingerprint(host.parameters, elements)
            limits = (self.fmax, self.relax_steps, self.relax_margin)
            relaxation = Relaxation(label, lattice, site, recipe, forces, *limits)
            found.append(DefectClass(defect, relaxation, partial(self._calculator, host, elements)))
        return found

    def _calculator(self, host: Host, elements: set[str]) -> Any:
        if self.relax == "dftb":
            calculator = DftbCalculator(host.parameters)
            calculator.load(elements)
            return calculator
        if self.relax == "tersoff":
            return tersoff(elements)
        if isinstance(self.relax, str):
            raise InputError(f"The {self.label} needs its {self.relax}. Pass that from Python.")
        return self.relax
