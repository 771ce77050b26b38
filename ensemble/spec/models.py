"""The kinds of [model]: how atoms become a Hamiltonian."""

from pathlib import Path
from typing import Annotated, Any, Literal

from ase import Atoms
from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from ensemble.core.quantities import ANGSTROM, ELECTRONVOLT
from ensemble.core.settings import Folded, Function, In, NonNegative, Number, choice
from ensemble.core.tables import Kinds, Table
from ensemble.dftb.model import DftbModel
from ensemble.dftb.parameters import ThirdOrder, fingerprint, load_tables, set_name, third_order
from ensemble.models.custom import CustomModel
from ensemble.models.model import Model
from ensemble.models.pi import NEIGHBOUR_RANGE, PiModel
from ensemble.spec.files import located
from ensemble.structures.elements import as_elements
from ensemble.structures.files import Expected

_Cutoff = Annotated[float, In(ANGSTROM, most=20, positive=True)]
_Energy = Annotated[float, In(ELECTRONVOLT, -1e3, 1e3)]


def _by_element(value: dict[str, float]) -> dict[str, float]:
    try:
        return dict(zip(as_elements(list(value)), value.values(), strict=True)) if value else {}
    except ValueError:
        raise ValueError("its keys must be chemical symbols, as in { N = -0.15 }") from None


_Levels = Annotated[dict[str, _Energy], AfterValidator(_by_element)]
_Derivatives = Annotated[
    dict[str, Annotated[Number, Field(ge=-5, le=5)]], AfterValidator(_by_element)
]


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
    def third_order(self) -> ThirdOrder:
        return ThirdOrder()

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
    onsite: _Levels | None = None

    @field_validator("hopping")
    @classmethod
    def _couples(cls, value: float) -> float:
        if not value:
            raise ValueError("it leaves the wire with no coupling. The usual value is -2.7 eV")
        return value

    @property
    def inert(self) -> tuple[int, ...]:
        return PiModel(levels=self.onsite or {}).inert

    def reach(self, bond: float) -> float:
        return self.cutoff or NEIGHBOUR_RANGE * bond

    def model(self, elements: set[str], bond: float) -> Model:
        model = PiModel(self.hopping, self.decay, bond, self.reach(bond), self.onsite or {})
        model.counts(Atoms(sorted(elements)))
        return model

    def name(self, elements: set[str], bond: float) -> str:
        levels = f" {sorted(self.onsite.items())}" if self.onsite else ""
        return f"{self.model(elements, bond)!r}{levels}"


class DftbTable(ModelTable):
    charges: Annotated[Literal["none", "dftb2", "dftb3"], Folded] = "none"
    charge_margin: Annotated[float, In(ANGSTROM, most=500, positive=True)] = 15.0
    hubbard_derivatives: _Derivatives | None = None
    damping_exponent: Annotated[Number, Field(gt=0, le=20)] | None = None

    @classmethod
    def completed(cls, given: dict[str, Any], context: Any) -> dict[str, Any]:
        for key in given.keys() & {"hubbard_derivatives", "damping_exponent"}:
            if given[key] is not None and choice(given.get("charges")) != "dftb3":
                raise ValueError(f'{key} applies with charges = "dftb3" only. Add that')
        return given

    @property
    def third_order(self) -> ThirdOrder:
        return ThirdOrder(self.hubbard_derivatives, self.damping_exponent)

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
            third_order(self.parameters, tables, self.third_order)  # refuses what it lacks
        return DftbModel(tables, self.reach(bond))

    def name(self, elements: set[str], bond: float) -> str:
        charges = f"{self.charges}{self.third_order}"
        return f"{fingerprint(self.parameters, elements)} {self.reach(bond)} {charges}"


class CustomTable(ModelTable):
    hopping: Function
    cutoff: _Cutoff
    onsite: _Levels = Field(default_factory=dict)

    @property
    def inert(self) -> tuple[int, ...]:
        return self.model(set(), 0).inert

    def model(self, elements: set[str], bond: float) -> CustomModel:
        return CustomModel(self.hopping, self.cutoff, self.onsite)

    def digests(self, system: Any) -> dict[str, str]:
        if not callable(self.hopping):  # the store has the blocks, and so can do without it
            return {}
        model = self.model(set(), 0)
        digest = model.digest([(arm.candidates or arm).geometry for arm in system.arms])
        return {
            "hopping": digest
            if model.gives_the_joints_of(system)
            else f"{digest} with other joints"
        }


def _implied_kind(keys: dict[str, Any]) -> str:
    if callable(keys.get("hopping")):
        return "custom"
    return "dftb" if "parameters" in keys or keys.get("charges", "none") != "none" else "pi"


MODELS = {"pi": PiTable, "dftb": DftbTable, "custom": CustomTable}
AnyModel = Annotated[ModelTable, Kinds(MODELS, _implied_kind)]
