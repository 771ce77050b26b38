"""Handing a wire or a junction to Kwant."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.blocks import Array, dagger
from ensemble.core.draws import IDEAL, Draws
from ensemble.experiment.job import Job
from ensemble.transport.reference.links import Changes, Linker, between_stops
from ensemble.transport.wire import OpenWire


class Device:
    """Blocks of A = E S - H. Kwant gets -A at energy 0."""

    def __init__(self) -> None:
        self._blocks: dict[int, tuple[int, Array]] = {}
        self._data: dict[str, Any] = {"onsite": [], "hopping": [], "leads": []}

    def _number(self, block: Array) -> int:
        return self._blocks.setdefault(id(block), (len(self._blocks), block))[0]

    def add(self, onsite: Array, after: int | None = None, coupling: Array | None = None) -> int:
        index = len(self._data["onsite"])
        self._data["onsite"].append(self._number(onsite))
        if after is not None:
            self._data["hopping"].append((after, index, self._number(coupling)))
        return index

    def add_lead(self, index: int, onsite: Array, outwards: Array) -> None:
        number = len(self._data["leads"])
        self._data["leads"].append(index)
        self._data |= {f"h0_{number}": -onsite, f"h1_{number}": -outwards}

    def add_wire(self, index: int, wire: OpenWire, draws: Draws) -> None:
        """One realization, after the ideal layer `index`, and ending in a lead."""
        linker = Linker(wire)
        for stretch, _ in draws.stretches(np.ones((1, 1), bool), 1):
            for link in linker.links(next(between_stops(stretch, 0)), Changes(stretch.change)):
                index = self.add(link.onsite, index, link.coupling)
        for link in linker.links([(IDEAL, stretch.ending_layers)], Changes(stretch.endings)):
            index = self.add(link.onsite, index, link.coupling)
        self.add_lead(index, wire.a0, wire.a1)

    @contextmanager
    def in_kwant(self, python: str) -> Iterator[Callable[[], dict[str, Any]]]:
        """A function that has Kwant solve it once more."""
        blocks = {f"b{number}": -block for number, block in self._blocks.values()}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

        def solve() -> dict[str, Any]:
            print(file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        with tempfile.NamedTemporaryFile(suffix=".npz") as file:
            np.savez(file.name, **self._data, **blocks)
            line = [python, Path(__file__).with_name("kwant_peer.py"), file.name]
            with subprocess.Popen(line, **pipes) as peer:
                yield solve


def wire_device(wire: OpenWire, draws: Draws) -> Device:
    device = Device()
    device.add_lead(first := device.add(wire.a0), wire.a0, dagger(wire.a1))
    device.add_wire(first, wire, draws)
    return device


def first_wire(job: Job) -> list[Draws]:
    """Of each arm, at its full length, with the ideal layers behind the last defect."""
    ((_, arms),) = job.draws(job.disorders, 0, 1)
    ends = (
        np.append(0, x.batch[0].ends(own.spans))[-1]
        for x, own in zip(arms, job.disorders, strict=True)
    )
    return [
        replace(x, counts=x.counts[:, -1:], trailing=np.array([[own.layers - end]]))
        for x, own, end in zip(arms, job.disorders, ends, strict=True)
    ]
