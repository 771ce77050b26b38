"""The table [junction]: a centre, and arms that are wires of their own."""

from typing import Annotated

from pydantic import Field

from ensemble.core.settings import Listed
from ensemble.spec.defects import AnyDefect
from ensemble.spec.files import StructureKeys
from ensemble.spec.tables import AmountTable
from ensemble.spec.wires.base import Body


class ArmTable(AmountTable, StructureKeys):
    defects: Annotated[tuple[AnyDefect, ...], Listed] | None = None


class JunctionTable(Body, StructureKeys):
    arms: Annotated[tuple[ArmTable, ...], Field(min_length=2, max_length=16)]
