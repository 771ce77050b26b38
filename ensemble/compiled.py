"""Compilation with Numba, cached where that is safe."""

import hashlib
import os
import socket
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])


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
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    digest = hashlib.sha256(b"".join(text for text in sources if b"@compiled" in text))
    user = os.getuid() if hasattr(os, "getuid") else "user"
    for root in (
        Path(numba.config.CACHE_DIR or platformdirs.user_cache_path("ensemble")) / "kernels",
        Path(tempfile.gettempdir()) / f"ensemble-kernels-{user}",
    ):
        if _is_private(root):
            return root / f"{socket.gethostname()}-{digest.hexdigest()[:12]}"
    return None


def compiled(function: Function, **options: Any) -> Function:
    folder, before = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or before)
    try:
        # Without the GIL, a worker keeps answering the scheduler during a long tile.
        options |= {"cache": folder is not None, "nogil": True, "error_model": "numpy"}
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = before


def compiled_in_place(function: Function) -> Function:
    """For a function that allocates nothing. It is spared the counting of references."""
    return compiled(function, _nrt=False, no_cfunc_wrapper=True, fastmath={"contract"})
