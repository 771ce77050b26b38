"""Handing a wire or a junction to Kwant."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.blocks import Array, Realization, dagger
from ensemble.transport.chain import Chain, Link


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

    def add_wire(self, index: int, chain: Chain, realization: Realization, layers: int) -> None:
        """After the ideal layer `index`, and ending in a lead."""
        links = [Link(chain.a1, chain.a0)] * int(realization.gaps[:1].sum())
        exit = chain.a1
        for segment in chain.segments(realization, chain.every_layer):
            links += segment.links
            exit = segment.exit
        trailing = layers - int(realization.ends(chain.wire.spans)[-1:].sum())
        for link in (*links, *chain.every_layer(exit, trailing + 1)):
            index = self.add(link.onsite, index, link.coupling)
        self.add_lead(index, chain.a0, chain.a1)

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


def wire_device(chain: Chain, realization: Realization, layers: int) -> Device:
    device = Device()
    device.add_lead(first := device.add(chain.a0), chain.a0, dagger(chain.a1))
    device.add_wire(first, chain, realization, layers)
    return device
