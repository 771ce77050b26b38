"""A store's folder, on a local disk or at any fsspec URL."""

import errno
import ftplib
import json
import os
import posixpath
import re
import shlex
import threading
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ensemble.errors import InputError, UnfinishedError
from ensemble.store import archives

PARTIAL = ".partial"

_CONNECTION = threading.RLock()  # FTP and SFTP have one, which takes one request at a time


class Folder:
    """On a disk, on a server with real folders (FTP, SFTP), in an object store (S3), or packed."""

    _root: str
    _archive: archives.Archive | None

    def __init__(self, location: str | Path) -> None:
        self.location = str(location).rstrip("/") or "/"
        try:
            self._fs, self._root = (
                fsspec.url_to_fs(self.location)
                if "://" in self.location
                else (LocalFileSystem(), os.path.abspath(os.path.expanduser(self.location)))
            )
        except Exception as error:  # a missing package, or a server that refuses
            raise InputError(f"The store {self} cannot be used: {error}") from None
        self._is_local = isinstance(self._fs, LocalFileSystem)
        packed = archives.split(self._root) if self._is_local else None
        self._archive = archives.opened(packed[0]) if packed else None
        self._inside = packed[1] if packed else ""
        self.path = Path(self._root) if self._is_local and not packed else None
        self.is_serial = not self._is_local and not self._fs.async_impl

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.location,)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.location}/{name}")

    def __str__(self) -> str:
        """Without a password, which would end up in logs."""
        return re.sub(r"(://[^/:@]*:)[^/]*@", r"\1***@", self.location)

    @property
    def is_packed(self) -> bool:
        return self._archive is not None

    def refuse_packed(self) -> None:
        if self._archive:
            target = shlex.quote(re.sub(r"(?i)(\.zarr)?\.zip$", ".zarr", self.location))
            raise InputError(
                f"{self} is packed, and can only be read. Unpack it into a new folder, as with "
                f"`python -m zipfile -e {shlex.quote(self.location)} {target}`, and run that."
            )

    def _turn(self) -> AbstractContextManager[Any]:
        return _CONNECTION if self.is_serial else nullcontext()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            with self._turn():
                yield
        except Exception as error:  # remote file systems have errors of their own
            if not _is_absent(error):
                raise InputError(
                    f"The store {self} cannot be read: {error}. Check the path and your access to "
                    "it."
                ) from None

    def read(self, key: str) -> bytes | None:
        with self._reaching():
            if self._archive:
                return self._archive.read(self._inside + key)
            if self.path:
                with open(os.path.join(self._root, key), "rb", buffering=0) as file:
                    return file.read()
            return self._fs.cat_file(f"{self._root}/{key}")
        return None

    def document(self, key: str) -> dict[str, Any]:
        """A JSON file. Empty if it is missing or damaged."""
        raw = self.read(key)
        with suppress(ValueError, TypeError):
            return dict(json.loads(raw or b""))
        return {}

    def contents(self, keys: Iterable[str]) -> Iterator[tuple[str, bytes | None]]:
        keys = iter(keys)
        if self._is_local or self.is_serial:
            yield from ((key, self.read(key)) for key in keys)
            return
        with ThreadPoolExecutor(16) as pool:  # a remote read is mostly waiting
            while some := list(islice(keys, 16)):
                yield from zip(some, pool.map(self.read, some), strict=True)

    def names(self, under: str) -> list[str]:
        """Of all that lies directly below a key."""
        with self._reaching():
            self._fs.invalidate_cache()
            entries = self._fs.ls(f"{self._root}/{under}".rstrip("/"), detail=False)
            return sorted(name.rstrip("/").rpartition("/")[2] for name in entries)
        return []

    def files(self, under: str = "") -> Iterator[str]:
        """The keys of all files below a key."""
        if self._archive:
            prefix, keys = posixpath.join(self._inside + under, ""), self._archive.keys
            span = range(bisect_left(keys, prefix), bisect_left(keys, prefix + "\U0010ffff"))
            yield from (keys[index].removeprefix(self._inside) for index in span)
            return
        if self.path:
            # Plain strings, because pathlib would take most of the time of a resume.
            root = os.path.join(self._root, "")
            for parent, _, names in os.walk(root + under.replace("/", os.sep)):
                prefix = os.path.join(parent, "").removeprefix(root).replace(os.sep, "/")
                yield from (prefix + name for name in names)
            return
        files = []
        with self._reaching():
            self._fs.invalidate_cache()
            files = self._fs.find(f"{self._root}/{under}".rstrip("/"))
        yield from (name[len(self._root) + 1 :] for name in files)

    def write(self, key: str, content: bytes, durable: bool = False) -> None:
        """A reader sees the old file or the new one, never a part.

        With `durable`, that also holds after a power cut. Any other file may then be empty.
        """
        try:
            if self.path:
                _replace(self.path / key, content, durable)
            elif self.is_serial:
                with self._turn():
                    self._replace_on_server(f"{self._root}/{key}", content)
            else:
                self._fs.pipe_file(f"{self._root}/{key}", content)
        except Exception as error:
            raise self._unwritable(error) from None

    def _replace_on_server(self, target: str, content: bytes) -> None:
        try:
            self._fs.pipe_file(target + PARTIAL, content)
        except Exception:  # most likely, its folder is not there yet
            self._fs.makedirs(target.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(target + PARTIAL, content)
        try:
            self._fs.mv(target + PARTIAL, target)
        except Exception:  # some servers do not rename over a file
            self._fs.rm_file(target)
            self._fs.mv(target + PARTIAL, target)

    def _unwritable(self, error: Exception) -> UnfinishedError:
        return UnfinishedError(
            f"The store {self} cannot be written: {getattr(error, 'strerror', None) or error}. "
            "Finished tiles are kept. Free some space or restore access, and run the command again."
        )

    def ensure(self, key: str, content: bytes, durable: bool = False) -> None:
        if self.read(key) != content:
            self.write(key, content, durable)

    def remove(self, key: str) -> None:
        try:
            with self._turn():
                self._fs.rm_file(f"{self._root}/{key}")
        except Exception as error:
            if not _is_absent(error):
                raise self._unwritable(error) from None


def _is_absent(error: Exception) -> bool:
    if isinstance(error, ftplib.error_perm):
        return str(error).startswith("550")
    return isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError)


def _replace(target: Path, content: bytes, durable: bool) -> None:
    # There is one writer, so a fixed name will do, and the next write takes a killed one's.
    partial = target.with_name(target.name + PARTIAL)
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.write_bytes(content)
        if durable:
            _sync(partial, os.O_RDWR)
        partial.replace(target)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        raise
    # The new name, and the folders that may be new above it.
    for folder in target.parents[:4] if durable else ():
        with suppress(OSError):  # not every system can
            _sync(folder, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
