"""Values as people type them, and what to say when they are wrong."""

import difflib
import math
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ensemble.errors import InputError
from ensemble.text import read_text


class _Typed(float):
    """A float that remembers its spelling."""

    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = text
        return number


def _number(value: Any) -> float:
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise ValueError("it must be a number, with a decimal point and without quotes or a unit")
    if not abs(value) < 1e300:
        raise ValueError("it must be finite")
    return float(value)


def _whole(value: Any) -> int:
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise ValueError("it must be a whole number, without quotes")
    if isinstance(value, _Typed) and re.fullmatch(r"\d{1,3}\.\d{3}", value.text):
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
        where += f" = {value!r:.80} is not valid"
    message = message.replace("Input should", "it must")
    if not message.endswith((".", "?")):
        message += "."
    return InputError(": ".join(filter(None, (source, where, message))))


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if len(text) > 10_000_000:
        raise InputError(f"{path} has {len(text):,} characters, too many for a settings file.")
    # Word processors and web pages put these where a blank or a minus was typed.
    tidy = text.replace("\u00a0", " ").replace("\u2212", "-").replace("\u200b", "")
    try:
        tables = tomllib.loads(tidy, parse_float=_Typed)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = tidy.split("\n")[int(found[1]) - 1].strip() if found else ""
        raise InputError(
            f"{path} is not valid TOML: {error}: {line[:80]!r}. {_hint(line)}"
        ) from None
    _refuse_garbled(tables, path)
    return tables


def _hint(line: str) -> str:
    hints = {
        r"[“”‘’„]": "Use straight quotes.",
        r"\\": "Write paths with / or in single quotes.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point, and without separators.",
        r"=\s*\(": "Write a list in square brackets.",
        r"=\s*-?\.\d": "Put a 0 before the decimal point.",
        r"=\s*[A-Za-z]": "Put text in quotes, and write true and false in lower case.",
    }
    return next(
        (hint for pattern, hint in hints.items() if re.search(pattern, line)), "Mend that line."
    )


def _refuse_garbled(value: Any, path: Path) -> None:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _refuse_garbled(item, path)
    elif isinstance(value, str) and "\ufffd" in value:
        raise InputError(f"{path}: {value!r} is in an unknown code page. Save the file as UTF-8.")
    elif isinstance(value, str) and re.search(r"[\x00-\x1f]", value):
        raise InputError(
            f"{path}: {value!r} holds a control character. Keep it on one line, and write paths "
            "with / or in single quotes."
        )
