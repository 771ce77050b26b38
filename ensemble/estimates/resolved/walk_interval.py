"""The real-space iteration on an interval of energies. D is the determinant of E S - H - Σ."""

import numpy as np
import scipy.linalg as la

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array, Draws, Wire, dagger
from ensemble.estimates.resolved import chebyshev
from ensemble.estimates.resolved.intervals import smooth
from ensemble.estimates.resolved.quadrature import Samples
from ensemble.transport.leads import waves_of
from ensemble.transport.methods import walk
from ensemble.transport.methods.walk import DEFECTS, NEVER, POSITION, Front, Leads, Outputs, Walk
from ensemble.transport.modes import Modes
from ensemble.transport.potential import Route


def _like(columns: Array, reference: Array) -> Array:
    """The same channels, mixed among themselves to lie nearest to the reference."""
    return columns @ la.polar(dagger(columns) @ reference)[0]


class WalkInterval:
    def __init__(self, wire: Wire, energies: Array, modes: list[list[Modes]]) -> None:
        self._wire, self._centre = wire, float(energies[len(energies) // 2])
        self._half_width = (energies[-1] - self._centre) / np.cos(np.pi / (2 * len(energies)))
        nodes = zip(energies, modes, strict=True)
        leads = [walk.leads_of(waves_of(own), wire.lead.onsite.at(energy)) for energy, own in nodes]
        middle = leads[len(leads) // 2]
        self._leads = [
            smooth([each.green for each in leads]),
            smooth([_like(each.source, middle.source) for each in leads]),
            smooth([each.self_energy for each in leads]),
            smooth([dagger(_like(dagger(x.outgoing), dagger(middle.outgoing))) for x in leads]),
        ]
        self.channels = len(middle.outgoing)
        turns = [np.prod([_turn(each) for each in own]) for own in modes]
        self._waves = abs(chebyshev.coefficients(np.unwrap(np.angle(turns)))[1])
        self._route: tuple[Draws, tuple[Array, ...]] | None = None

    def phase(self, layers: int, counts: Array) -> float:
        return float(self._waves * layers)

    def samples(self, x: float, draws: Draws) -> Samples:
        leads = Leads(*(chebyshev.value(series, x) for series in self._leads))
        own = Walk.of(self._wire, self._centre, leads, self._half_width * x)
        if self._route is None or self._route[0] is not draws:
            self._route = draws, _routes(own, self._wire, draws)
        rows, lengths = draws.counts.shape
        stops = (draws.counts[0], DEFECTS) if draws.stops is None else (draws.stops, POSITION)
        found = own.outputs(rows, lengths)
        _walk_all(own, own.fronts(3), self._route[1], stops, found)
        scales = np.moveaxis(found.scales, -1, 0)
        return Samples(found.amplitudes, np.log(2) * scales[0], found.determinants, scales[1])


def _turn(modes: Modes) -> complex:
    """What a layer does to the phase of a round trip through all of a sector's channels."""
    factors = np.where(modes.rightward, modes.factors, modes.factors.conj())
    return complex(factors.prod() ** (1 + modes.sector.paired))


def _routes(own: Walk, wire: Wire, draws: Draws) -> tuple[Array, ...]:
    """For each realization: its defects, their first layers, its sites' energies, and its caps."""
    rows, spans = len(draws.batch), wire.spans
    defects = np.zeros((rows, np.diff(draws.batch.offsets).max() + 1), np.int64)
    starts = np.full(defects.shape, NEVER)
    for row, each in enumerate(draws.batch):
        defects[row, : len(each.gaps)] = each.placements
        starts[row, : len(each.gaps)] = each.ends(spans) - spans[each.placements]
    layers = int(starts[:, -2].max() if draws.stops is None else draws.stops[-1])
    shifts = np.zeros((rows, own.sites_within(layers) * bool(draws.potential)))
    for row in range(rows) if draws.potential else ():
        energies = draws.potential(row)(0, shifts.shape[1])  # type: ignore[misc]
        shifts[row, : len(energies)] = energies
    caps = np.zeros((*draws.counts.shape, 0))
    if draws.cap:
        routes = (Route(wire, draws, row) for row in range(rows))
        caps = np.array([[x.cap(column) for column in range(len(x.stops))] for x in routes])
    return defects, starts, shifts, caps


@compiled
def _walk_all(
    own: Walk, fronts: Front, routes: tuple[Array, ...], stops: tuple[Array, int], found: Outputs
) -> None:
    start, front, spare = walk.one_of(fronts, 0), walk.one_of(fronts, 1), walk.one_of(fronts, 2)
    work = spare, walk.scratch_for(spare)
    for row in range(len(routes[0])):
        front.green[:], front.source[:], front.cursor[:] = start.green, start.source, start.cursor
        front.scales[:], front.determinant[0] = 0.0, 1.0
        route = routes[0][row], routes[1][row], routes[2][row], NEVER
        out = Outputs(found.amplitudes[row], found.determinants[row], found.scales[row])
        walk.advance(own, front, route, (stops[0], stops[1], routes[3][row]), work, out)
