"""Reading a packed store: a .zip file of its folder's contents."""

import os
import re
import zipfile
from functools import lru_cache

from ensemble.errors import InputError

_MOST_BYTES = 1 << 31  # of one file, unpacked


class Archive:
    def __init__(self, path: str) -> None:
        try:
            self._file = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, OSError) as error:
            raise InputError(
                f"{path} cannot be read as a packed store: {error}. Copy it again, or make it "
                "with `ensemble pack`."
            ) from None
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


def split(path: str) -> tuple[str, str] | None:
    """The .zip file that a path leads to or into, and the folder inside it."""
    for found in re.finditer(r"\.zip(?:/|$)", path, re.IGNORECASE):
        if os.path.isfile(file := path[: found.start() + 4]):
            return file, os.path.join(path[found.end() :], "")
    return None


def opened(path: str) -> Archive:
    status = os.stat(path)
    return _opened(path, status.st_mtime_ns, status.st_size, os.getpid())


@lru_cache(maxsize=4)
def _opened(path: str, *_version: int) -> Archive:
    """Reading the list of a million files takes seconds, so all folders in it share one."""
    return Archive(path)
