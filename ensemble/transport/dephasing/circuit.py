"""Whole wires with dephasing, one after the other."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.core.blocks import Array
from ensemble.core.draws import Draws
from ensemble.transport.algebra import Breakdown
from ensemble.transport.amplitudes import Amplitudes, Wanted
from ensemble.transport.circuit import Circuit
from ensemble.transport.dephasing.cells import Cells, merged
from ensemble.transport.dephasing.network import transmissions
from ensemble.transport.dephasing.splitters import Inelastic
from ensemble.transport.engine import Engine
from ensemble.transport.engines.linalg import compile_once

_ALLOWED = 1e4  # times the tolerance: how badly a reservoir's flux may be conserved


class DephasedCircuit(Circuit):
    def __init__(self, engine: Engine, cutter: Any, inelastic: Inelastic) -> None:
        """`cutter` is a class like Cutter."""
        compile_once(with_complex=True)
        # A resonance magnifies an engine's errors by up to the layers that a wave survives.
        if inelastic.coherence_length > 10 * engine.most_magnification:
            engine = engine.stricter() or engine
        super().__init__([engine], None)
        self._cutter, self._inelastic = cutter(engine, inelastic), inelastic

    @cached_property
    def stricter(self) -> Self | None:
        with suppress(Breakdown):
            if engine := self.engines[0].stricter():
                return type(self)(engine, type(self._cutter), self._inelastic)
        return None

    @np.errstate(all="ignore")
    def solve(self, draws: Sequence[Draws], wanted: Wanted) -> tuple[Amplitudes, Array]:
        (wires,), logs = draws, np.full(draws[0].counts.shape, np.nan)
        lengths = wires.lengths_in_layers(self.engines[0].wire.wire.spans)
        for row, of_wire in enumerate(lengths):
            with suppress(Breakdown):
                logs[row] = np.log(self._transmissions(wires, row, of_wire))
        index = np.arange(logs.size).reshape(logs.shape)
        return Amplitudes(logs.ravel(), ~np.isnan(logs.ravel())), index

    def _transmissions(self, draws: Draws, row: int, lengths: Array) -> Array:
        engine = self.engines[0]
        channels = engine.wire.channels
        sections = self._cutter.sections(draws, row, lengths)
        parts = [merged(part, self._inelastic, channels) for part in sections]
        cells = Cells(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
        values, misfit = transmissions(cells, channels, len(lengths))
        if not misfit <= _ALLOWED * max(engine.tolerance, 1e-10):
            raise Breakdown("the reservoirs' fluxes are not conserved")
        return values
