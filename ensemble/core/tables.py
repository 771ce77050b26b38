"""A table of settings: how it is checked, told apart by its `kind`, and written as plain data."""

import difflib
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, model_validator
from pydantic_core import core_schema

from ensemble.core.quantities import Unit
from ensemble.core.settings import FUNCTION, In, as_list, choice
from ensemble.errors import InputError


class Table(BaseModel):
    """Keys may be in any case, with hyphens or underscores."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)
    synonyms: ClassVar[dict[str, str]] = {}

    @classmethod
    def key(cls, typed: Any) -> str:
        name = choice(str(typed)).replace("-", "_")
        return cls.synonyms.get(name, name)

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, dict):
            return given
        folded = {}
        for typed, value in given.items():
            if (name := cls.key(typed)) in folded:
                raise ValueError(f"the key '{name}' is given twice, spelt differently. Keep one")
            if name not in cls.model_fields:
                raise ValueError(unknown_key(typed, name, cls.model_fields))
            folded[name] = value
        return cls.completed(folded, info.context)

    @classmethod
    def completed(cls, given: dict[str, Any], context: Any) -> dict[str, Any]:
        """Fill in what follows from the other keys."""
        return given

    @classmethod
    def _annotations(cls, key: str) -> list[Any]:
        field = cls.model_fields[key]
        return list(_leaves([field.annotation, *field.metadata]))

    @classmethod
    def key_units(cls) -> dict[str, Unit]:
        """Of every key that has one, here or in a table inside this one."""
        units = {}
        for key in cls.model_fields:
            for part in cls._annotations(key):
                if isinstance(part, In):
                    units[key] = part.unit
                for inner in part.tables.values() if isinstance(part, Kinds) else [part]:
                    if isinstance(inner, type) and issubclass(inner, Table):
                        units |= inner.key_units()
        return units

    @classmethod
    def outline(cls) -> dict[str, Any]:
        """Its keys and those of the tables inside it, as JSON can hold them."""
        return _outline([cls]) or {}

    @classmethod
    def restored(cls, plain: dict[str, Any]) -> Self:
        """From `as_plain`, unchecked: it was checked by the rules of the release that stored it."""

        def value(given: Any, parts: list[Any]) -> Any:
            if isinstance(given, list):
                return tuple(value(item, parts) for item in given)
            for part in sorted(parts, key=lambda part: not isinstance(part, Kinds)):
                inner = part.tables[given["kind"]] if isinstance(part, Kinds) else part
                if isinstance(inner, type) and issubclass(inner, Table):
                    return inner.restored(given)
                if getattr(inner, "__name__", "") == "Path":
                    return inner(given)
            return given

        known = plain.keys() & cls.model_fields.keys()
        return cls.model_construct(**{k: value(plain[k], cls._annotations(k)) for k in known})

    def tables(self, path: str = "") -> Iterator[tuple[str, "Table"]]:
        """This one and all inside it, each with the dotted path that comes before its keys."""
        yield path, self
        for key, value in self:
            if isinstance(value, Table):
                yield from value.tables(f"{path}{key}.")
            for number, item in enumerate(value if isinstance(value, tuple) else (), start=1):
                if isinstance(item, Table):
                    yield from item.tables(f"{path}{key}[{number}].")

    def digests(self, system: Any) -> dict[str, str]:
        """For each key that names a file or a function, a digest of what that gives the system."""
        return {}

    def refuse(self, what: str, *keys: str) -> None:
        """Keys that would have no effect."""
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"the key '{key}' does not apply to {what}. Remove it")


def unknown_key(typed: Any, name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name, known, 1)
    remedy = f"Did you mean '{close[0]}'?" if close else f"Use {', '.join(known)}."
    return f"there is no key '{typed}'. {remedy}"


def _outline(parts: list[Any]) -> dict[str, Any] | None:
    """Of the table that a key with these annotations holds, for all its kinds together."""
    kinds = next((part.tables for part in parts if isinstance(part, Kinds)), {})
    tables = [*kinds.values()] or [x for x in parts if isinstance(x, type) and issubclass(x, Table)]
    if not tables:
        return None
    return {
        "keys": {key: _outline(x._annotations(key)) for x in tables for key in x.model_fields},
        "synonyms": {typed: key for table in tables for typed, key in table.synonyms.items()},
        "kinds": {name: list(table.model_fields) for name, table in kinds.items()},
        "is_list": any(part is Ellipsis for part in parts),
    }


def _leaves(annotations: Any) -> Iterator[Any]:
    for annotation in annotations:
        if inner := get_args(annotation):
            yield from _leaves(inner)
        else:
            yield annotation


@dataclass(frozen=True, eq=False)
class Kinds:
    """Annotates a table whose `kind` says which of these classes it is."""

    tables: Mapping[str, type[Table]]
    default: Callable[[dict[str, Any]], str | None] = lambda keys: None

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        as_it_is = core_schema.simple_ser_schema("any")
        return core_schema.with_info_plain_validator_function(self._checked, serialization=as_it_is)

    def _checked(self, given: Any, info: ValidationInfo) -> Table:
        if isinstance(given, Table) and type(given) in self.tables.values():
            return given
        if not isinstance(given, dict):
            raise ValueError("it must be a table")
        keys = {Table.key(typed): value for typed, value in given.items()}
        typed = keys.get("kind", self.default(keys))
        if not isinstance(kind := choice(typed), str) or kind not in self.tables:
            rule = ValueError(f"it must be one of {', '.join(self.tables)}")
            fault: Any = {"type": "value_error", "input": typed, "ctx": {"error": rule}}
            fault = {"type": "missing", "input": given} if typed is None else fault
            raise ValidationError.from_exception_data("kind", [fault | {"loc": ("kind",)}])
        table = self.tables[kind]
        kind = next(
            name for name, candidate in self.tables.items() if candidate is table
        )  # of synonyms
        known_keys = {
            k: v for k, v in given.items() if Table.key(k) != "kind" and self._applies(k, v, kind)
        }
        return table.model_validate(known_keys | {"kind": kind}, context=info.context)

    def _applies(self, typed: Any, value: Any, kind: str) -> bool:
        """Another kind's key is refused, unless it only repeats its default."""
        owners = [table for table in self.tables.values() if table.key(typed) in table.model_fields]
        if not owners or self.tables[kind] in owners:
            return True
        defaults = [owner.model_fields[owner.key(typed)].default for owner in owners]
        if value is None or as_list(choice(value)) in map(as_list, defaults):
            return False
        raise ValueError(f"the key '{typed}' does not apply to kind = \"{kind}\". Remove it")


