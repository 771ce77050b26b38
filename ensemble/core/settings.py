"""Values as people type them, and what to say when they are wrong."""

import difflib
import math
import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ensemble.core import quantities
from ensemble.core.quantities import Unit
from ensemble.errors import InputError

COUNTS_HAVE_NO_UNIT = (
    "it is a count, so it must be a whole number with no unit. For the wire's length in nm use "
    "disorder.length, and for a share of the cells disorder.probability"
)


class TypedFloat(float):
    """A float that remembers its spelling."""

    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = text
        return number


def _number(value: Any) -> float:
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise ValueError("it must be a number without quotes. This one is a ratio, with no unit")
    if not abs(value) < 1e300:
        raise ValueError("it must be finite")
    return float(value)


@dataclass(frozen=True)
class In:
    """Annotates a float with its unit and its range. A string may give it in another unit."""

    unit: Unit
    least: float = -1e300
    most: float = 1e300
    positive: bool = False

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return BeforeValidator(self._checked).__get_pydantic_core_schema__(source, handler)

    def _checked(self, value: Any) -> float:
        if isinstance(value, str):
            value = self.unit.read(value)
        if isinstance(value, bool) or not hasattr(value, "__float__"):
            raise ValueError(f"it must be {self.unit.rule}")
        unit = f"({self.unit})" if self.unit.meaning else self.unit
        if not abs(value) < 1e300:
            raise ValueError(f"it must be finite, and {self.unit.rule}")
        if self.positive and value <= 0:
            raise ValueError(f"it must be greater than 0 {unit}")
        if value < self.least:
            raise ValueError(f"it must be at least {self.least:g} {unit}")
        if value > self.most:
            raise ValueError(f"it must be at most {self.most:g} {unit}")
        return float(value)


def _whole(value: Any) -> int:
    if isinstance(value, str) and (quantities.split(value) or ("", ""))[1]:
        raise ValueError(COUNTS_HAVE_NO_UNIT)
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise ValueError("it must be a whole number, without quotes")
    if isinstance(value, TypedFloat) and re.fullmatch(r"\d{1,3}\.\d{3}", value.text):
        raise ValueError(
            f"{value.text} could mean {value:g} or {1000 * value:g}. Leave the point out"
        )
    if not abs(value) < 2**63 or value != math.floor(value):
        raise ValueError("it must be a whole number below 2^63")
    return int(value)


def choice(value: Any) -> Any:
    return re.sub(r"[\s_+–]+", "-", value.strip().lower()) if isinstance(value, str) else value


def as_list(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _chirality(value: Any) -> Any:
    if isinstance(value, str) and (
        found := re.fullmatch(r"[\s(\[]*(\d+)\s*[,;\s]\s*(\d+)[\s)\]]*", value)
    ):
        value = [int(found[1]), int(found[2])]
    if len(pair := as_list(value)) != 2:
        raise ValueError("it must be two whole numbers, as in [10, 10]")
    n, m = map(_whole, pair)
    if min(n, m) < 0 or n + m < 3:
        raise ValueError("that is no tube. Give n, m ≥ 0 with n + m ≥ 3, as in [10, 10]")
    return n, m


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Chirality = Annotated[tuple[int, int], BeforeValidator(_chirality)]
Folded = BeforeValidator(choice)
Listed = BeforeValidator(as_list)


class Table(BaseModel):
    """Keys may be in any case, with hyphens or underscores."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)
    synonyms: ClassVar[dict[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        folded = {}
        for key, value in given.items():
            name = choice(str(key)).replace("-", "_")
            name = cls.synonyms.get(name, name)
            if name in folded:
                raise ValueError(f"the key '{name}' is given twice, spelt differently. Keep one")
            if name not in cls.model_fields:
                close = difflib.get_close_matches(name, cls.model_fields, 1)
                remedy = (
                    f"Did you mean '{close[0]}'?" if close else f"Use {', '.join(cls.model_fields)}"
                )
                raise ValueError(f"there is no key '{key}'. {remedy}")
            folded[name] = value
        return cls.completed(folded)

    @classmethod
    def key_units(cls) -> dict[str, Unit]:
        """Of every key that has one, here or in a table inside this one."""
        found = {}
        for key, field in cls.model_fields.items():
            for part in _parts([field.annotation, *field.metadata]):
                if isinstance(part, In):
                    found[key] = part.unit
                elif isinstance(part, type) and issubclass(part, Table):
                    found |= part.key_units()
        return found

    @classmethod
    def completed(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Fill in what follows from the other keys."""
        return given

    def only(self, what: str, allowed: tuple[str, ...], needed: tuple[str, ...] = ()) -> None:
        """Refuse a key that would have no effect, or the lack of one that is needed."""
        for key, field in type(self).model_fields.items():
            if key in needed and getattr(self, key) is None:
                raise ValueError(f"{what} needs the key '{key}'. Add it")
            if key not in (*allowed, *needed) and getattr(self, key) != field.default:
                raise ValueError(f"the key '{key}' does not apply to {what}. Remove it")


def _parts(annotations: Any) -> Iterator[Any]:
    for annotation in annotations:
        if inner := get_args(annotation):
            yield from _parts(inner)
        else:
            yield annotation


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
