"""The kinds of [model]: how atoms become a Hamiltonian."""

from pathlib import Path
from typing import Annotated, Any, Literal

from ase import Atoms
from pydantic import Field, ValidationInfo, field_validator

from ensemble.core.quantities import ANGSTROM, ELECTRONVOLT
from ensemble.core.settings import Folded, Function, In, NonNegative
from ensemble.core.tables import Kinds, Table
from ensemble.models.custom import CustomModel
from ensemble.models.dftb import DftbModel
from ensemble.models.model import Model
from ensemble.models.parameters import fingerprint, load_tables, set_name, third_order
from ensemble.models.pi import NEIGHBOUR_RANGE, PiModel
from ensemble.spec.files import located
from ensemble.structures.elements import as_elements
from ensemble.structures.files import Expected

_Cutoff = Annotated[float, In(ANGSTROM, most=20, positive=True)]
_Energy = Annotated[float, In(ELECTRONVOLT, -1e3, 1e3)]


class ModelTable(Table):
    kind: str
    parameters: str = "3ob"  # any model may name them: relaxation uses them
    cutoff: _Cutoff | None = None

    @field_validator("parameters", mode="before")
    @classmethod
    def _set_or_folder(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, str | Path):
            return value
        return set_name(str(value).strip()) or str(located(Path(value), info))

    @property
    def charge_order(self) -> str:
        return "none"

    @property
    def inert(self) -> tuple[int, ...]:
        """The elements that carry no orbital."""
        return PiModel.inert

    @property
    def has_charges(self) -> bool:
        return self.charge_order != "none"

    def reach(self, bond: float) -> float:
        """The cutoff in use, in Å."""
        return self.cutoff or 3.0  # past carbon's third neighbours

    def expected(self, bond: float) -> Expected:
        return Expected(longest_bond=self.reach(bond))

    def model(self, elements: set[str], bond: float) -> Model:
        raise NotImplementedError

    def name(self, elements: set[str], bond: float) -> str | None:
        """Equal for equal Hamiltonians. None if that cannot be told."""
        return None


class PiTable(ModelTable):
    hopping: _Energy = -2.7
    decay: Annotated[NonNegative, Field(le=50)] = 0.0

    @field_validator("hopping")
    @classmethod
    def _couples(cls, value: float) -> float:
        if not value:
            raise ValueError("it leaves the wire with no coupling. The usual value is -2.7 eV")
        return value

    def reach(self, bond: float) -> float:
        return self.cutoff or NEIGHBOUR_RANGE * bond

    def model(self, elements: set[str], bond: float) -> Model:
        model = PiModel(self.hopping, self.decay, bond, self.reach(bond))
        model.counts(Atoms(sorted(elements)))
        return model

    def name(self, elements: set[str], bond: float) -> str:
        return repr(self.model(elements, bond))


class DftbTable(ModelTable):
    charges: Annotated[Literal["none", "dftb2", "dftb3"], Folded] = "none"
    charge_margin: Annotated[float, In(ANGSTROM, most=500, positive=True)] = 15.0

    @property
    def charge_order(self) -> str:
        return self.charges

    @property
    def inert(self) -> tuple[int, ...]:
        return DftbModel.inert

    def expected(self, bond: float) -> Expected:
        return Expected()

    def model(self, elements: set[str], bond: float) -> Model:
        tables = load_tables(self.parameters, elements)
        if self.charges == "dftb3":
            third_order(self.parameters, tables)  # refuses a set that is not fitted for it
        return DftbModel(tables, self.reach(bond))

    def name(self, elements: set[str], bond: float) -> str:
        return f"{fingerprint(self.parameters, elements)} {self.reach(bond)} {self.charges}"


class CustomTable(ModelTable):
    hopping: Function
    cutoff: _Cutoff
    onsite: dict[str, _Energy] = Field(default_factory=dict)

    @field_validator("onsite")
    @classmethod
    def _by_element(cls, value: dict[str, float]) -> dict[str, float]:
        return dict(zip(as_elements(list(value)), value.values(), strict=True)) if value else {}

    @property
    def inert(self) -> tuple[int, ...]:
        return self.model(set(), 0).inert

    def model(self, elements: set[str], bond: float) -> CustomModel:
        return CustomModel(self.hopping, self.cutoff, self.onsite)

    def digests(self, system: Any) -> dict[str, str]:
        if not callable(self.hopping):  # the store has the blocks, and so can do without it
            return {}
        return {
            "hopping": self.model(set(), 0).digest(
                [(arm.candidates or arm).geometry for arm in system.arms]
            )
        }


def _implied_kind(keys: dict[str, Any]) -> str:
    if callable(keys.get("hopping")):
        return "custom"
    return "dftb" if "parameters" in keys or keys.get("charges", "none") != "none" else "pi"


MODELS = {"pi": PiTable, "dftb": DftbTable, "custom": CustomTable}
AnyModel = Annotated[ModelTable, Kinds(MODELS, _implied_kind)]