def as_plain(value: Any) -> Any:
    """As JSON can hold it. Code and large arrays are named, and never kept."""
    if isinstance(value, Table | dict):
        return {key: as_plain(item) for key, item in dict(value).items() if item is not None}
    if isinstance(value, tuple | list):
        return [as_plain(item) for item in value]
    if hasattr(value, "get_forces"):
        return f"calculator {type(value).__name__} {dict(getattr(value, 'parameters', None) or {})}"
    if callable(value):
        return FUNCTION
    return value if isinstance(value, int | float) else str(value)


def explained(error: ValidationError, source: str) -> InputError:
    """The first fault, as one sentence."""
    fault = error.errors()[0]
    steps = (f"[{x + 1}]" if isinstance(x, int) else f".{x}" for x in fault["loc"])
    where = "".join(steps).lstrip(".")
    value = fault["input"]
    message = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        return InputError(f"{source}: {where} is missing. Add it.")
    if fault["type"] == "model_type":
        message = "it must be a table"
    if not isinstance(value, dict):
        shown = repr(value) if isinstance(value, str) else reprlib.repr(value)
        where += f" = {shown:.80} is not valid"
    message = message.replace("Input should", "it must")
    if not message.endswith((".", "?")):
        message += "."
    return InputError(": ".join(filter(None, (source, where, message))))
