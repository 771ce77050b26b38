"""Zarr arrays, a whole chunk at a time.

Zarr makes the metadata and does all reading for users. A chunk is its little-endian values and
their CRC-32C, and is written and checked here: going through Zarr costs a millisecond a chunk,
and it would read a damaged edge chunk before replacing it.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from ensemble.core.blocks import Array
from ensemble.store.files import PARTIAL, Folder

Index = tuple[int, ...]


def group_metadata(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, indent=1, sort_keys=True).encode()


@dataclass(frozen=True, eq=False)
class ChunkedArray:
    folder: Folder
    name: str  # its path in the store
    dimensions: tuple[str, ...]
    shape: Index
    chunks: Index
    dtype: str
    fill: float
    attributes: dict[str, Any] = field(default_factory=dict)

    def ensure_metadata(self, durable: bool = False) -> None:
        """Creates the array, resizes it or repairs it. Chunks are left alone."""
        memory: dict[str, Any] = {}
        zarr.create_array(
            zarr.storage.MemoryStore(memory),
            shape=self.shape,
            chunks=self.chunks,
            dtype=self.dtype,
            fill_value=self.fill,
            compressors=Crc32cCodec(),
            dimension_names=self.dimensions,
            attributes=self.attributes,
        )
        self.folder.ensure(f"{self.name}/zarr.json", memory["zarr.json"].to_bytes(), durable)

    def key(self, index: Index) -> str:
        padded = (*index, *[0] * (len(self.shape) - len(index)))
        return "/".join([self.name, "c", *map(str, padded)])

    def encode(self, values: Array) -> bytes:
        """Values that do not fill the chunk lie in its first corner."""
        if values.shape != self.chunks:
            values, corner = np.full(self.chunks, self.fill, self.dtype), values
            values[tuple(map(slice, corner.shape))] = corner
        raw = values.astype(self.dtype, copy=False).tobytes()
        return raw + google_crc32c.value(raw).to_bytes(4, "little")

    def decode(self, raw: bytes | None) -> Array | None:
        """None for a chunk that is missing or damaged."""
        size = math.prod(self.chunks)
        if raw is None or len(raw) != size * np.dtype(self.dtype).itemsize + 4:
            return None
        if google_crc32c.value(raw[:-4]) != int.from_bytes(raw[-4:], "little"):
            return None
        return np.frombuffer(raw, self.dtype, size).reshape(self.chunks)

    def read(self, index: Index = ()) -> Array | None:
        return self.decode(self.folder.read(self.key(index)))

    def write(self, index: Index, values: Array, durable: bool = False) -> None:
        self.folder.write(self.key(index), self.encode(values), durable)

    def scan(self) -> Iterator[tuple[Index, Array | None]]:
        """Every chunk that exists, with None for a damaged one."""
        keys = [key for key in self.folder.files(f"{self.name}/c") if not key.endswith(PARTIAL)]
        for key, raw in zip(keys, self.folder.read_all(keys), strict=True):
            parts = key.removeprefix(f"{self.name}/c").split("/")[1:]
            if len(parts) == len(self.shape) and all(part.isdigit() for part in parts):
                index = tuple(map(int, parts))
                if all(i * c < s for i, c, s in zip(index, self.chunks, self.shape, strict=True)):
                    yield index, self.decode(raw)


def ensure_whole(
    folder: Folder,
    name: str,
    dimensions: tuple[Any, ...],
    values: Array,
    attributes: dict[str, Any],
    durable: bool = False,
) -> None:
    """An array of one chunk."""
    chunks = tuple(max(1, size) for size in values.shape)
    fill = np.nan if values.dtype.kind == "f" else 0
    dtype = values.dtype.newbyteorder("<").str
    array = ChunkedArray(folder, name, dimensions, values.shape, chunks, dtype, fill, attributes)
    if values.size:
        folder.ensure(array.key(()), array.encode(values), durable)
    array.ensure_metadata(durable)


def read_whole(folder: Folder, name: str) -> tuple[bool, Array | None]:
    """Whether an array of one chunk is sound, and its values."""
    try:
        document = json.loads(folder.read(f"{name}/zarr.json") or b"")
        shape = tuple(document["shape"])
        dtype = np.dtype(document["data_type"]).str
    except (ValueError, KeyError, TypeError):
        return False, None
    values = ChunkedArray(folder, name, (), shape, shape, dtype, 0).read()
    return values is not None or 0 in shape, values
