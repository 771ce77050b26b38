"""Turning arguments into values, and results into files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ensemble.errors import InputError
from ensemble.text import existing_path


def store_of(argument: str) -> str:
    """A campaign file stands for the store beside it. Anything else is a store itself."""
    if "://" in argument or not (path := existing_path(Path(argument))).is_file():
        return argument
    return str(path.with_suffix(".zarr"))


def numbers(text: str | None, option: str) -> list[float] | None:
    """With commas between them, or as start:stop:count."""
    if text is None:
        return None
    try:
        values = [float(part) for part in text.replace("−", "-").split(":" if ":" in text else ",")]
        if ":" in text:
            start, stop, count = values
            if not 2 <= count <= 100_000 or count % 1:
                raise ValueError
            values = [
                round(start + (stop - start) * i / (count - 1), 12) + 0.0 for i in range(int(count))
            ]
        if not all(map(math.isfinite, values)):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{option} {text!r} is not valid. Give numbers with commas between them, as in "
            "0.1,0.6, or start:stop:count, as in -1:1:201."
        ) from None
    return values


def selected(dataset: Any, selections: list[str]) -> Any:
    """Each is NAME=VALUE. A number takes the nearest value."""
    for selection in selections:
        name, _, value = (part.strip() for part in selection.partition("="))
        if name not in dataset.indexes or not value:
            raise InputError(
                f"--select {selection!r} is not valid. Use NAME=VALUE with one of "
                f"{', '.join(dataset.indexes)}."
            )
        known = dataset[name].values
        if known.dtype.kind in "UO":
            if value not in known:
                raise InputError(
                    f"--select: there is no {name} {value!r}. Use one of {', '.join(known)}."
                )
            dataset = dataset.sel({name: value})
        else:
            number = (numbers(value, "--select") or [])[0]
            dataset = dataset.isel({name: abs(known - number).argmin()})
    return dataset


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
