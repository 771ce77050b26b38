"""Short digests of numbers and of code, to notice that an input has changed."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

PYTHON = "Python {}.{}".format(*sys.version_info)


def of_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def of_arrays(arrays: Iterable[Any]) -> str:
    return of_bytes(b"".join((np.asarray(array, complex) + 0).tobytes() for array in arrays))


def of_code(function: Any) -> str:
    """Of its instructions, and the numbers and helpers they use. It differs between Pythons."""
    return of_bytes(repr(list(_parts(function, set()))).encode())


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """Lists and dictionaries are left out: a function may collect things in them as it runs."""
    if isinstance(value, int | float | complex | str | bytes | np.number):
        yield value
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield of_arrays([value])
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, partial):
        yield from _parts((value.func, value.args, tuple(value.keywords.items())), seen)
    elif isinstance(value, MethodType):
        yield from _parts(value.__func__, seen)
    elif isinstance(value, CodeType):
        yield from _parts((value.co_code, value.co_names, value.co_consts), seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        used = [value.__globals__.get(name) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # one that is not set yet
                used.append(cell.cell_contents)
        helpers = (
            x for x in used if getattr(x, "__module__", value.__module__) == value.__module__
        )
        defaults = (value.__defaults__, tuple((value.__kwdefaults__ or {}).items()))
        yield from _parts((value.__code__, defaults, *helpers), seen)
