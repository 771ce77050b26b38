"""What every kind of [model] has."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    ValidationInfo,
    field_validator,
)

from ensemble.core.quantities import ANGSTROM
from ensemble.core.settings import Folded, In
from ensemble.core.tables import Table, as_plain
from ensemble.dftb.parameters import ThirdOrder, set_name
from ensemble.models.model import Model
from ensemble.models.pi import PiModel
from ensemble.spec.files import located
from ensemble.structures.elements import as_elements
from ensemble.structures.files import Expected

Cutoff = Annotated[float, In(ANGSTROM, most=20, positive=True)]
Charges = Annotated[Literal["none", "dftb2", "dftb3"], Folded]


def by_element(value: dict[str, float]) -> dict[str, float]:
    try:
        return dict(zip(as_elements(list(value)), value.values(), strict=True)) if value else {}
    except ValueError:
        raise ValueError("its keys must be chemical symbols, as in { N = -0.15 }") from None


def named_or_located(value: Any, info: ValidationInfo, name_of: Callable[[str], Any]) -> Any:
    if not isinstance(value, str | Path):
        return value
    return name_of(str(value).strip()) or str(located(Path(value), info))


class ModelTable(Table):
    kind: str
    parameters: str = "3ob"  # any model may name them: relaxation uses them
    cutoff: Cutoff | None = None

    @field_validator("parameters", mode="before")
    @classmethod
    def _set_or_folder(cls, value: Any, info: ValidationInfo) -> Any:
        return named_or_located(value, info, cls.known_name)

    @staticmethod
    def known_name(typed: str) -> str | None:
        return set_name(typed)

    @property
    def dftb_key(self) -> str:
        """The key that names DFTB's parameters."""
        return "parameters"

    @property
    def dftb_set(self) -> str:
        return str(getattr(self, self.dftb_key))

    @property
    def charge_order(self) -> str:
        return "none"

    @property
    def inert(self) -> tuple[int, ...]:
        """The elements that carry no orbital."""
        return PiModel.inert

    @property
    def third_order(self) -> ThirdOrder:
        return ThirdOrder()

    @property
    def has_charges(self) -> bool:
        return self.charge_order != "none"

    @property
    def keeps_defects_neutral(self) -> bool:
        return False

    def reach(self, bond: float) -> float:
        """The cutoff in use, in Å."""
        return self.cutoff or 3.0  # past carbon's third neighbours

    def stated_reach(self, bond: float) -> dict[str, float]:
        """As a key, for a store or a file, so that no later default can change it."""
        return {"cutoff": self.reach(bond)}

    def as_header(self, bond: float) -> dict[str, Any]:
        """The keys with which `transmit` makes the same Hamiltonian."""
        keys = as_plain(self) | self.stated_reach(bond) | {"bond": bond}
        return {key: x for key, x in keys.items() if x != {} and key != self.dftb_key}

    def expected(self, bond: float) -> Expected:
        return Expected(longest_bond=self.reach(bond))

    def model(self, elements: set[str], bond: float) -> Model:
        raise NotImplementedError

    def name(self, elements: set[str], bond: float) -> str | None:
        """Equal for equal Hamiltonians. None if that cannot be told."""
        return None
