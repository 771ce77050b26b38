"""The kinds of [model] by which atoms become a Hamiltonian."""

from typing import Annotated, Any, Self

from ase import Atoms
from pydantic import (
    AfterValidator,
    Field,
    StrictBool,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ensemble._util import hashing
from ensemble.core.quantities import ANGSTROM, ELECTRONVOLT
from ensemble.core.settings import Count, Function, In, NonNegative, Number, choice
from ensemble.dftb.model import DftbModel
from ensemble.dftb.parameters import ThirdOrder, fingerprint, load_tables, set_name, third_order
from ensemble.errors import InputError
from ensemble.importers.crystal import read_sites
from ensemble.models.custom import CustomModel
from ensemble.models.imported import ImportedModel
from ensemble.models.model import Model
from ensemble.models.pi import NEIGHBOUR_RANGE, PiModel
from ensemble.models.two_centre import TwoCentreModel
from ensemble.spec.files import File
from ensemble.spec.models.base import Charges, Cutoff, ModelTable, by_element, named_or_located
from ensemble.spec.two_centre_tables import read_table, shipped_name
from ensemble.structures.files import Expected

_Energy = Annotated[float, In(ELECTRONVOLT, -1e3, 1e3)]
_Levels = Annotated[dict[str, _Energy], AfterValidator(by_element)]
_Derivatives = Annotated[
    dict[str, Annotated[Number, Field(ge=-5, le=5)]], AfterValidator(by_element)
]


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
    charges: Charges = "none"
    charge_margin: Annotated[float, In(ANGSTROM, most=500, positive=True)] = 15.0
    neutral_defects: StrictBool = False
    hubbard_derivatives: _Derivatives | None = None
    damping_exponent: Annotated[Number, Field(gt=0, le=20)] | None = None

    @classmethod
    def completed(cls, given: dict[str, Any], context: Any) -> dict[str, Any]:
        for key in given.keys() & {"hubbard_derivatives", "damping_exponent"}:
            if given[key] is not None and choice(given.get("charges")) != "dftb3":
                raise ValueError(f'{key} applies with charges = "dftb3" only. Add that')
        if given.get("neutral_defects") is True and choice(given.get("charges", "none")) == "none":
            raise ValueError('neutral_defects needs charges. Add charges = "dftb3" or "dftb2"')
        return given

    @property
    def keeps_defects_neutral(self) -> bool:
        return self.neutral_defects

    @property
    def third_order(self) -> ThirdOrder:
        return ThirdOrder(self.hubbard_derivatives, self.damping_exponent)

    @property
    def charge_order(self) -> str:
        return self.charges

    @property
    def inert(self) -> tuple[int, ...]:
        return DftbModel.inert

    def as_header(self, bond: float) -> dict[str, Any]:
        idle = [] if self.has_charges else ["charges", "charge_margin"]
        idle += [] if self.neutral_defects else ["neutral_defects"]
        keys = super().as_header(bond) | {"parameters": self.parameters}
        return {key: value for key, value in keys.items() if key not in idle}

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
    cutoff: Cutoff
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


class _WithOwnReach(ModelTable):
    """Its file says how far each coupling reaches."""

    @model_validator(mode="after")
    def _has_no_cutoff(self) -> Self:
        self.refuse(f'kind = "{self.kind}", whose file says how far atoms couple', "cutoff")
        return self

    def stated_reach(self, bond: float) -> dict[str, float]:
        return {}


class SlaterKosterTable(_WithOwnReach):
    parameters: str = "boykin"
    spin_orbit: StrictBool = False
    scaling: Annotated[Number, Field(ge=0, le=20)] | None = None
    dftb_parameters: str = "3ob"  # for relaxation

    @field_validator("dftb_parameters", mode="before")
    @classmethod
    def _dftb_set_or_folder(cls, value: Any, info: ValidationInfo) -> Any:
        return named_or_located(value, info, set_name)

    @staticmethod
    def known_name(typed: str) -> str | None:
        return shipped_name(typed)

    @property
    def dftb_key(self) -> str:
        return "dftb_parameters"

    @property
    def inert(self) -> tuple[int, ...]:
        return read_table(self.parameters).inert

    def reach(self, bond: float) -> float:
        return self.model(set(), bond).cutoff

    def model(self, elements: set[str], bond: float) -> Model:
        table = read_table(self.parameters)
        has_spin_orbit = any(any(x.spin_orbit.values()) for x in table.elements.values())
        if self.spin_orbit and not has_spin_orbit:
            raise InputError(
                f"The table {table.source} has no spin_orbit_p or spin_orbit_d. Add one, or remove "
                "model.spin_orbit."
            )
        model = TwoCentreModel(table, self.spin_orbit, self.scaling)
        model.counts(Atoms(sorted(elements)))
        return model

    def name(self, elements: set[str], bond: float) -> str:
        return f"{self.digests(None)} {self.spin_orbit} {self.scaling}"

    def digests(self, system: Any) -> dict[str, str]:
        table = read_table(self.parameters)
        shells = hashing.of_bytes(repr(sorted(table.elements.items())).encode())
        entries = (
            part for pair in sorted(table.pairs) for x in table.pairs[pair] for part in (pair, *x)
        )
        return {"parameters": f"{shells} {hashing.of_arrays(entries)}"}


class ImportedTable(_WithOwnReach):
    """That of a crystal from SIESTA or Wannier90. An exported structure's header names it."""

    file: File
    threshold: _Energy = 0.0
    spin_degeneracy: Annotated[Count, Field(le=2)] | None = None

    @property
    def inert(self) -> tuple[int, ...]:
        return ImportedModel.inert

    def model(self, elements: set[str], bond: float) -> Model:
        return ImportedModel(read_sites(self.file, self.threshold, 0.0, self.spin_degeneracy))
