"""A piece of preparation, which advances in short calls and is cached after each.

So a long one shows its progress, fits a queue's walltime, and goes on after a kill.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import numpy as np
import platformdirs

from ensemble._util import hashing
from ensemble._util.words import first_few
from ensemble.structures.lattice import Lattice, Patch, bare, potentials_of

SHIPPED = Path(__file__).parent / "shipped"
STAND_INS = "These figures use stand-ins for what runs first:"
SECONDS = "seconds"  # among a stand-in's values: what the real one will take
_VERSION = 1  # of the procedures. Raise it when their results change.


@dataclass(frozen=True, eq=False)
class Progress:
    patch: Patch
    first_unit: int = 0
    values: dict[str, Any] = field(
        default_factory=dict
    )  # numbers and arrays, to keep or go on with
    doing: str = ""  # for the user; empty when it is done


class Task(ABC):
    label: str

    @abstractmethod
    def advance(self, tools: Any, progress: Progress | None) -> Progress:
        """`tools` is a calculator or the like, which may be slow to make."""

    @abstractmethod
    def stand_in(self) -> Progress:
        """Of about the result's size and strength, for planning."""

    @property
    @abstractmethod
    def file_name(self) -> str | None:
        """Follows from all that the result depends on. None: it is not cached."""

    def read(self, path: Path) -> Progress:
        with np.load(path, allow_pickle=False) as file:
            arrays = {name: file[name][()] for name in file}
        atoms = bare(
            *(arrays.pop(name) for name in ("numbers", "positions", "onsite", "potentials"))
        )
        patch = Patch(atoms, int(arrays.pop("units")), arrays.pop("motion", None))
        first_unit, doing = int(arrays.pop("first_unit")), str(arrays.pop("doing"))
        return Progress(patch, first_unit, arrays, doing)

    def write(self, path: Path, progress: Progress) -> None:
        patch, atoms = progress.patch, progress.patch.atoms
        more = progress.values | ({} if patch.motion is None else {"motion": patch.motion})
        with path.open("wb") as file:
            np.savez_compressed(
                file,
                numbers=atoms.numbers,
                positions=atoms.positions,
                onsite=atoms.arrays["onsite"],
                potentials=potentials_of(atoms),
                units=patch.units,
                first_unit=progress.first_unit,
                doing=progress.doing,
                **cast(Any, more),
            )

    def cached(self) -> Progress | None:
        for folder in (SHIPPED, _cache_folder()) if (name := self.file_name) else ():
            with suppress(Exception):  # a damaged entry is simply made again
                return self.read(folder / str(name))
        return None

    def remember(self, progress: Progress, folder: Path | None = None) -> None:
        if name := self.file_name:
            with suppress(OSError):  # a read-only home costs time, no more
                (folder := folder or _cache_folder()).mkdir(parents=True, exist_ok=True)
                self.write(partial := folder / f"{name}.{os.getpid()}.partial", progress)
                partial.replace(folder / name)


def _cache_folder() -> Path:
    return platformdirs.user_cache_path("ensemble") / "relaxed"


def digest(lattice: Lattice, *details: Any) -> str:
    unit = lattice.unit
    numbers = (unit.positions, unit.numbers, unit.arrays["onsite"], lattice.shift, lattice.twist)
    rounded = hashing.of_arrays(np.round(number, 5) for number in numbers)
    return hashing.of_bytes(repr((_VERSION, rounded, details)).encode())[:12]


def seconds_for(lattice: Lattice, patch: Patch, densities: int) -> float:
    """To find a patch's density so many times, within a factor of three."""
    band = 24 * len(lattice.unit) / lattice.shift  # orbitals within the tables' reach
    return densities * len(patch.atoms) * (6e-4 + 1.2e-8 * band**2)


Job = tuple[Task, Any, Progress | None]  # with its tools, and how far it is
# Finishes jobs wherever it likes, and has each remembered as it goes.
Preparer = Callable[[list[Job]], list[Progress]]


def prepare_here(jobs: list[Job]) -> list[Progress]:
    results = []
    for task, tools, progress in jobs:
        while progress is None or progress.doing:
            task.remember(progress := task.advance(tools, progress))
        results.append(progress)
    return results


@dataclass
class Preparation:
    """Without a preparer, stand-ins take the place of results that are not at hand."""

    preparer: Preparer | None
    notes: list[str]

    def finished(self, wanted: Mapping[Any, Callable[[], Any]]) -> list[Progress]:
        """For each task, given how to make its tools."""
        by_task = {task: task.cached() for task in wanted}
        left = [task for task, progress in by_task.items() if progress is None or progress.doing]
        if left and self.preparer:
            jobs = [(task, wanted[task](), by_task[task]) for task in left]
            by_task |= zip(left, self.preparer(jobs), strict=True)
        elif left:
            by_task |= {task: task.stand_in() for task in left}
            labels = first_few([f"the {task.label}" for task in left], 6)
            self.notes.append(f"{STAND_INS} {labels}.")
        return list(by_task.values())
