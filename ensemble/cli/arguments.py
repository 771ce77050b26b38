"""Turning arguments into values, and results into files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ensemble._util.text import existing_path
from ensemble.core.quantities import Unit, split
from ensemble.errors import InputError


def store_of(argument: str) -> str:
    """A campaign file stands for the store beside it. Anything else is a store itself."""
    if "://" in argument or not (path := existing_path(Path(argument))).is_file():
        return argument
    return argument if path.suffix.lower() == ".zip" else str(path.with_suffix(".zarr"))


def numbers(text: str | None, option: str, unit: Unit) -> list[float] | None:
    """With commas between them, or as start:stop:count."""
    if text is None:
        return None
    parts = text.split(":" if ":" in text else ",")
    count = parts.pop() if ":" in text else None
    try:
        values = [unit.read(part) for part in parts]
        # In "100,200 meV" the unit may be meant for both.
        if (
            len({bool((split(p) or ("", ""))[1]) for p, x in zip(parts, values, strict=True) if x})
            > 1
        ):
            raise ValueError
        if count is not None:
            (start, stop), steps = values, float(count) - 1
            if not 1 <= steps < 100_000 or steps % 1:
                raise ValueError
            fractions = range(int(steps) + 1)
            values = [round(start + (stop - start) * i / steps, 12) + 0.0 for i in fractions]
        if not all(map(math.isfinite, values)):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{option} {text!r} is not valid. Give numbers with commas between them, as in "
            f"0.1,0.6, or start:stop:count, as in -1:1:201. Each must be {unit.rule}."
        ) from None
    return values


@contextmanager
def writing(path: Path, *inputs: Path | None) -> Iterator[Path]:
    """A name to write to, which becomes `path` only if all goes well."""
    if path.exists() and not (path.is_file() or path.is_dir()):  # such as /dev/stdout
        yield path
        return
    if any(
        source and path.exists() and source.exists() and path.samefile(source) for source in inputs
    ):
        raise InputError(f"{path} is an input of this command. Name another file to write.")
    partial = path.with_name(f".partial-{path.name}")
    try:
        partial.touch()
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Name another place."
        ) from None
    except InputError as error:
        raise InputError(str(error).replace(str(partial), str(path))) from None
    finally:
        if partial.is_file():
            partial.unlink()
