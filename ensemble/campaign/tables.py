"""The tables of a campaign file. docs/campaign.md describes every key."""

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

from ensemble.models.parameters import set_name
from ensemble.settings import (
    Chirality,
    Count,
    Folded,
    Listed,
    NonNegative,
    Number,
    Positive,
    Table,
    Whole,
    as_list,
    choice,
)
from ensemble.structures.relax import FREE_MARGIN
from ensemble.text import existing_path

MOST_ENERGIES = 100_000


def _located(path: Path, info: ValidationInfo) -> Path:
    """Relative paths start at the campaign file."""
    folder = (info.context or {}).get("folder", Path())
    found = existing_path(folder / path.expanduser())
    if not found.exists() and "\\" in str(path):
        found = existing_path(folder / str(path).replace("\\", "/"))
    return found.absolute()


Bond = Annotated[Number, Field(ge=1.0, le=2.5)]
File = Annotated[Path, AfterValidator(_located)]
Axis = Annotated[Literal["x", "y", "z", "a", "b", "c"], Folded]
Orientation = Annotated[
    Literal["any", "perpendicular", "parallel", "diagonal", "diagonal-1", "diagonal-2"], Folded
]


class WireTable(Table):
    kind: Annotated[Literal["nanotube", "ribbon", "structure", "matrices"], Folded] = "nanotube"
    chirality: Chirality | None = None
    bond: Bond = 1.42
    edge: Annotated[Literal["armchair", "zigzag"], Folded] = "armchair"
    width: Annotated[Count, Field(ge=2)] | None = None
    file: File | None = None
    axis: Axis | None = None
    k: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    threshold: NonNegative = 0.0
    fermi_energy: Number | None = None

    @property
    def needs_sisl(self) -> bool:
        return self.kind == "matrices" and not str(self.file).lower().endswith(".npz")

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        allowed, needed = {
            "nanotube": (("bond",), "chirality"),
            "ribbon": (("bond", "edge"), "width"),
            "structure": (("bond", "axis"), "file"),
            "matrices": (("axis", "k", "threshold") if self.needs_sisl else (), "file"),
        }[self.kind]
        self.only(f'kind = "{self.kind}"', ("kind", "fermi_energy", *allowed), (needed,))
        return self


class ModelTable(Table):
    kind: Annotated[Literal["pi", "dftb"], Folded] = "pi"
    parameters: str = "3ob"
    cutoff: Annotated[Positive, Field(le=20)] | None = None
    hopping: Annotated[Number, Field(ge=-1e3, le=1e3)] = -2.7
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
                "hopping = 0 leaves the wire with no coupling. The usual value is -2.7"
            )
        return self


class DefectTable(Table):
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
    onsite: Annotated[Number, Field(ge=-1e6, le=1e6)] | None = None
    file: File | None = None
    align: StrictBool | None = None
    relax: Any = "none"  # in Python, also an ASE calculator
    fmax: Positive = 0.02
    relax_steps: Count = 300
    relax_margin: Annotated[Positive, Field(le=100)] = FREE_MARGIN
    weight: Positive = 1.0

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
            "structure": ((), ("file",)),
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
    probability: Annotated[NonNegative, Field(le=1e3)] | None = None

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        if self.count is not None and self.probability is not None:
            raise ValueError("count and probability are both given. Keep one")
        return self


class DisorderTable(AmountTable):
    cells: Count | None = None
    length: Positive | None = None
    min_gap: Annotated[NonNegative, Field(le=1e12)] = 1.0
    anderson: Annotated[NonNegative, Field(le=1e6)] = 0.0

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if (self.cells is None) == (self.length is None):
            raise ValueError("give the wire's length once: as cells, or as length in nm")
        return self


class _Range(Table):
    start: Number
    stop: Number
    count: Annotated[Count, Field(le=MOST_ENERGIES)]


def _grid(value: Any) -> Any:
    if not isinstance(value, dict):
        return as_list(value)
    span = _Range.model_validate(value)
    if span.count == 1 and span.start != span.stop:
        raise ValueError("count = 1 cannot reach from start to stop. Give a list of one energy")
    # Rounded, so that selecting energy=0.1 finds it.
    return (np.linspace(span.start, span.stop, span.count).round(12) + 0.0).tolist()


def distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if not values:
        raise ValueError("it is empty. Give at least one value")
    if len(set(map(repr, values))) < len(values):
        raise ValueError("a value is given twice. Keep one")
    return values


Distinct = AfterValidator(distinct)
Energy = Annotated[Number, Field(ge=-1e4, le=1e4)]


class SamplingTable(Table):
    realizations: Count = 100
    seed: Whole = 1
    energies: Annotated[tuple[Energy, ...], BeforeValidator(_grid), Distinct] | None = None
    lengths: Any = 100
    target_error: Annotated[Positive, Field(lt=1)] | None = None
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
    temperatures: Annotated[tuple[Annotated[NonNegative, Field(le=1e5)], ...], Listed, Distinct] = (
        0.0,
    )
    chemical_potentials: Annotated[tuple[Energy, ...], BeforeValidator(_grid), Distinct] | None = (
        None
    )
    fit_range: tuple[NonNegative, Positive] | None = None


class SolverTable(Table):
    method: Annotated[
        Literal["auto", "bloch", "rgf-rda", "rgf-fis", "rgf-rds", "rgf-rda-rds", "pivoted"], Folded
    ] = "auto"
    tolerance: Annotated[Number, Field(ge=1e-16, le=1e-4)] | None = None
    tile: tuple[Count, Count] | None = None


class ArmTable(AmountTable):
    file: File
    defects: Annotated[tuple[DefectTable, ...], Listed] | None = None


class JunctionTable(Table):
    file: File
    bond: Bond = 1.42
    arms: Annotated[tuple[ArmTable, ...], Field(min_length=2, max_length=16)]
