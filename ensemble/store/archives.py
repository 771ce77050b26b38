"""Reading a packed store: a .zip file of its folder's contents."""

import os
import posixpath
import re
import zipfile
from functools import lru_cache

from ensemble.errors import InputError

_UTF_8, _BEFORE_THE_NAME = 0x800, 30  # a flag, and the bytes of a local header
_MOST_BYTES = 1 << 31  # of one file, unpacked


class Archive:
    def __init__(self, path: str) -> None:
        try:
            self._file = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{path} cannot be read as a packed store: {error}. Copy it again, or make it "
                "with `ensemble pack`."
            ) from None
        if name := _damaged_name(self._file, path):
            raise InputError(
                f"{path} is damaged: {name} in its list of files is not what was packed. Copy it "
                "again, or pack the store anew."
            )
        names = [name for name in self._file.namelist() if not name.endswith("/")]
        # Other programs put the store's own folder into the file too.
        roots = [name for name in names if re.fullmatch(r"([^/]+/)?zarr\.json", name)]
        self._root = min(roots, key=len, default="").removesuffix("zarr.json")
        self.keys = sorted(n.removeprefix(self._root) for n in names if n.startswith(self._root))

    def read(self, key: str) -> bytes | None:
        try:
            entry = self._file.getinfo(self._root + key)
        except KeyError:
            return None
        if entry.file_size > _MOST_BYTES:
            raise OSError(f"its {key} is larger than any chunk")
        return self._file.read(entry)


def _damaged_name(file: zipfile.ZipFile, path: str) -> str | None:
    """Names have no checksum, but each stands both in the list and before its own file."""
    with open(path, "rb") as raw:
        for entry in file.infolist():
            name = entry.orig_filename.encode("utf-8" if entry.flag_bits & _UTF_8 else "cp437")
            raw.seek(entry.header_offset + _BEFORE_THE_NAME)
            if raw.read(len(name)) != name:
                return repr(entry.filename)
    return None


def split(path: str) -> tuple[str, str] | None:
    """The .zip file that a path leads to or into, and the folder inside it."""
    with_slashes = path.replace(os.sep, "/")  # as a .zip file has them, on every system
    for match in re.finditer(r"\.zip(?:/|$)", with_slashes, re.IGNORECASE):
        if os.path.isfile(file := path[: match.start() + 4]):
            return file, posixpath.join(with_slashes[match.end() :], "")
    return None


def opened(path: str) -> Archive:
    status = os.stat(path)
    return _opened(path, status.st_mtime_ns, status.st_size, os.getpid())


@lru_cache(maxsize=4)
def _opened(path: str, *_version: int) -> Archive:
    """Reading the list of a million files takes seconds, so all folders in it share one."""
    return Archive(path)
