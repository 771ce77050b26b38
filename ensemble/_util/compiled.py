"""Compilation with Numba, cached where that is safe."""

import hashlib
import os
import re
import socket
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])
_KERNEL = re.compile(rb"^@(compiled|vectorized|summing|inlined|allocating|intrinsic)", re.MULTILINE)


def _is_private(folder: Path) -> bool:
    """Numba unpickles its cache, so nobody else may be able to write there."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    status = folder.lstat()
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@cache
def cache_folder() -> Path | None:
    """One folder for each host, because caches shared over NFS get corrupted.

    Its name holds a hash of all kernels: Numba misses edits to a callee in another file.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    digest = hashlib.sha256(b"".join(text for text in sources if _KERNEL.search(text)))
    user = os.getuid() if hasattr(os, "getuid") else "user"
    folder = Path(numba.config.CACHE_DIR or platformdirs.user_cache_path("ensemble")) / "kernels"
    name = f"{socket.gethostname()}-{digest.hexdigest()[:12]}"
    if _is_private(folder):
        return folder / name
    with suppress(OSError):  # there may be no temporary folder with space either
        if _is_private(spare := Path(tempfile.gettempdir()) / f"ensemble-kernels-{user}"):
            return spare / name
    return None


class _HarmlessCache(FunctionCache):
    """A damaged entry, or a full disk, costs a compilation and no more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling fails in many ways
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: Function, **options: Any) -> Function:
    # Without the GIL, a worker keeps answering the scheduler during a long tile.
    # A function would inherit `forceinline` from the first one that calls it.
    kernel = numba.njit(nogil=True, error_model="numpy", **{"forceinline": False} | options)(
        function
    )
    if folder := cache_folder():
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            with suppress(OSError, RuntimeError):  # its folder cannot be made
                kernel_cache = _HarmlessCache(function)
                if Path(kernel_cache.cache_path).is_relative_to(
                    folder
                ):  # not Numba's second choice
                    kernel._cache = kernel_cache
        finally:
            numba.config.CACHE_DIR = before
    return kernel


def vectorized(function: Function) -> Function:
    """For sums of finite numbers, which may be taken in any order."""
    return compiled(function, fastmath=True)


def allocating(function: Function) -> Function:
    """For one that allocates, and is called by one that does not."""
    return compiled(function, _nrt=True)


def inlined(function: Function) -> Function:
    """For one that returns views, whose references its caller may or may not count. Or for a long
    one with one caller, which would otherwise be optimized twice."""
    return compiled(function, inline="always")


def summing_in_place(function: Function) -> Function:
    """As below, where sums may be taken in any order, and infinities keep their meaning."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True, fastmath={"contract", "reassoc"})


def compiled_in_place(function: Function) -> Function:
    """For a function that allocates nothing. It is spared the counting of references."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True, fastmath={"contract"})


def compiled_step(function: Function, **options: Any) -> Function:
    """As above, for one that Python never calls, and must not: that saves most of its compiling."""
    options |= {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    return compiled(function, fastmath={"contract"}, **options)


def compiled_into_caller(function: Function) -> Function:
    """As above, for a step of an inner loop. A call would copy every array's description."""
    return compiled_step(function, forceinline=True)
