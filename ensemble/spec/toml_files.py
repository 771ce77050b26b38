"""Reading a TOML file that a person typed, and saying what to write where it is not valid."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ensemble._util.text import read_text
from ensemble.core import quantities
from ensemble.core.quantities import Unit
from ensemble.core.settings import COUNTS_HAVE_NO_UNIT, TypedFloat
from ensemble.errors import InputError

MOST_BYTES = 10e6
MOST_ENTRIES = 100_000  # keys, tables and lists
MOST_DEPTH = 12

_TEXT_OR_COMMENT = re.compile(
    r'"""(?s:.*?)(?:"""|\Z)|' r"'''(?s:.*?)(?:'''|\Z)|" r'"(?:[^"\\\n]|\\.)*+"?|' r"'[^'\n]*'?|#.*"
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MOST_DEPTH}}}")
_UNQUOTED_QUANTITY = re.compile(
    r"(?<![\w.:])[-+]?\d++\.?+\d*+(?:[eE][-+]?\d++)?+ *[%‰°\w](?<![\d_])[^\s,\]}]*"
)
_HINTS = {
    r"[“”‘’„]": "Use straight quotes.",
    r"\\": "Write paths with / or in single quotes.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, and without separators.",
    r"=\s*\(": "Write a list in square brackets.",
    r"=\s*-?\.\d": "Put a 0 before the decimal point.",
    r"=\s*[A-Za-z]": "Put text in quotes, and write true and false in lower case.",
}


def read_toml(path: Path, units: Mapping[str, Unit] | None = None) -> dict[str, Any]:
    """`units` are those of the keys, for messages."""
    text = read_text(path, MOST_BYTES)
    # Word processors and web pages put these where a blank or a minus was typed.
    text = re.sub("[\u00a0\u2009\u202f]", " ", text).replace("\u2212", "-").replace("\u200b", "")
    # Strings and comments become one letter, and every line keeps its number.
    skeleton = _TEXT_OR_COMMENT.sub(
        lambda match: "s" * (match[0][0] != "#") + "\n" * match[0].count("\n"), text
    )
    _refuse_excess(skeleton, path)
    try:
        tables = tomllib.loads(text, parse_float=TypedFloat)
    except ValueError as error:
        line_match = re.search(r"line (\d+)", str(error))
        number = int(line_match[1]) if line_match else text.rstrip().count("\n") + 1
        line = text.split("\n")[number - 1].strip()
        hint = _unit_hint(skeleton.split("\n")[:number], units or {}) or _hint(line)
        raise InputError(f"{path} is not valid TOML: {error}: {line[:80]!r}. {hint}") from None
    _refuse_garbled(tables, path)
    return tables


def _refuse_excess(skeleton: str, path: Path) -> None:
    """The parser's memory grows as the square of a key's depth, and its stack with a list's."""
    if skeleton.count("=") + skeleton.count("[") > MOST_ENTRIES:
        raise InputError(
            f"{path} has more than {MOST_ENTRIES:,} keys, tables and lists. Check that it is the "
            "right file."
        )
    too_deep, depth = _DEEP_KEY.search(skeleton), 0
    for bracket in re.finditer(r"[\[\]{}]", skeleton):
        depth = max(0, depth + (1 if bracket[0] in "[{" else -1))
        if depth > MOST_DEPTH:
            too_deep = bracket
            break
    if too_deep:
        line = skeleton.count("\n", 0, too_deep.start()) + 1
        raise InputError(
            f"{path}, line {line}: keys or lists are nested more than {MOST_DEPTH} deep. No "
            "setting needs more than three levels. Check the dots and the brackets."
        )


def _unit_hint(lines: list[str], units: Mapping[str, Unit]) -> str | None:
    """For a quantity without quotes on the last of these lines."""
    line = lines[-1][:2000]
    match = _UNQUOTED_QUANTITY.search(line, line.find("=") + 1)
    before = "\n".join([*lines[-200:-1], line[: match.start() if match else 0]])
    keys = re.findall(r"([\w-]{1,40})\s*=", before[-5000:])
    if not match or not keys or re.search(r"\d,$", before) or not quantities.split(match[0]):
        return None
    key, typed = keys[-1], match[0]
    unit = units.get(key.lower().replace("-", "_"))
    if unit is None:
        is_count = key.lower() in ("cells", "count")
        return f"{key}: {COUNTS_HAVE_NO_UNIT}." if is_count else f'Put it in quotes: "{typed}".'
    try:
        return f'Write {key} = {unit.read(typed):.12g} ({unit}) or {key} = "{typed}".'
    except ValueError as error:
        return f"{key}: {error}."


def _hint(line: str) -> str:
    fitting = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:2000]))
    return next(fitting, "Each line is a [table] or key = value, and each key is given once.")


def _refuse_garbled(value: Any, path: Path) -> None:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _refuse_garbled(item, path)
    elif isinstance(value, str) and "\ufffd" in value:
        raise InputError(
            f"{path}: {value!r:.80} is in an unknown code page. Save the file as UTF-8."
        )
    elif isinstance(value, str) and re.search(r"[\x00-\x1f]", value):
        raise InputError(
            f"{path}: {value!r:.80} holds a control character. Keep it on one line, and write "
            "paths with / or in single quotes."
        )
