"""The arrays that tiles fill. Their chunks are the only record of progress."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.store import consolidation
from ensemble.store.arrays import ChunkedArray, Index, ensure_whole, group_metadata
from ensemble.store.files import Folder
from ensemble.store.format import layout
from ensemble.store.format.layout import LOG_TRANSMISSION
from ensemble.store.format.manifest import Estimate, Manifest


class Tile(NamedTuple):
    """Realizations start to stop, at energies of one chunk. With none, only records are due."""

    start: int
    stop: int
    energies: tuple[int, ...]


class Outcome(NamedTuple):
    values: dict[str, Array]  # for each realization and energy
    records: dict[str, Array]  # for each energy
    seconds: float
    solver_seconds: float


@dataclass
class Inventory:
    """What is stored. A *row* is the realizations of one chunk."""

    filled: Array  # (rows, energies): how many realizations have all lengths and observables
    begun: Array  # (rows, columns of chunks): whether any of their files exists
    recorded: Array  # for each energy
    counted: Array  # for each row: how many realizations have their defect counts
    fallbacks: int = 0
    damaged: list[str] = field(default_factory=list)


class Results:
    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.arrays = layout.data_arrays(folder, manifest)
        self.rows, self.columns = manifest.chunks["realization"], manifest.chunks["energy"]
        self.energies = len(manifest.energies)
        self._grid = (-(-manifest.realizations // self.rows), -(-self.energies // self.columns))

    @classmethod
    def of_estimate(cls, folder: Folder, manifest: Manifest, estimate: Estimate) -> "Results":
        return cls(folder / estimate.name, manifest.of_estimate(estimate))

    @classmethod
    def of_estimates(cls, folder: Folder, manifest: Manifest) -> list["Results"]:
        return [
            cls.of_estimate(folder, manifest, estimate) for estimate in manifest.estimates.values()
        ]

    def ensure_metadata(self) -> None:
        if self.manifest.role:
            self.folder.ensure("zarr.json", group_metadata({}))
        for array in self.arrays.values():
            array.ensure_metadata()
        axes = {} if self.manifest.role else layout.index_axes(self.manifest)
        for name, (_, values, about) in axes.items():
            ensure_whole(self.folder, name, (name,), values, about)

    def _having(self, *dimensions: str) -> list[ChunkedArray]:
        return [a for a in self.arrays.values() if a.dimensions[: len(dimensions)] == dimensions]

    def inventory(self) -> Inventory:
        """Reads every chunk, and checks its checksum."""
        (rows, columns), width = self._grid, self.columns
        filled = np.full((rows, columns, width), self.rows, np.int32)
        inventory = Inventory(
            filled, np.zeros(self._grid, bool), np.ones(columns * width, bool), filled
        )

        def sound(array: ChunkedArray) -> Iterator[tuple[Index, Array]]:
            for index, chunk in array.scan():
                if is_tile := array.dimensions[:2] == ("realization", "energy"):
                    inventory.begun[index[:2]] = True
                if chunk is not None:
                    yield index, chunk
                    continue
                # Its tile is computed again. The chunk that shows that must be removed first.
                if is_tile and (array.name == "fallback" or any(index[3:])):
                    filled[index[:2]] = 0
                    inventory.damaged.append(self.arrays[LOG_TRANSMISSION].key(index[:2]))
                inventory.damaged.append(array.key(index))

        for array in self._having("realization", "energy", "length"):
            np.minimum(filled, _complete(array, sound(array), filled.shape), out=filled)
        if not self.manifest.role:
            fallback, counts = self.arrays["fallback"], self.arrays["defect_count"]
            inventory.fallbacks = sum(int(np.count_nonzero(chunk)) for _, chunk in sound(fallback))
            inventory.counted = _complete(counts, sound(counts), (rows,))
        for array in self._having("energy"):
            known = np.zeros((columns, width), bool)
            for index, chunk in sound(array):
                known[index[0]] = ~array.is_due(chunk.reshape(width, -1)[:, 0])
            inventory.recorded &= known.ravel()
        inventory.filled = filled.reshape(rows, -1)[:, : self.energies]
        inventory.recorded = inventory.recorded[: self.energies]
        return inventory

    def record(self, name: str) -> Array:
        """Of a record with one value for each energy. It has the fill value where none is sound."""
        array = self.arrays[name]
        values = np.full((self._grid[1], self.columns), array.fill)
        for index, chunk in array.scan():
            if chunk is not None:
                values[index] = chunk
        return values.ravel()[: self.energies]

    def lost_chunk(self) -> str | None:
        """One that a store lacks although its run has finished."""
        if not consolidation.listed(self.folder):
            return None
        wanted = [(self, self.manifest.campaign["sampling"]["realizations"])]
        listed = zip(
            self.of_estimates(self.folder, self.manifest),
            self.manifest.estimates.values(),
            strict=True,
        )
        for results, rows in wanted + [(results, estimate.in_use) for results, estimate in listed]:
            for array in (array for array in results.arrays.values() if array.name != "fallback"):
                sizes = dict(zip(array.dimensions, array.shape, strict=True)) | {
                    "realization": rows,
                    "channel": 1,
                }
                counts = (
                    -(-sizes[d] // c) for d, c in zip(array.dimensions, array.chunks, strict=True)
                )
                lost = set(map(array.key, np.ndindex(*counts))) - set(
                    results.folder.files(array.name)
                )
                if lost and rows:
                    return min(lost)
        return None

    def refuse_incomplete_pack(self) -> None:
        """In a finished store, a chunk whose name is damaged must not pass for one that is due."""
        if self.folder.is_packed and (lost := self.lost_chunk()):
            raise InputError(
                f"{self.folder} is damaged: it is finished, but lacks {lost}. Copy it again, or "
                "pack the store anew."
            )

    def read(self, name: str, rows: Sequence[int], energy: int) -> Array:
        """Of these rows, at one energy."""
        array = self.arrays[name]
        rest = map(np.arange, array.shape[2:])
        return array.read([np.array(rows), np.array([energy]), *rest])[:, 0]

    def wanted(self, realizations: int) -> Array:
        """For each row, how many of the first `realizations` it holds."""
        return np.clip(realizations - self.rows * np.arange(self._grid[0]), 0, self.rows)

    def is_missing(self, inventory: Inventory, realizations: int) -> Array:
        """For each chunk."""
        due = inventory.filled < self.wanted(realizations)[:, None]
        return np.logical_or.reduceat(due, np.arange(0, self.energies, self.columns), axis=1)

    def missing(self, inventory: Inventory, realizations: int) -> Iterator[Tile]:
        """With whole realizations first. Energies that lack different ones get a tile each."""
        wanted = self.wanted(realizations).tolist()
        is_due = (inventory.filled < self.wanted(realizations)[:, None]).any(axis=0)
        unrecorded = np.flatnonzero(~inventory.recorded & ~is_due)
        for row, missing in enumerate(self.is_missing(inventory, realizations)):
            first = row * self.rows
            for left in (np.flatnonzero(missing) * self.columns).tolist():
                filled = inventory.filled[row, left : left + self.columns].tolist()
                for kept in sorted({count for count in filled if count < wanted[row]}):
                    energies = tuple(left + i for i, count in enumerate(filled) if count == kept)
                    yield Tile(first + kept, first + wanted[row], energies)
        for column in np.unique(unrecorded // self.columns):
            yield Tile(0, 0, tuple(unrecorded[unrecorded // self.columns == column].tolist()))

    def write(self, tile: Tile, outcome: Outcome, inventory: Inventory) -> None:
        """ln T goes last, so that a tile that is done has all the rest too."""
        energies = np.array(tile.energies)
        if not inventory.recorded[energies].all():
            for array in self._having("energy"):
                array.fill_in(outcome.records[array.name], energies)
            inventory.recorded[energies] = True
        if tile.start == tile.stop:
            return
        chunk = row, _ = tile.start // self.rows, tile.energies[0] // self.columns
        is_new, inventory.begun[chunk] = not inventory.begun[chunk], True
        for name in sorted(outcome.values, key=LOG_TRANSMISSION.__eq__):
            values = outcome.values[name]
            if self.arrays[name].dimensions[-1] == "channel":
                self._widen(values.shape[-1])
            if name != "fallback" or values.any():
                self.arrays[name].fill_in(values, np.arange(*tile[:2]), energies, is_new=is_new)
        inventory.fallbacks += int(np.count_nonzero(outcome.values.get("fallback", 0)))
        inventory.filled[row, energies] = tile.stop - row * self.rows

    def _widen(self, channels: int) -> None:
        """How many channels an energy has is known only when it is solved."""
        if channels > self.manifest.sizes["channel"]:
            self.manifest.sizes["channel"] = channels
            self.manifest.write(self.folder)
            self.arrays = layout.data_arrays(self.folder, self.manifest)
            self.ensure_metadata()


def _complete(array: ChunkedArray, chunks: Iterator[tuple[Index, Array]], shape: Index) -> Array:
    """For each row (and energy), how many realizations have every length.

    Realizations and lengths are both filled from the first on, so each chunk's last length tells.
    """
    axis = array.dimensions.index("length")
    lengths, step = array.shape[axis], array.chunks[axis]
    counts, seen = np.full(shape, array.chunks[0], np.int32), np.zeros(shape[:axis], np.int32)
    for index, chunk in chunks:
        if not any(index[axis + 1 :]):
            last = min(step, lengths - index[axis] * step) - 1
            slab = chunk.reshape(*chunk.shape[: axis + 1], -1)[..., last, 0]
            done = len(slab) - array.is_due(slab).sum(axis=0)
            counts[index[:axis]] = np.minimum(counts[index[:axis]], done)
            seen[index[:axis]] += 1
    counts[seen < -(-lengths // step)] = 0
    return counts
