"""The table [sweep] of a campaign file."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, model_validator

from ensemble.core.settings import (
    Chirality,
    Count,
    Listed,
    Table,
    Whole,
)
from ensemble.spec.tables import (
    AndersonWidth,
    DefectTable,
    Distinct,
    Orientation,
    Probability,
)

# What each key takes the place of.
SWEPT = {
    "chirality": "wire.chirality",
    "width": "wire.width",
    "defect": "defects",
    "orientation": "defects",
    "probability": "disorder.probability",
    "count": "disorder.count",
    "anderson": "disorder.anderson",
}

_Defect = Annotated[
    DefectTable, BeforeValidator(lambda x: {"kind": x} if isinstance(x, str) else x)
]


class SweepTable(Table):
    synonyms: ClassVar = {"kind": "defect", "defects": "defect", "defect_kind": "defect"}

    chirality: Annotated[tuple[Chirality, ...], Listed, Distinct] | None = None
    width: Annotated[tuple[Count, ...], Listed, Distinct] | None = None
    defect: Annotated[tuple[_Defect, ...], Listed, Distinct] | None = None
    orientation: Annotated[tuple[Orientation, ...], Listed, Distinct] | None = None
    probability: Annotated[tuple[Probability, ...], Listed, Distinct] | None = None
    count: Annotated[tuple[Whole, ...], Listed, Distinct] | None = None
    anderson: Annotated[tuple[AndersonWidth, ...], Listed, Distinct] | None = None

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        return {key: values for key, values in self if values}

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        """What the dataset calls each value."""
        found = {key: list(values) for key, values in self.axes.items()}
        if self.chirality:
            found["chirality"] = [f"({n},{m})" for n, m in self.chirality]
        if self.defect:
            found["defect"] = [_sweep_label(each) for each in self.defect]
        return found

    @model_validator(mode="after")
    def _can_be_told_apart(self) -> Self:
        if not self.axes:
            raise ValueError("it is empty. Give a list of values, or remove it")
        if self.defect and len(set(self.coordinates["defect"])) < len(self.defect):
            raise ValueError("two defects would get the same name. Sweep over them separately")
        return self


def _sweep_label(defect: DefectTable) -> str:
    details = [
        x
        for x in (defect.orientation, defect.relax)
        if isinstance(x, str) and x not in ("any", "none")
    ]
    return " ".join([defect.label, *details])
