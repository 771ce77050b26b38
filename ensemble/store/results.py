"""The arrays that tiles fill. Their chunks are the only record of progress."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ensemble.blocks import Array
from ensemble.store.arrays import ChunkedArray, Index
from ensemble.store.files import Folder
from ensemble.store.manifest import Manifest

# The codes are part of the format: add to the end only.
METHOD_CODES = ("bloch", "rgf-rda", "rgf-fis", "rgf-rds", "rgf-rda-rds", "pivoted", "anderson")
FALLBACK_CODES = ("none", "real-space", "pivoted", "stepped-aside")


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


def described(long_name: str, units: str = "1", flags: tuple[str, ...] = ()) -> dict[str, Any]:
    meanings = {"flag_values": list(range(len(flags))), "flag_meanings": " ".join(flags)}
    return {"long_name": long_name, "units": units} | (meanings if flags else {})


@dataclass
class Survey:
    filled: Array  # (rows, columns) of tiles: how many realizations each chunk holds
    recorded: Array  # for each column
    counted: Array  # for each row: how many realizations have their defect counts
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

        def array(
            name: str, names: tuple[str, ...], dtype: str, fill: float, *about: Any
        ) -> ChunkedArray:
            shape, chunk = (tuple(each[n] for n in names) for each in (sizes, chunks))
            return ChunkedArray(folder, name, names, shape, chunk, dtype, fill, described(*about))

        pair, lead = (("target", "source"), ("lead",)) if manifest.leads else ((), ())
        tile = ("realization", "energy")
        self.values = array("log_transmission", (*tile, "length", *pair), "<f8", np.nan, "ln T")
        self.fallback = array(
            "fallback",
            tile,
            "i1",
            0,
            "what a realization needed beyond the method",
            "1",
            FALLBACK_CODES,
        )
        self.counts = array(
            "defect_count", ("realization", "length", *lead), "<i4", -1, "defects within the length"
        )
        records = [
            array("channels", ("energy", *lead), "<i4", -1, "open channels of the ideal wire"),
            array(
                "energy_step", ("energy",), "<f8", np.nan, "step aside from a singular energy", "eV"
            ),
            array("method", ("energy",), "i1", -1, "method in use", "1", METHOD_CODES),
            array(
                "leads_from_rda",
                ("energy",),
                "i1",
                -1,
                "1 if the leads are the RDA's, 0 if from their modes",
            ),
        ]
        if manifest.defect_classes:
            records.append(
                array(
                    "defect_transmission",
                    ("energy", "defect_class"),
                    "<f8",
                    np.nan,
                    "T of one defect",
                )
            )
        self.records = {each.name: each for each in records}
        self._grid = (-(-manifest.realizations // self.rows), -(-self.energies // self.columns))

    def ensure_metadata(self) -> None:
        for array in (self.values, self.fallback, self.counts, *self.records.values()):
            array.ensure_metadata()

    def survey(self) -> Survey:
        """Reads every chunk, and checks its checksum."""
        found = Survey(
            np.zeros(self._grid, np.int32),
            np.zeros(self._grid[1], int),
            np.zeros(self._grid[0], int),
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
            found.filled[index[:2]] = (~np.isnan(chunk.reshape(self.rows, -1)[:, 0])).sum()
        for _ in sound(self.fallback):
            pass
        for index, chunk in sound(self.counts):
            found.counted[index[0]] = (chunk.reshape(self.rows, -1)[:, 0] >= 0).sum()
        for array in self.records.values():
            found.recorded[[index[0] for index, _ in sound(array)]] += 1
        found.recorded = found.recorded == len(self.records)
        return found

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
        for array, values in (
            (self.fallback, outcome.fallback),
            (self.values, outcome.log_transmission),
        ):
            if array is self.fallback and not values.any():
                continue
            if kept:
                before = array.read(index)
                before = np.full(array.chunks, array.fill) if before is None else before
                values = np.concatenate([before[:kept, : values.shape[1]], values])
            array.write(index, values)
        survey.filled[index] = tile.stop - row * self.rows
