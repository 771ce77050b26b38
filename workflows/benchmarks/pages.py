"""Tables for the manual, which scripts write between a page's marks."""

import re
from pathlib import Path
from typing import Any


def table(header: str, rows: list[list[Any]]) -> str:
    lines = [header.split(" | "), ["---"] * len(header.split(" | ")), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def fill_in(page: Path, name: str, text: str) -> None:
    start, end = f"<!-- {name} -->\n", "<!-- end -->"
    pattern = re.compile(f"{start}.*?{end}", re.DOTALL)
    page.write_text(pattern.sub(lambda _: f"{start}{text}\n{end}", page.read_text()))
