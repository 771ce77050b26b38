"""Whole wires with dephasing."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ensemble.core.blocks import Array
from ensemble.transport.algebra import Breakdown
from ensemble.transport.contacted import InSections
from ensemble.transport.dephasing.cells import Cells, merged
from ensemble.transport.dephasing.network import transmissions
from ensemble.transport.dephasing.splitters import Inelastic
from ensemble.transport.engine import Engine
from ensemble.transport.sections import End, Sections

_ALLOWED = 1e4  # times the tolerance: how badly a reservoir's flux may be conserved


class Dephased(InSections):
    def __init__(self, engine: Engine, cutter: Any, inelastic: Inelastic) -> None:
        # A resonance magnifies an engine's errors by up to the layers that a wave survives.
        if inelastic.coherence_length > 10 * engine.most_magnification:
            engine = engine.stricter() or engine
        super().__init__(engine, cutter, inelastic.spacing)
        self._inelastic = inelastic

    def _with(self, engine: Engine) -> Self:
        return type(self)(engine, type(self._cutter), self._inelastic)

    def _logs(self, parts: Iterator[Sections], stops: int) -> Array:
        sections = list(parts) if len(self._cutter.ends) > 1 else parts
        return np.log([self._between(ends, sections, stops) for ends in self._cutter.ends]).T

    def _between(self, ends: tuple[End, End], sections: Any, stops: int) -> Array:
        if not all(end.channels for end in ends):
            return np.zeros(stops)
        engine, channels = self.engines[0], self.engines[0].wire.channels
        parts = [merged(part, self._inelastic, channels, ends) for part in sections]
        cells = Cells(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
        values, misfit = transmissions(cells, channels, stops)
        if not misfit <= _ALLOWED * max(engine.tolerance, 1e-10):
            raise Breakdown("the reservoirs' fluxes are not conserved")
        return values
