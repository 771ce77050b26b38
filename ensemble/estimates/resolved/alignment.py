"""The lead's modes at nearby energies, ordered and scaled so that each is a smooth function."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from ensemble.core.blocks import Array
from ensemble.estimates.resolved.intervals import smooth
from ensemble.transport.algebra import Breakdown
from ensemble.transport.bloch.basis import DENSE_BELOW, Basis, assembled, closed_part, diagonalized
from ensemble.transport.modes import Modes

_EQUAL = 1e-10  # λ of modes that symmetry makes equal


def aligned_bases(modes: list[list[Modes]]) -> list[Basis]:
    """For each node, given each node's sectors. Raises Breakdown unless they are smooth."""
    sectors = [list(own) for own in zip(*modes, strict=True)]
    waves = zip(*map(aligned_waves, sectors), strict=True)
    closed = zip(*map(_aligned_closed, sectors), strict=True)
    return [assembled(list(a), list(b)) for a, b in zip(waves, closed, strict=True)]


def _matched(overlaps: Array) -> Array:
    """For each of the middle node's modes, the one here that is most like it."""
    return linear_sum_assignment(abs(overlaps * np.linalg.inv(overlaps).T), maximize=True)[1]


def _are_equal(factors: list[Array]) -> Array:
    """At every node, and not by a crossing."""
    return np.all([abs(own[:, None] - own) <= _EQUAL * abs(own) for own in factors], axis=0)


def aligned_waves(sector: list[Modes]) -> list[Modes]:
    """Each wave keeps its flux, and takes the phase that is nearest to the middle node's."""
    middle = sector[len(sector) // 2]
    if not middle.waves.size:
        return sector
    dual = np.linalg.pinv(middle.waves)
    orders = [_matched(dual @ each.waves) for each in sector]
    factors = [each.factors[order] for each, order in zip(sector, orders, strict=True)]
    mask, found = _are_equal(factors) & (middle.rightward[:, None] == middle.rightward), []
    for each, order, own in zip(sector, orders, factors, strict=True):
        if (each.rightward[order] != middle.rightward).any():
            raise Breakdown("a wave turns around")
        phases = la.polar(dual @ each.waves[:, order] * mask)[0]
        waves = each.waves[:, order] @ phases.conj().T
        found.append(replace(each, waves=waves, factors=own, rightward=middle.rightward))
    smooth([each.waves for each in found])
    return found


def _aligned_closed(sector: list[Modes]) -> list[Basis]:
    """Where two fast modes meet they have no smooth basis, but the block that holds both has."""
    for bound in DENSE_BELOW:
        with suppress(Breakdown, np.linalg.LinAlgError):
            found = _with_dense_below(bound, sector)
            smooth([each.x for each in found])
            smooth([each.y for each in found])
            return found
    raise Breakdown("the evanescent modes are not smooth")


def _with_dense_below(bound: float, sector: list[Modes]) -> list[Basis]:
    parts = [diagonalized(each.decay, bound) for each in sector]
    if len({(len(factors), len(dense)) for _, factors, dense in parts}) > 1:
        raise Breakdown("a mode crosses the bound")
    middle = len(sector) // 2
    slow, size = len(parts[middle][1]), len(parts[middle][0])
    if not size:
        return [closed_part(each, *own) for each, own in zip(sector, parts, strict=True)]
    dual = np.linalg.pinv(sector[middle].decaying @ parts[middle][0])
    overlaps = [dual @ each.decaying @ own[0] for each, own in zip(sector, parts, strict=True)]
    orders = [np.r_[_matched(own[:slow, :slow]), slow:size] for own in overlaps]
    factors = [own[1][order[:slow]] for own, order in zip(parts, orders, strict=True)]
    mask = la.block_diag(_are_equal(factors), np.ones((size - slow,) * 2))
    found = []
    for each, (vectors, _, dense), own, overlap, order in zip(
        sector, parts, factors, overlaps, orders, strict=True
    ):
        if not each.sector.paired and (np.sign(own.imag) != np.sign(factors[middle].imag)).any():
            raise Breakdown("two modes meet")
        scales = overlap[:, order] * mask
        back = np.linalg.inv(scales)
        dense = scales[slow:, slow:] @ dense @ back[slow:, slow:]
        dense = dense if each.sector.paired else dense.real
        found.append(closed_part(each, vectors[:, order] @ back, own, dense))
    return found
