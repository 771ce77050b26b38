"""The arrays that tiles fill. Their chunks are the only record of progress."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ensemble.core.attributes import described
from ensemble.core.blocks import Array
from ensemble.store.arrays import ChunkedArray, Index
from ensemble.store.files import Folder
from ensemble.store.format.manifest import Manifest

# The codes are part of the format: add to the end only.
METHOD_CODES = ("bloch", "rgf-rda", "rgf-fis", "rgf-rds", "rgf-rda-rds", "pivoted", "anderson")
FALLBACK_CODES = ("none", "real-space", "pivoted", "stepped-aside")

# Each one's type, fill value and attributes.
_ARRAYS = {
    "log_transmission": ("<f8", np.nan, described("ln T")),
    "fallback": (
        "i1",
        0,
        described("what a realization needed beyond the method", flags=FALLBACK_CODES),
    ),
    "defect_count": ("<i4", -1, described("defects within the length")),
    "channels": ("<i4", -1, described("open channels of the ideal wire")),
    "energy_step": ("<f8", np.nan, described("offset from a singular energy", "eV")),
    "method": ("i1", -1, described("method in use", flags=METHOD_CODES)),
    "leads_from_rda": ("i1", -1, described("1 if the leads are the RDA's, 0 if from their modes")),
    "defect_transmission": ("<f8", np.nan, described("T of one defect")),
}


class Tile(NamedTuple):
    """Realizations start to stop, of one chunk of energies. With none, only its records are due."""

    start: int
    stop: int
    column: int


class Outcome(NamedTuple):
    log_transmission: Array
    fallback: Array
    records: dict[str, Array]  # for each energy
    seconds: float
    solver_seconds: float


@dataclass
class Survey:
    filled: Array  # (rows, columns) of tiles: how many realizations each chunk holds
    recorded: Array  # for each column
    counted: Array  # for each row: how many realizations have their defect counts
    fallbacks: Array  # for each tile: how many of its results needed one
    damaged: list[str] = field(default_factory=list)


class Results:
    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, (self.rows, self.columns) = folder, manifest.tile
        self.energies = len(manifest.energies)
        sizes = {
            "realization": manifest.realizations,
            "energy": self.energies,
            "length": manifest.lengths,
        }
        sizes |= dict.fromkeys(("target", "source", "lead"), manifest.leads)
        sizes["defect_class"] = manifest.defect_classes
        chunks = sizes | {"realization": self.rows, "energy": self.columns}

        def array(name: str, *dimensions: str) -> ChunkedArray:
            shape, chunk = (tuple(each[d] for d in dimensions) for each in (sizes, chunks))
            return ChunkedArray(folder, name, dimensions, shape, chunk, *_ARRAYS[name])

        pair = ("target", "source") if manifest.leads else ()
        lead = ("lead",) if manifest.leads else ()
        self.values = array("log_transmission", "realization", "energy", "length", *pair)
        self.fallback = array("fallback", "realization", "energy")
        self.counts = array("defect_count", "realization", "length", *lead)
        records = [
            array("channels", "energy", *lead),
            array("energy_step", "energy"),
            array("method", "energy"),
            array("leads_from_rda", "energy"),
        ]
        if manifest.defect_classes:
            records.append(array("defect_transmission", "energy", "defect_class"))
        self.records = {each.name: each for each in records}
        self._grid = (-(-manifest.realizations // self.rows), -(-self.energies // self.columns))

    def ensure_metadata(self) -> None:
        for array in (self.values, self.fallback, self.counts, *self.records.values()):
            array.ensure_metadata()

    def survey(self) -> Survey:
        """Reads every chunk, and checks its checksum."""
        found = Survey(
            filled=np.zeros(self._grid, np.int32),
            recorded=np.zeros(self._grid[1], int),
            counted=np.zeros(self._grid[0], int),
            fallbacks=np.zeros(self._grid, np.int32),
        )

        def sound(array: ChunkedArray) -> Iterator[tuple[Index, Array]]:
            for index, chunk in array.scan():
                if chunk is not None:
                    yield index, chunk
                    continue
                found.damaged.append(array.key(index))
                if array is self.fallback:  # its tile is computed again
                    found.filled[index] = 0
                    found.damaged.append(self.values.key(index))

        # A chunk is filled from its first realization on, with all energies and lengths at once.
        for index, chunk in sound(self.values):
            is_due = np.isnan(chunk.reshape(self.rows, -1)[:, 0])
            found.filled[index[:2]] = is_due.argmax() if is_due.any() else self.rows
        for index, chunk in sound(self.fallback):
            found.fallbacks[index] = np.count_nonzero(chunk)
        for index, chunk in sound(self.counts):
            found.counted[index[0]] = (chunk.reshape(self.rows, -1)[:, 0] >= 0).sum()
        for array in self.records.values():
            found.recorded[[index[0] for index, _ in sound(array)]] += 1
        found.recorded = found.recorded == len(self.records)
        return found

    def record(self, name: str) -> Array:
        """Of a record with one value for each energy. It has the fill value where none is sound."""
        array = self.records[name]
        values = np.full((self._grid[1], self.columns), array.fill)
        for index, chunk in array.scan():
            if chunk is not None:
                values[index] = chunk
        return values.ravel()[: self.energies]

    def energies_of(self, tile: Tile) -> range:
        return range(self.energies)[tile.column * self.columns :][: self.columns]

    def wanted(self, realizations: int) -> Array:
        """For each row of tiles, how many of the first `realizations` it holds."""
        return np.clip(realizations - self.rows * np.arange(self._grid[0]), 0, self.rows)

    def is_missing(self, survey: Survey, realizations: int) -> Array:
        return survey.filled < self.wanted(realizations)[:, None]

    def missing(self, survey: Survey, realizations: int) -> Array:
        """A Tile in each row, with whole realizations first."""
        is_missing = self.is_missing(survey, realizations)
        rows, columns = np.nonzero(is_missing)
        spans = (
            np.array([survey.filled[rows, columns], self.wanted(realizations)[rows]])
            + rows * self.rows
        )
        records = np.flatnonzero(~survey.recorded & ~is_missing.any(axis=0))
        return np.vstack([np.column_stack([*spans, columns]), np.outer(records, [0, 0, 1])])

    def write(self, tile: Tile, outcome: Outcome, survey: Survey) -> None:
        """ln T goes last, so that a tile that is done has its records too."""
        if not survey.recorded[tile.column]:
            for name, array in self.records.items():
                array.write((tile.column,), outcome.records[name])
            survey.recorded[tile.column] = True
        if tile.start == tile.stop:
            return
        row, kept = divmod(tile.start, self.rows)
        index = (row, tile.column)
        if outcome.fallback.any():
            survey.fallbacks[index] = np.count_nonzero(
                _extend(self.fallback, index, kept, outcome.fallback)
            )
        _extend(self.values, index, kept, outcome.log_transmission)
        survey.filled[index] = tile.stop - row * self.rows


def _extend(array: ChunkedArray, index: Index, kept: int, values: Array) -> Array:
    """Write a chunk: the first `kept` realizations that it holds, then these. Gives them all."""
    if kept:
        before = array.read(index)
        before = np.full(array.chunks, array.fill) if before is None else before
        values = np.concatenate([before[:kept, : values.shape[1]], values])
    array.write(index, values, durable=kept > 0)  # a power cut must not take what was there
    return values
