"""A store's folder, on a local disk or at any fsspec URL."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ensemble.errors import InputError, UnfinishedError

PARTIAL = ".partial"


class Folder:
    _root: str

    def __init__(self, location: str | Path) -> None:
        self.location = str(location).rstrip("/") or "/"
        try:
            self._fs, self._root = (
                fsspec.url_to_fs(self.location)
                if "://" in self.location
                else (LocalFileSystem(), os.path.abspath(os.path.expanduser(self.location)))
            )
        except (ImportError, ValueError) as error:
            raise InputError(f"The store {self.location} cannot be used: {error}") from None
        self.path = Path(self._root) if isinstance(self._fs, LocalFileSystem) else None

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.location}/{name}")

    def __str__(self) -> str:
        return self.location

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return
        except Exception as error:  # remote file systems have errors of their own
            raise InputError(
                f"The store {self} cannot be read: {error}. Check the path and your access to it."
            ) from None

    def read(self, key: str) -> bytes | None:
        with self._reaching():
            if self.path:
                with open(os.path.join(self._root, key), "rb", buffering=0) as file:
                    return file.read()
            return self._fs.cat_file(f"{self._root}/{key}")
        return None

    def read_all(self, keys: Sequence[str]) -> Iterator[bytes | None]:
        if self.path:
            yield from map(self.read, keys)
            return
        with ThreadPoolExecutor(16) as pool:  # a remote read is mostly waiting
            for first in range(0, len(keys), 16):
                yield from pool.map(self.read, keys[first : first + 16])

    def files(self, under: str = "") -> Iterator[str]:
        """The keys of all files below a key."""
        with self._reaching():
            if self.path:
                # Plain strings, because pathlib would take most of the time of a resume.
                root = os.path.join(self._root, "")
                for parent, _, names in os.walk(root + under):
                    prefix = os.path.join(parent, "").removeprefix(root).replace(os.sep, "/")
                    yield from (prefix + name for name in names)
            else:
                self._fs.invalidate_cache()
                found = self._fs.find(f"{self._root}/{under}".rstrip("/"))
                yield from (name[len(self._root) + 1 :] for name in found)

    def write(self, key: str, content: bytes) -> None:
        """A reader sees the old file or the new one, never a part."""
        try:
            if self.path:
                self._replace(self.path / key, content)
            else:
                self._fs.pipe_file(f"{self._root}/{key}", content)
        except Exception as error:
            raise UnfinishedError(
                f"The store {self} cannot be written: {getattr(error, 'strerror', None) or error}. "
                "Finished tiles are kept. Make room or restore access, and run the same command "
                "again."
            ) from None

    @staticmethod
    def _replace(target: Path, content: bytes) -> None:
        # There is one writer, so a fixed name will do, and the next write takes a killed one's.
        partial = target.with_name(target.name + PARTIAL)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(target)
        except OSError:
            partial.unlink(missing_ok=True)
            raise

    def ensure(self, key: str, content: bytes) -> None:
        if self.read(key) != content:
            self.write(key, content)

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.rm_file(f"{self._root}/{key}")
