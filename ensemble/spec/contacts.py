"""The table [contacts]: what the wire ends in, in place of itself."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from ensemble.core.quantities import ELECTRONVOLT, NANOMETRE
from ensemble.core.settings import In, choice
from ensemble.core.tables import Kinds, Table
from ensemble.spec.defects.matrices import MatrixDefect
from ensemble.spec.wires.matrices import MatrixWire

SIDES = ("left", "right")


class IdealContact(Table):
    kind: str


class DopedContact(IdealContact):
    shift: Annotated[float, In(ELECTRONVOLT, -100, 100)] = 0.0
    screening_length: Annotated[float, In(NANOMETRE, 0, 1e3)] = 0.0


class MetalContact(DopedContact):
    length: Annotated[float, In(NANOMETRE, most=1e5, positive=True)]
    broadening: Annotated[float, In(ELECTRONVOLT, 1e-6, 1e3)]


def _as_matrices(given: Any) -> Any:
    """A file's name stands for a table with that file."""
    given = {"file": given} if isinstance(given, str | Path) else given
    return {"kind": "matrices"} | given if isinstance(given, dict) else given


class OwnContact(IdealContact):
    lead: Annotated[MatrixWire, BeforeValidator(_as_matrices)]
    interface: Annotated[MatrixDefect, BeforeValidator(_as_matrices)] | None = None

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        self.lead.refuse("a contact's lead", "spin_order", "orbitals_per_site")
        if self.interface:
            self.interface.refuse("an interface", "align", "cells", "weight")
        return self


_KINDS = {
    "metal": MetalContact,
    "doped": DopedContact,
    "matrices": OwnContact,
    "ideal": IdealContact,
}
_Contact = Annotated[IdealContact, Kinds(_KINDS)]


class ContactsTable(Table):
    """Its own keys hold for each side whose table lacks them, and whose kind has them.

    They are moved into those tables, and so are never set here.
    """

    left: _Contact
    right: _Contact
    kind: None = None
    length: Annotated[None, In(NANOMETRE)] | None = None
    broadening: Annotated[None, In(ELECTRONVOLT)] | None = None
    shift: Annotated[None, In(ELECTRONVOLT)] | None = None
    screening_length: Annotated[None, In(NANOMETRE)] | None = None
    lead: None = None
    interface: None = None

    @classmethod
    def completed(cls, given: dict[str, Any], context: Any) -> dict[str, Any]:
        shared = {key: x for key, x in given.items() if key not in SIDES and x is not None}
        sides, unused = {}, set(shared)
        for side in SIDES:
            if not isinstance(own := given.get(side, {} if shared else {"kind": "ideal"}), dict):
                sides[side], unused = own, unused - (unused if isinstance(own, Table) else set())
                continue
            own = {cls.key(key): value for key, value in own.items()}
            table: Any = _KINDS.get(str(choice((shared | own).get("kind"))))
            applies = {k: x for k, x in shared.items() if not table or k in table.model_fields}
            sides[side], unused = applies | own, unused - set(applies)
        if unused:
            raise ValueError(f"the key '{min(unused)}' applies to neither side's kind. Remove it")
        return sides

    @property
    def sides(self) -> tuple[IdealContact, IdealContact]:
        return self.left, self.right

    @property
    def are_ideal(self) -> bool:
        return all(side.kind == "ideal" for side in self.sides)
