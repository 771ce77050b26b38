"""Zarr arrays, a whole chunk at a time.

Zarr makes the metadata. A chunk is its little-endian values and their CRC-32C, and is written and
read here: going through Zarr costs a millisecond a chunk, and it would not replace a damaged one.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import google_crc32c
import numpy as np

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.store.files import PARTIAL, Folder

Index = tuple[int, ...]


def group_metadata(attributes: dict[str, Any], **more: Any) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes} | more
    return json.dumps(document, indent=None if more else 1, sort_keys=True).encode()


def damaged(folder: Folder, name: str) -> InputError:
    return InputError(
        f"The store {folder} is still being made, or its {name} is damaged. Run its campaign "
        "again, which computes that part anew."
    )


@dataclass(frozen=True, eq=False)
class ChunkedArray:
    folder: Folder
    name: str  # its path in the store
    dimensions: tuple[str, ...]
    shape: Index
    chunks: Index
    dtype: str
    fill: float  # stands for a value that is not computed yet
    attributes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def described_in(cls, folder: Folder, name: str) -> "ChunkedArray":
        document = folder.document(f"{name}/zarr.json")
        try:
            dimensions, shape = tuple(document.get("dimension_names", ())), tuple(document["shape"])
            chunks = tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
            dtype = np.dtype(document["data_type"]).str
            return cls(folder, name, dimensions, shape, chunks, dtype, 0, document["attributes"])
        except (KeyError, TypeError):
            raise damaged(folder, name) from None

    def ensure_metadata(self, durable: bool = False) -> None:
        """Creates the array, resizes it or repairs it. Chunks are left alone."""
        import zarr  # here, because reading does without it

        memory: dict[str, Any] = {}
        zarr.create_array(
            zarr.storage.MemoryStore(memory),
            shape=self.shape,
            chunks=self.chunks,
            dtype=self.dtype,
            fill_value=self.fill,
            compressors=zarr.codecs.Crc32cCodec(),
            dimension_names=self.dimensions,
            attributes=self.attributes,
        )
        self.folder.ensure(f"{self.name}/zarr.json", memory["zarr.json"].to_bytes(), durable)

    def key(self, index: Index) -> str:
        padded = (*index, *[0] * (len(self.shape) - len(index)))
        return "/".join([self.name, "c", *map(str, padded)])

    def encode(self, chunk: Array) -> bytes:
        raw = chunk.astype(self.dtype, copy=False).tobytes()
        return raw + google_crc32c.value(raw).to_bytes(4, "little")

    def decode(self, raw: bytes | None) -> Array | None:
        """None for a chunk that is missing or damaged."""
        size = math.prod(self.chunks)
        if raw is None or len(raw) != size * np.dtype(self.dtype).itemsize + 4:
            return None
        if google_crc32c.value(raw[:-4]) != int.from_bytes(raw[-4:], "little"):
            return None
        return np.frombuffer(raw, self.dtype, size).reshape(self.chunks)

    def is_due(self, values: Array) -> Array:
        """A computed value that is not defined is a NaN too, but has its sign bit set."""
        return (
            np.isnan(values) & ~np.signbit(values) if math.isnan(self.fill) else values == self.fill
        )

    def _pieces(self, indices: Sequence[Array]) -> list[tuple[Index, Any, Any]]:
        """Each chunk that these indices touch: its index, the part of it, and that of the block."""
        axes = []
        for index, size in zip(indices, self.chunks, strict=True):
            order = np.argsort(index // size, kind="stable")
            numbers, starts = np.unique(index[order] // size, return_index=True)
            parts = zip(numbers.tolist(), np.split(order, starts[1:]), strict=False)
            axes.append([(number, index[places] % size, places) for number, places in parts])
        return [
            (
                tuple(p[0] for p in parts),
                _block([p[1] for p in parts]),
                _block([p[2] for p in parts]),
            )
            for parts in product(*axes)
        ]

    def read(self, indices: Sequence[Array] | None = None, must_exist: bool = False) -> Array:
        """The block with these indices along each dimension. Refuses a damaged chunk."""
        indices = list(map(np.arange, self.shape)) if indices is None else indices
        values = np.full(list(map(len, indices)), self.fill, self.dtype)
        pieces = self._pieces(indices)
        raws = self.folder.contents(self.key(index) for index, *_ in pieces)
        for (_, part, places), (_, raw) in zip(pieces, raws, strict=True):
            if (chunk := self.decode(raw)) is not None:
                values[places] = chunk[part]
            elif raw is not None or must_exist:
                raise damaged(self.folder, self.name)
        return values

    def fill_in(self, values: Array, *indices: Array, is_new: bool = False) -> None:
        """Store those values that are still due. Further dimensions are counted from 0.

        The first chunk goes last, so that it shows that all are there. `is_new` spares the reading.
        """
        pieces = self._pieces([*indices, *map(np.arange, values.shape[len(indices) :])])
        if values.dtype.kind == "f" and (undefined := np.isnan(values)).any():
            values = np.where(undefined, np.copysign(np.nan, -1), values)
        for index, part, places in pieces[::-1]:
            raw = None if is_new else self.folder.read(self.key(index))
            before = self.decode(raw)
            chunk = np.full(self.chunks, self.fill, self.dtype) if before is None else before.copy()
            is_due = True if before is None else self.is_due(before[part])
            chunk[part] = np.where(is_due, values[places], chunk[part])
            if (content := self.encode(chunk)) != raw:
                # A power cut must not take what was there, nor one of several chunks.
                self.folder.write(self.key(index), content, before is not None or len(pieces) > 1)

    def scan(self) -> Iterator[tuple[Index, Array | None]]:
        """Every chunk that exists, with None for a damaged one."""
        keys = (key for key in self.folder.files(f"{self.name}/c") if not key.endswith(PARTIAL))
        for key, raw in self.folder.contents(keys):
            parts = key.removeprefix(f"{self.name}/c").split("/")[1:]
            if len(parts) == len(self.shape) and all(part.isdigit() for part in parts):
                index = tuple(map(int, parts))
                if all(i * c < s for i, c, s in zip(index, self.chunks, self.shape, strict=True)):
                    yield index, self.decode(raw)


def _block(indices: list[Array]) -> Any:
    """Slices where that is possible, because they are several times faster."""
    if all(len(index) == 1 or (index[1:] - index[:-1] == 1).all() for index in indices):
        return tuple(slice(index[0], index[-1] + 1) for index in indices)
    return np.ix_(*indices)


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


def read_whole(folder: Folder, name: str) -> Array | None:
    """None if it is damaged."""
    try:
        return ChunkedArray.described_in(folder, name).read(must_exist=True)
    except InputError:
        return None
