"""The kinds of [model]: how atoms become a Hamiltonian, or force constants."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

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
from ensemble.core.settings import Count, Folded, Function, In, NonNegative, Number, choice
from ensemble.core.tables import Kinds, Table, as_plain
from ensemble.dftb.model import DftbModel
from ensemble.dftb.parameters import ThirdOrder, fingerprint, load_tables, set_name, third_order
from ensemble.disorder.terms.isotopes import Mass
from ensemble.errors import InputError
from ensemble.importers.crystal import read_sites
from ensemble.importers.hessians import Hessian, is_yaml, read_hessian, stiffness_unit
from ensemble.models.custom import CustomModel
from ensemble.models.imported import ImportedModel
from ensemble.models.model import Model
from ensemble.models.pi import NEIGHBOUR_RANGE, PiModel
from ensemble.models.two_centre import TwoCentreModel
from ensemble.spec.files import File, FileOrAtoms, StructureKeys, located
from ensemble.spec.two_centre_tables import read_table, shipped_name
from ensemble.structures.elements import as_elements
from ensemble.structures.files import Expected, read_structure
from ensemble.structures.lattice import Lattice

_Cutoff = Annotated[float, In(ANGSTROM, most=20, positive=True)]
_Charges = Annotated[Literal["none", "dftb2", "dftb3"], Folded]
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


def _named_or_located(value: Any, info: ValidationInfo, name_of: Callable[[str], Any]) -> Any:
    if not isinstance(value, str | Path):
        return value
    return name_of(str(value).strip()) or str(located(Path(value), info))


class ModelTable(Table):
    kind: str
    parameters: str = "3ob"  # any model may name them: relaxation uses them
    cutoff: _Cutoff | None = None

    @field_validator("parameters", mode="before")
    @classmethod
    def _set_or_folder(cls, value: Any, info: ValidationInfo) -> Any:
        return _named_or_located(value, info, cls.known_name)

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
    charges: _Charges = "none"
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
        return _named_or_located(value, info, set_name)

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


def _unit_of_stiffness(text: str) -> str:
    stiffness_unit(text)
    return text


def _phonon_forces(value: Any) -> Any:
    if not (hasattr(value, "get_forces") or (value := choice(value)) in ("tersoff", "dftb")):
        raise ValueError('it must be "tersoff" or "dftb", a file, or in Python an ASE calculator')
    return value


class PhononTable(ModelTable):
    """Force constants, from `forces` or from a `file`."""

    forces: Annotated[Any, AfterValidator(_phonon_forces)] | None = None
    charges: _Charges = "none"
    displacement: Annotated[float, In(ANGSTROM, 1e-5, 0.1)] | None = None
    masses: Annotated[dict[str, Mass], AfterValidator(_by_element)] | None = None
    file: File | None = None
    supercell: FileOrAtoms | None = None
    units: Annotated[str, AfterValidator(_unit_of_stiffness)] | None = None

    @classmethod
    def completed(cls, given: dict[str, Any], context: Any) -> dict[str, Any]:
        forces = given.get("forces")
        is_file = isinstance(forces, str) and re.search(r"[./\\]|FORCE_CONSTANTS", forces, re.I)
        if (is_file or isinstance(forces, Path)) and not given.get("file"):
            return given | {"forces": None, "file": forces}
        if forces is None and not given.get("file"):
            is_dftb = "parameters" in given or choice(given.get("charges", "none")) != "none"
            return given | {"forces": "dftb" if is_dftb else "tersoff"}
        return given

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.forces != "dftb":
            self.refuse("forces that are not DFTB's", "charges")
        if not self.file:
            self.refuse("force constants that are computed here", "supercell", "units")
            return self
        self.refuse("force constants from a file", "forces", "displacement")
        if is_yaml(self.file):
            self.refuse("phonopy's YAML, which has its own", "supercell", "units")
        elif not self.supercell:
            raise ValueError(f"{self.file.name} needs its atoms. Give their file as `supercell`")
        return self

    @property
    def inert(self) -> tuple[int, ...]:
        """Only DFTB is known to have hydrogen, so only with it do ribbons and cuts get that."""
        return DftbModel.inert if self.forces == "dftb" else PiModel.inert

    @property
    def as_dftb(self) -> DftbTable:
        return DftbTable.model_construct(
            kind="dftb", parameters=self.parameters, charges=self.charges
        )

    def stated_reach(self, bond: float) -> dict[str, float]:
        return {}

    def as_header(self, bond: float) -> dict[str, Any]:
        return {"kind": self.kind}

    def expected(self, bond: float) -> Expected:
        return Expected()

    def model(self, elements: set[str], bond: float) -> Model:
        raise InputError(
            "Phonons are solved in campaigns only. Give this structure as a campaign's defect, or "
            'for its electrons name a model, such as "pi".'
        )

    def hessian(self, lattice: Lattice) -> Hessian:
        assert self.file is not None
        file = self.supercell and StructureKeys.model_construct(file=self.supercell).structure_file
        atoms = read_structure(file, Expected().in_wire(lattice.unit)) if file else None
        return read_hessian(self.file, atoms, self.units)

    def digests(self, system: Any) -> dict[str, str]:
        if not self.file:
            return {}
        _, atoms, rows, blocks = self.hessian(system.geometry.lattice)
        return {"file": hashing.of_arrays([atoms.numbers, atoms.positions, rows, blocks])}


def implied_kind(keys: dict[str, Any], otherwise: str = "pi") -> str:
    if callable(keys.get("hopping")):
        return "custom"
    if "forces" in keys:
        return "phonons"
    name = str(keys.get("parameters", ""))
    if shipped_name(name) or name.lower().endswith(".toml") or keys.keys() & _OF_TWO_CENTRES:
        return "slater-koster"
    return "dftb" if "parameters" in keys or keys.get("charges", "none") != "none" else otherwise


_OF_TWO_CENTRES = {"spin_orbit", "scaling", "dftb_parameters"}
MODELS: dict[str, type[ModelTable]] = {
    "pi": PiTable,
    "dftb": DftbTable,
    "slater-koster": SlaterKosterTable,
    "custom": CustomTable,
    "phonons": PhononTable,
}
AnyModel = Annotated[ModelTable, Kinds(MODELS, implied_kind)]
AnyExportedModel = Annotated[ModelTable, Kinds(MODELS | {"imported": ImportedTable}, implied_kind)]
