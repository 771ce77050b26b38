"""One device in detail: its transmission eigenvalues, and the density of states along it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, islice

import numpy as np

from ensemble.core.blocks import Array, Realization, Wire
from ensemble.transport import leads
from ensemble.transport.algebra import Breakdown
from ensemble.transport.chain import Chain, Link
from ensemble.transport.methods import pivoted
from ensemble.transport.methods.runs import Propagator, Run
from ensemble.transport.mirror import backwards, mirrored
from ensemble.transport.solver import Solver, solver_at

_LONGEST_RUN = 1024  # layers whose waves are in memory at once
_FRONT_BYTES = 2**28
_RESOLUTION = 1e-13  # of the largest amplitude. What is smaller is rounding noise.


@dataclass(frozen=True, eq=False)
class Detail:
    step: float
    log_eigenvalues: Array  # of t† t, falling; one for each channel
    density: Array | None  # -Im G_ii / π for each orbital along the chain, per eV and spin

    @property
    def log_transmission(self) -> float:
        return float(np.logaddexp.reduce(self.log_eigenvalues, initial=-np.inf))

    @property
    def fano_factor(self) -> float:
        """Σ T (1 - T) / Σ T"""
        if self.log_transmission == -np.inf:
            return np.nan
        shares = np.exp(self.log_eigenvalues - self.log_transmission)
        return float(shares @ -np.expm1(self.log_eigenvalues)) + 0.0


def examine(
    wire: Wire, realization: Realization, energy: float, trailing: int | None = None
) -> Detail:
    """With `trailing`, the ideal layers after the last defect, the density is wanted too."""
    solver = solver_at(wire, energy, "pivoted")
    for decimate in (True, False):
        with suppress(Breakdown):
            return _examine(solver, realization, trailing, decimate, energy)
    return _examine(solver.aside, realization, trailing, False, energy)


def _examine(
    solver: Solver, realization: Realization, trailing: int | None, decimate: bool, asked: float
) -> Detail:
    chain, gaps = solver.chain, realization.gaps
    step = chain.energy - asked
    if not solver.channels:
        size = None if trailing is None else _orbitals(chain.wire, realization, trailing)
        return Detail(step, np.zeros(0), None if size is None else np.zeros(size))
    from_left = _Passage(chain, solver.waves, realization, trailing or 0, decimate)
    log_eigenvalues = from_left.log_eigenvalues()
    if trailing is None:
        return Detail(step, log_eigenvalues, None)
    mirror = Chain(mirrored(chain.wire), chain.energy)
    waves = leads.waves_of(leads.lead_modes(mirror.wire.lead, chain.energy))
    back = backwards(realization, len(gaps))
    back.gaps[:1] = trailing
    from_right = _Passage(mirror, waves, back, int(gaps[0]) if len(gaps) else trailing, decimate)
    both = (list(from_left.intensities())[::-1], list(from_right.intensities()))
    total = np.sum([np.concatenate([np.zeros(0), *blocks]) for blocks in both], axis=0)
    # G Γ G† / 2π, where a wave carries the flux 2 scale.
    return Detail(step, log_eigenvalues, total / (4 * np.pi * waves.scale))


def _orbitals(wire: Wire, realization: Realization, trailing: int) -> int:
    defects = [wire.scatterers[index] for index in wire.placements[realization.placements, 0]]
    ideal = wire.lead.size * (int(realization.gaps.sum()) + trailing)
    return ideal + sum(block.h.shape[0] for defect in defects for block in defect.slices)


def _steps(
    chain: Chain, realization: Realization, trailing: int, modes: Propagator | None
) -> Iterator[Link | Run]:
    """From the first layer of the device to the first layer of the right lead."""

    def ideal(entry: Array, layers: int) -> Iterator[Link | Run]:
        if modes is None:
            yield from chain.every_layer(entry, layers)
        else:
            yield Link(entry, chain.a0)
            for done in range(1, layers, _LONGEST_RUN):
                yield Run(modes, min(layers - done, _LONGEST_RUN))

    entry, previous = chain.a1, None
    for placement, gap in zip(realization.placements, realization.gaps.tolist(), strict=True):
        if gap:
            yield from ideal(entry, gap)
        defect = chain.defect(placement, None if gap else previous)
        yield from defect.links
        entry, previous = defect.exit, placement
    yield from ideal(entry, trailing + 1)


def _absorb(front: pivoted.Front, step: Link | Run) -> pivoted.Front:
    return step.absorb(front) if isinstance(step, Run) else pivoted.absorb(front, step)


class _Passage:
    """The waves that come from the left, swept through the device.

    Where not all fronts fit in memory, those between the kept ones are made again on the way back.
    """

    def __init__(
        self,
        chain: Chain,
        waves: leads.Waves,
        realization: Realization,
        trailing: int,
        decimate: bool,
    ) -> None:
        modes = Propagator(chain, waves) if decimate else None
        self._waves, self._steps = waves, list(_steps(chain, realization, trailing, modes))
        front = pivoted.start(waves)
        self._stride = 1 + 2 * front.m.nbytes * len(self._steps) // _FRONT_BYTES
        self._kept = []
        for index, step in enumerate(self._steps):
            if index % self._stride == 0:
                self._kept.append(front)
            front = _absorb(front, step)
        self._outgoing, self._log_size = pivoted.outgoing(front, waves), front.log_size

    def log_eigenvalues(self) -> Array:
        amplitudes = np.linalg.svd(self._outgoing[: self._waves.channels], compute_uv=False)
        amplitudes[amplitudes < _RESOLUTION * amplitudes[0]] = 0
        with np.errstate(divide="ignore"):
            found = 2 * (np.log(amplitudes) + self._log_size)
        if found[0] > 1e-6:
            raise Breakdown("a transmission eigenvalue exceeds 1")
        return np.minimum(found, 0.0)

    def intensities(self) -> Iterator[Array]:
        """Σ |ψ|² on each block of the device, from the right."""
        return islice(self._from_the_lead(), 1, None)

    def _from_the_lead(self) -> Iterator[Array]:
        state = self._waves.rightward @ self._outgoing
        logs = np.full(self._waves.channels, self._log_size)
        for front, step in self._backwards():
            if isinstance(step, Run):
                state, logs, layers = step.step_back(front, state, logs)
                yield from layers[::-1]
            else:
                yield abs(state[: len(step.onsite)]) ** 2 @ np.exp(2 * logs)
                state, logs = pivoted.step_back(front, step, state, logs, np.eye(len(logs)))

    def _backwards(self) -> Iterator[tuple[pivoted.Front, Link | Run]]:
        """Each step, with the front before it."""
        for index in reversed(range(len(self._kept))):
            steps = self._steps[index * self._stride : (index + 1) * self._stride]
            fronts = list(accumulate(steps[:-1], _absorb, initial=self._kept[index]))
            yield from zip(fronts[::-1], steps[::-1], strict=True)
