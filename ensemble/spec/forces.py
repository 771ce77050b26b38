"""The key `relax`, of a wire or a defect: whose forces move the atoms."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator

from ensemble.core.settings import choice
from ensemble.errors import InputError
from ensemble.models import parameters
from ensemble.models.calculators import DftbCalculator, tersoff
from ensemble.spec.models import ModelTable


def _checked(value: Any) -> Any:
    if hasattr(value, "get_forces") or str(value).startswith("calculator "):
        return value
    if choice(value) not in ("none", "dftb", "tersoff"):
        raise ValueError('it must be "none", "dftb" or "tersoff", or in Python an ASE calculator')
    return choice(value)


Relax = Annotated[Any, AfterValidator(_checked)]


@dataclass(frozen=True, eq=False)
class ForceChoice:
    relax: Any
    model: ModelTable  # has DFTB's parameters and charges
    elements: set[str]

    @property
    def name(self) -> str | None:
        """Equal for equal forces. None for a user's calculator, whose results are not cached."""
        if self.relax != "dftb":
            return "tersoff" if self.relax == "tersoff" else None
        name = "dftb " + parameters.fingerprint(self.model.parameters, self.elements)
        return (
            f"{name} {self.model.charge_order}{self.model.third_order}"
            if self.model.has_charges
            else name
        )

    def calculator(self) -> Any:
        if self.relax == "dftb":
            derivatives, damping = self.model.third_order
            calculator = DftbCalculator(
                self.model.parameters,
                charges=self.model.charge_order,
                hubbard_derivatives=derivatives,
                damping_exponent=damping,
            )
            calculator.settings(self.elements)
            return calculator
        if self.relax == "tersoff":
            return tersoff(self.elements)
        if isinstance(self.relax, str):
            raise InputError(f"The relaxation needs its {self.relax}. Pass that from Python.")
        return self.relax
