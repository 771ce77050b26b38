"""The tables of a campaign file. docs/campaign.md describes every key."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from ase.data import chemical_symbols
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictBool,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from ensemble._util.text import existing_path
from ensemble.core.quantities import (
    ANGSTROM,
    CELLS,
    ELECTRONVOLT,
    FORCE,
    KELVIN,
    NANOMETRE,
    PER_CELL,
    SHARE,
)
from ensemble.core.settings import (
    Chirality,
    Count,
    Folded,
    In,
    Listed,
    NonNegative,
    Number,
    Table,
    Whole,
    as_list,
    choice,
)
from ensemble.models.parameters import set_name
from ensemble.structures.elements import as_elements
from ensemble.structures.files import UNITS, StructureFile
from ensemble.structures.formats import format_name
from ensemble.structures.relax import FREE_MARGIN

MOST_ENERGIES = 100_000


def _located(path: Path, info: ValidationInfo) -> Path:
    """Relative paths start at the campaign file."""
    folder = (info.context or {}).get("folder", Path())
    found = existing_path(folder / path.expanduser())
    if not found.exists() and "\\" in str(path):
        found = existing_path(folder / str(path).replace("\\", "/"))
    return found.absolute()


Bond = Annotated[float, In(ANGSTROM, 1.0, 2.5)]
Period = Annotated[float, In(ANGSTROM, most=1e6, positive=True)]
Energy = Annotated[float, In(ELECTRONVOLT, -1e4, 1e4)]
FermiEnergy = Annotated[float, In(ELECTRONVOLT)]
AndersonWidth = Annotated[float, In(ELECTRONVOLT, 0, 1e6)]
Probability = Annotated[float, In(PER_CELL, 0, 1e3)]
Temperature = Annotated[float, In(KELVIN, 0, 1e5)]
Length = Annotated[float, In(NANOMETRE, positive=True)]
File = Annotated[Path, AfterValidator(_located)]
Axis = Annotated[Literal["x", "y", "z", "a", "b", "c"], Folded]
Orientation = Annotated[
    Literal["any", "perpendicular", "parallel", "diagonal", "diagonal-1", "diagonal-2"], Folded
]


def is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def _length_unit(value: Any) -> str:
    with suppress(ValueError):
        size = ANGSTROM.read(f"1 {value}")
        for name, known in UNITS.items():
            if size == known:
                return name
    raise ValueError('it must be "angstrom", "bohr", "nm" or "pm"')


STRUCTURE_KEYS = ("format", "elements", "units")


class StructureKeys(Table):
    """What a table may say about its structure `file`."""

    file: File | None = None
    format: Annotated[str, Folded, AfterValidator(format_name)] | None = None
    elements: Annotated[tuple[str, ...], BeforeValidator(as_elements)] | None = None
    units: Annotated[str, BeforeValidator(_length_unit)] | None = None

    @property
    def structure_file(self) -> StructureFile:
        assert self.file is not None
        return StructureFile(self.file, self.format, self.elements, self.units)


class WireTable(StructureKeys):
    kind: Annotated[Literal["nanotube", "ribbon", "structure", "matrices"], Folded] = "nanotube"
    chirality: Chirality | None = None
    bond: Bond = 1.42
    edge: Annotated[Literal["armchair", "zigzag"], Folded] = "armchair"
    width: Annotated[Count, Field(ge=2)] | None = None
    axis: Axis | None = None
    period: Period | None = None
    k: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    threshold: Annotated[float, In(ELECTRONVOLT, 0)] = 0.0
    fermi_energy: FermiEnergy | None = None

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        is_periodic = self.file is None or not is_npz(self.file)
        allowed, needed = {
            "nanotube": (("bond",), "chirality"),
            "ribbon": (("bond", "edge"), "width"),
            "structure": (("bond", "axis", "period", *STRUCTURE_KEYS), "file"),
            "matrices": (("axis", "period", "k", "threshold") if is_periodic else (), "file"),
        }[self.kind]
        self.only(f'kind = "{self.kind}"', ("kind", "fermi_energy", *allowed), (needed,))
        return self


class ModelTable(Table):
    kind: Annotated[Literal["pi", "dftb"], Folded] = "pi"
    parameters: str = "3ob"
    cutoff: Annotated[float, In(ANGSTROM, most=20, positive=True)] | None = None
    hopping: Annotated[float, In(ELECTRONVOLT, -1e3, 1e3)] = -2.7
    decay: Annotated[NonNegative, Field(le=50)] = 0.0

    @classmethod
    def completed(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"kind": "dftb"} | given if "parameters" in given else given

    @field_validator("parameters", mode="before")
    @classmethod
    def _set_or_folder(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, str | Path):
            return value
        return set_name(str(value).strip()) or str(_located(Path(value), info))

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        # The π-band model may name parameters too: relaxation uses them.
        own = ("hopping", "decay") if self.kind == "pi" else ()
        self.only(f'kind = "{self.kind}"', ("kind", "parameters", "cutoff", *own))
        if not self.hopping:
            raise ValueError(
                "hopping = 0 leaves the wire with no coupling. The usual value is -2.7 eV"
            )
        return self


class DefectTable(StructureKeys):
    synonyms: ClassVar = {"species": "element", "shift": "onsite"}

    kind: Annotated[
        Literal[
            "vacancy",
            "divacancy",
            "stone-wales",
            "substitution",
            "adsorbate",
            "structure",
            "matrices",
        ],
        BeforeValidator(
            lambda value: "vacancy" if choice(value) == "monovacancy" else choice(value)
        ),
    ]
    orientation: Orientation = "any"
    site: Annotated[Literal["any", "edge", "interior"], Folded] = "any"
    element: str | None = None
    onsite: Annotated[float, In(ELECTRONVOLT, -1e6, 1e6)] | None = None
    align: StrictBool | None = None
    relax: Any = "none"  # in Python, also an ASE calculator
    fmax: Annotated[float, In(FORCE, positive=True)] = 0.02
    relax_steps: Count = 300
    relax_margin: Annotated[float, In(ANGSTROM, most=100, positive=True)] = FREE_MARGIN
    weight: Annotated[float, In(SHARE, positive=True)] = 1.0

    @field_validator("element")
    @classmethod
    def _symbol(cls, value: str | None, info: ValidationInfo) -> str | None:
        if value is None:
            return None
        if info.data.get("kind") == "adsorbate":
            if value.strip().upper() not in ("H", "OH", "O"):
                raise ValueError(
                    'an adsorbate is "H", "OH" or "O". Give others as kind = "structure"'
                )
            return value.strip().upper()
        if value.strip().capitalize() not in chemical_symbols[1:]:
            raise ValueError('it must be a chemical symbol, such as "N"')
        return value.strip().capitalize()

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

    @field_serializer("relax")
    def _named(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        settings = dict(getattr(value, "parameters", None) or {})
        return f"calculator {type(value).__name__} {settings}"

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        built = ("site", "relax", "fmax", "relax_steps", "relax_margin")
        on_bond = ("orientation",) if self.element == "O" else ()
        allowed, needed = {
            "vacancy": (built, ()),
            "divacancy": ((*built, "orientation"), ()),
            "stone-wales": ((*built, "orientation"), ()),
            "substitution": ((*built, "element", "onsite"), ()),
            "adsorbate": ((*built, *on_bond), ("element",)),
            "structure": (STRUCTURE_KEYS, ("file",)),
            "matrices": (("align",), ("file",)),
        }[self.kind]
        self.only(f'kind = "{self.kind}"', ("kind", "weight", *allowed), needed)
        if self.kind == "substitution" and self.element is None and self.onsite is None:
            raise ValueError('a substitution needs element = "N" (DFTB), or onsite in eV. Add one')
        return self

    @property
    def label(self) -> str:
        shift = None if self.onsite is None else f"{self.onsite:+g} eV"
        parts = (self.element, shift, None if self.site == "any" else self.site, self.kind)
        return self.file.stem if self.file else " ".join(filter(None, parts))


class AmountTable(Table):
    count: Whole | None = None
    probability: Probability | None = None

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        if self.count is not None and self.probability is not None:
            raise ValueError("count and probability are both given. Keep one")
        return self


class DisorderTable(AmountTable):
    cells: Count | None = None
    length: Length | None = None
    min_gap: Annotated[float, In(CELLS, 0, 1e12)] = 1.0
    anderson: AndersonWidth = 0.0

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if (self.cells is None) == (self.length is None):
            raise ValueError("give the wire's length once: as cells, or as length in nm")
        return self


class EnergyRange(Table):
    start: Energy
    stop: Energy
    count: Annotated[Count, Field(le=MOST_ENERGIES)] | None = None
    step: Energy | None = None

    @model_validator(mode="after")
    def _can_be_spanned(self) -> Self:
        if (self.count is None) == (self.step is None):
            raise ValueError("give either count, or step in eV")
        if self.count == 1 and self.start != self.stop:
            raise ValueError("count = 1 cannot reach from start to stop. Give a list of one energy")
        if self.step is not None and abs(self.stop - self.start) >= abs(self.step) * MOST_ENERGIES:
            raise ValueError(
                f"step = {self.step:g} eV gives more than {MOST_ENERGIES:,} energies. Raise it"
            )
        return self

    @property
    def values(self) -> list[float]:
        """A step that does not divide the range ends short of `stop`."""
        span, count, stop = self.stop - self.start, self.count or 1, self.stop
        if self.step:
            count = math.floor(abs(span / self.step) + 1e-9) + 1
            stop = round(self.start + math.copysign(self.step, span) * (count - 1), 12)
        # Rounded, so that selecting energy=0.1 finds it.
        return (np.linspace(self.start, stop, count).round(12) + 0.0).tolist()


def _grid(value: Any) -> Any:
    return EnergyRange.model_validate(value).values if isinstance(value, dict) else as_list(value)


def distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if not values:
        raise ValueError("it is empty. Give at least one value")
    if len(set(map(repr, values))) < len(values):
        raise ValueError("a value is given twice. Keep one")
    return values


Distinct = AfterValidator(distinct)


class SamplingTable(Table):
    realizations: Count = 100
    seed: Whole = 1
    energies: Annotated[tuple[Energy, ...], BeforeValidator(_grid), Distinct] | None = None
    lengths: Any = 100
    target_error: Annotated[float, In(SHARE, most=0.999999, positive=True)] | None = None
    max_realizations: Count | None = None

    @field_validator("lengths")
    @classmethod
    def _count_or_every_defect(cls, value: Any) -> Any:
        if choice(value) == "every-defect":
            return "every-defect"
        if isinstance(value, bool) or not isinstance(value, int | float) or value < 1 or value % 1:
            raise ValueError('it must be how many lengths are wanted, or "every-defect"')
        return int(value)

    @model_validator(mode="after")
    def _most_is_most(self) -> Self:
        if self.max_realizations and not self.target_error:
            raise ValueError("max_realizations applies with target_error only. Add that")
        if self.max_realizations and self.max_realizations < self.realizations:
            raise ValueError(
                f"max_realizations is below realizations = {self.realizations}. Raise it"
            )
        return self


class StatisticsTable(Table):
    temperatures: Annotated[tuple[Temperature, ...], Listed, Distinct] = (0.0,)
    chemical_potentials: Annotated[tuple[Energy, ...], BeforeValidator(_grid), Distinct] | None = (
        None
    )
    fit_range: tuple[Annotated[float, In(NANOMETRE, 0)], Length] | None = None


class SolverTable(Table):
    method: Annotated[
        Literal["auto", "bloch", "rgf-rda", "rgf-fis", "rgf-rds", "rgf-rda-rds", "pivoted"], Folded
    ] = "auto"
    tolerance: Annotated[Number, Field(ge=1e-16, le=1e-4)] | None = None
    tile: tuple[Count, Count] | None = None


class ArmTable(AmountTable, StructureKeys):
    file: File
    defects: Annotated[tuple[DefectTable, ...], Listed] | None = None


class JunctionTable(StructureKeys):
    file: File
    bond: Bond = 1.42
    arms: Annotated[tuple[ArmTable, ...], Field(min_length=2, max_length=16)]
