"""A store as one compressed file."""

import os
import re
import socket
import zipfile
from contextlib import suppress
from pathlib import Path

import psutil

from ensemble.errors import InputError
from ensemble.store.consolidation import root_metadata
from ensemble.store.files import PARTIAL, Folder
from ensemble.store.format.manifest import LEASE, read_manifest, stores_in
from ensemble.store.lock import holder_of, locked
from ensemble.store.results import Results

_READABLE = 0o100644 << 16  # by all, as the files were. The default is by their owner alone.


def pack(store: str | Path, output: str | Path) -> Path:
    """Write a store, finished or not, into a new .zip file, and return its path.

    Everything that reads a store also reads that file. Unpack it to go on with its campaign.
    """
    folder, path = Folder(store), Path(output).expanduser()
    read_manifest(folder)
    if path.suffix.lower() != ".zip":
        raise InputError(f"{path} must end in .zip, by which a packed store is known.")
    _remove_leftovers(path)
    if path.exists():
        raise InputError(f"{path} exists, and is left as it is. Name another file.")
    if folder.path and path.resolve().is_relative_to(folder.path.resolve()):
        raise InputError(f"{path} lies inside the store. Name a place beside it.")
    before = _state(folder)
    # A finished store that has since lost a chunk is packed as one that is not finished.
    roots = {
        f"{name}/zarr.json".lstrip("/"): root_metadata(point)
        for name, point, manifest in stores_in(folder)
        if manifest and Results(point, manifest).lost_chunk()
    }
    partial = path.with_name(f".{path.name}.{socket.gethostname()}.{os.getpid()}{PARTIAL}")
    try:
        # Most bytes are the digits of ln T, which more effort does not compress any further.
        with zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            keys = (key for key in folder.files() if not key.endswith((PARTIAL, LEASE)))
            for key, content in folder.contents(keys):
                archive.writestr(key, roots.get(key, content) or b"")
                archive.filelist[-1].external_attr = _READABLE
        if _state(folder) != before:
            raise InputError(f"A run changed {folder} while it was packed. Pack it again.")
        with partial.open("rb+") as file:  # the user may now delete the store
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Name another place."
        ) from None
    finally:
        if partial.is_file():
            partial.unlink()
    return path


def _remove_leftovers(path: Path) -> None:
    """Of packs into this folder that were killed. Those of other hosts may be alive."""
    host = re.escape(socket.gethostname())
    pattern = rf"\..+\.zip\.(?:{host}\.)?(\d{{1,9}}){re.escape(PARTIAL)}"
    with suppress(OSError):
        for other in path.parent.iterdir():
            match = re.fullmatch(pattern, other.name, re.IGNORECASE)
            if match and not psutil.pid_exists(int(match[1])):
                other.unlink()


def _state(folder: Folder) -> tuple[bytes | None, ...]:
    """Refuses a store that is in use. Only taking the lock tells that of a run on another host."""
    if holder_of(folder):
        with locked(folder):
            pass
    return folder.read("zarr.json"), folder.read("provenance/zarr.json")
