"""The table [gate]: its voltages, and its capacitance to the wire."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ensemble.core.quantities import CAPACITANCE, NANOMETRE
from ensemble.core.settings import Folded, In, Number
from ensemble.core.tables import Table
from ensemble.spec.tables import Temperature, Voltages

MOST_VOLTAGES = 2000
_Size = Annotated[float, In(NANOMETRE, most=1e6, positive=True)]


class GateTable(Table):
    voltages: Voltages
    capacitance: Annotated[float, In(CAPACITANCE, 1e-9, 1e9)] | None = None
    geometry: Annotated[Literal["coaxial", "planar"], Folded] | None = None
    oxide_thickness: _Size | None = None
    permittivity: Annotated[Number, Field(ge=1, le=1e5)] = 3.9
    radius: _Size | None = None
    temperature: Temperature | None = None
    carriers: Annotated[Literal["electrons", "holes"], Folded] | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not 0 < len(self.voltages) <= MOST_VOLTAGES:
            raise ValueError(f"it has {len(self.voltages):,} voltages. Give 1 to {MOST_VOLTAGES:,}")
        if self.capacitance:
            oxide = "geometry", "oxide_thickness", "permittivity", "radius"
            self.refuse("a gate whose capacitance is given", *oxide)
        elif not (self.geometry and self.oxide_thickness):
            raise ValueError("give the capacitance in aF/nm, or both geometry and oxide_thickness")
        return self
