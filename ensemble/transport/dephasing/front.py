"""The network of fluxes between the reservoirs, eliminated from the left.

What the eliminated reservoirs pass on goes through a cut. From a reservoir b on its right to
another one, a, it is

    Σ |V_a W_j|² Φ_jk |Z_k Y_b|²

where b sends the waves Y to the left, and a takes V of those to the right. W_j and Z_k are groups
of waves on the cut: those that one reservoir sends, and takes. Their intensities have only n²
components, so where n is small, that many fixed groups stand for all. Elsewhere the oldest groups
are dropped once they no longer matter. Either way the work is linear in the length.

Each pivot is the sum of the fluxes that leave its reservoir, as in Grassmann, Taksar and Heyman's
elimination. So nothing is subtracted, and a tiny T keeps its digits.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled
from ensemble.core.blocks import Array
from ensemble.transport.engines.linalg import complex_product, product
from ensemble.transport.joining import joined, put
from ensemble.transport.ledger import abs2

_NEGLIGIBLE = 1e-11  # of the flux through a cut
_ROUNDING = 1e-7  # of what a reservoir sends: rounding hides a misfit of less than 1e-7 times this


class Front(NamedTuple):
    sent: Array  # W
    taken: Array  # Zᵀ
    bounds: Array  # of the groups among their columns
    fluxes: Array  # Φ. Row 0 is for what the left contact takes, and column 0 for what it sends.


@compiled
def at_contact(channels: int) -> Front:
    waves, fluxes = np.zeros((channels, channels), np.complex128), np.zeros((2, 2))
    for i in range(channels):
        waves[i, i] = 1
    fluxes[0, 1] = fluxes[1, 0] = 1
    return Front(waves, waves, np.arange(2) * channels, fluxes)


@compiled
def _transposed(matrix: Array, first: int, rows: int, start: int, columns: int) -> Array:
    out = np.empty((columns, rows), np.complex128)
    for i in range(rows):
        for j in range(columns):
            out[j, i] = matrix[first + i, start + j]
    return out


@compiled
def _intensities(waves: Array, count: int, p: int, bounds: Array, out: Array, start: int) -> None:
    """Added up for each of `count` reservoirs, whose ports are the first rows, and each group."""
    sums = np.empty(bounds[-1])
    for a in range(count):
        sums.fill(0.0)
        for i in range(a * p, a * p + p):
            row = waves[i]
            for j in range(len(sums)):
                sums[j] += abs2(row[j])
        for group in range(len(bounds) - 1):
            total = 0.0
            for j in range(bounds[group], bounds[group + 1]):
                total += sums[j]
            out[a, start + group] = total


@compiled
def _carried(
    old: Array, bounds: Array, onward: tuple[Array, int, int], new: tuple[Array, int, int], p: int
) -> tuple[Array, Array]:
    """The groups on the next cut, with the cell's own; and what each reservoir gets of the old."""
    (left, columns), zero = old.shape, 0 * p
    rows, n = len(onward[0]) - onward[1], len(new[0]) - new[1]
    reached, ports = np.empty((rows, columns), np.complex128), rows - n
    complex_product((reached, 0, 0), onward, (old, 0, 0), (rows, left, columns), 0.0)
    waves = np.empty((n, columns + ports), np.complex128)
    put(waves, (zero, zero), reached, (ports, zero, n, columns))
    put(waves, (zero, columns), new[0], (new[1], new[2], n, ports))
    shares = np.empty((ports // p, len(bounds) - 1))
    _intensities(reached, ports // p, p, bounds, shares, zero)
    return waves, shares


@compiled
def _weights(waves: Array, images: Array, bounds: Array) -> Array:
    """Σ W† images for each group, behind a 1 for the left contact."""
    out = np.zeros(len(bounds))
    for i in range(len(waves)):
        for group in range(1, len(bounds)):
            for j in range(bounds[group - 1], bounds[group]):
                out[group] += (np.conj(waves[i, j]) * images[i, j]).real
    out[0] = 1
    return out


@compiled
def transmission(front: Front) -> float:
    """Into a contact that takes all waves on the cut."""
    weights, total = _weights(front.sent, front.sent, front.bounds), 0.0
    for j in range(1, len(weights)):
        total += weights[j] * front.fluxes[j, 0]
    return total


@compiled
def through_cell(
    front: Front, cell: Array, reflection: Array, absorption: Array, turned: Array, p: int
) -> tuple[Front, float]:
    """The next front, and how badly flux is conserved.

    `cell` has all that lies to its right folded in. Its last waves are a probe on the next cut: it
    sends to the left, and sees all that goes to the right. `reflection` is that of all to its left,
    and `absorption` is Ω, where the reservoirs and the contact to its right take W† Ω W.
    """
    left, m, old, zero = len(front.sent), 2 * len(turned), len(front.fluxes), 0 * p
    whole, ports, n = joined(reflection, zero, cell, left), m * p, len(absorption)
    sent, arriving = _carried(front.sent, front.bounds, (cell, left, zero), (whole, ports, zero), p)
    backward = _transposed(cell, zero, left, left, ports + n), zero, zero
    own = _transposed(whole, zero, ports, ports, n), zero, zero
    taken, leaving = _carried(front.taken, front.bounds, backward, own, p)
    bounds = np.empty(old + m, np.int64)
    for group in range(old + m):
        bounds[group] = front.bounds[group] if group < old else bounds[group - 1] + p
    images = np.empty_like(sent)
    complex_product((images, 0, 0), (absorption, 0, 0), (sent, 0, 0), (n, n, bounds[-1]), 0.0)
    weights = _weights(sent, images, bounds)

    # What each reservoir gets: from the cell's own, through the old groups, and through its own.
    system, passed = np.zeros((m, 2 * m + old)), np.empty((old, m))
    returning, fluxes = np.empty((old - 1, m)), np.zeros((old + m, old + m))
    for b in range(m):
        for k in range(old - 1):
            returning[k, b] = leaving[b, k]
        system[b, m + old + b] = 1
    _intensities(whole, m, p, np.arange(m + 1) * p, system, zero)
    product((system, 0, m), (arriving, 0, 0), (front.fluxes, 1, 0), (m, old - 1, old), 1.0, 0.0)
    product((system, 0, 0), (system, 0, m + 1), (returning, 0, 0), (m, old - 1, m), 1.0, 1.0)
    product((passed, 0, 0), (front.fluxes, 0, 1), (returning, 0, 0), (old, old - 1, m), 1.0, 0.0)
    escapes = weights[old:].copy()
    for j in range(old):
        for b in range(m):
            escapes[b] += weights[j] * passed[j, b]
    misfit = _misfit(system, escapes, p)
    _turn_around(system, turned)
    _eliminate(system, escapes)
    for i in range(old + m):
        values = front.fluxes[i] if i < old else system[i - old, m:]
        for j in range(len(values)):
            fluxes[i, j] = values[j]
    product((fluxes, 0, 0), (passed, 0, 0), (system, 0, m), (old, m, old + m), 1.0, 1.0)
    following = Front(sent, taken, bounds, fluxes)
    return _folded(following) if n * n < old + m - 1 else _pruned(following), misfit


@compiled
def _misfit(system: Array, escapes: Array, p: int) -> float:
    """Each reservoir sends p, and all of it must arrive somewhere."""
    worst = 0.0
    for b in range(len(system)):
        elsewhere = escapes[b]
        for a in range(len(system)):
            elsewhere += system[a, b] if a != b else 0.0
        misfit = abs(elsewhere + system[b, b] - p) / (elsewhere + _ROUNDING * p)
        worst = worst if misfit <= worst else misfit
    return worst


@compiled
def _turn_around(system: Array, turned: Array) -> None:
    """From what the two reservoirs of each splitter take to what they give back."""
    for index in range(len(turned)):
        one, other, share = system[2 * index], system[2 * index + 1], turned[index]
        for j in range(len(one)):
            a, b = one[j], other[j]
            one[j], other[j] = (1 - share) * a + share * b, (1 - share) * b + share * a


@compiled
def _eliminate(system: Array, escapes: Array) -> None:
    """The columns behind the first square become the reservoirs' occupations."""
    m = len(system)
    for k in range(m):
        pivot, own = escapes[k], system[k, k + 1 :]
        for a in range(k + 1, m):
            pivot += system[a, k]
        inverse = 1 / pivot if pivot > 1e-300 else 0.0  # or nothing leaves it, and nothing enters
        for j in range(len(own)):
            own[j] *= inverse
        for b in range(k + 1, m):
            escapes[b] += escapes[k] * system[k, b]
        for a in range(m):
            factor, row = system[a, k], system[a, k + 1 :]
            for j in range(len(own) if a != k else 0):
                row[j] += factor * own[j]


@compiled
def _coordinates(waves: Array, bounds: Array) -> Array:
    """Of each group's W W†, among those of e_i, of e_i + e_j above the diagonal, and of e_j + i e_i
    below it. The left contact comes first."""
    n = len(waves)
    out = np.zeros((1 + n * n, len(bounds)))
    for i in range(n):
        for j in range(i, n):
            for group in range(1, len(bounds)):
                entry = 0j
                for column in range(bounds[group - 1], bounds[group]):
                    entry += waves[i, column] * np.conj(waves[j, column])
                out[1 + i * n + j, group] += entry.real
                if j > i:
                    out[1 + j * n + i, group] = -entry.imag
                    out[1 + i * n + i, group] -= entry.real - entry.imag
                    out[1 + j * n + j, group] -= entry.real - entry.imag
    out[0, 0] = 1
    return out


@compiled
def _folded(front: Front) -> Front:
    n, old = len(front.sent), len(front.fluxes)
    size, waves = 1 + n * n, np.zeros((n, n * n), np.complex128)
    for i in range(n):
        for j in range(n):
            waves[max(i, j), i * n + j] = 1j if i > j else 1
            waves[min(i, j), i * n + j] = 1
    rows, columns = _coordinates(front.sent, front.bounds), _coordinates(front.taken, front.bounds)
    half, fluxes = np.empty((size, old)), np.empty((size, size))
    product((half, 0, 0), (rows, 0, 0), (front.fluxes, 0, 0), (size, old, old), 1.0, 0.0)
    product((fluxes, 0, 0), (half, 0, 0), (columns.T.copy(), 0, 0), (size, old, size), 1.0, 0.0)
    return Front(waves, waves, np.arange(size), fluxes)


@compiled
def _pruned(front: Front) -> Front:
    """Without the oldest groups, whose share in every flux through the cut is negligible."""
    (sent, taken, bounds, fluxes), size = front, len(front.fluxes)
    outward, inward = _weights(sent, sent, bounds), _weights(taken, taken, bounds)
    of_rows, of_columns = np.zeros(size), np.zeros(size)
    for j in range(size):
        for k in range(size):
            of_rows[j] += abs(fluxes[j, k]) * inward[k] if k else 0.0
            of_columns[k] += abs(fluxes[j, k]) * outward[j] if j else 0.0
    first, matters = 0, False
    while not matters and first + 1 < size:
        first += 1
        for k in range(size):
            matters |= abs(fluxes[first, k]) * outward[first] > _NEGLIGIBLE * of_columns[k]
            matters |= abs(fluxes[k, first]) * inward[first] > _NEGLIGIBLE * of_rows[k]
    if first == 1:
        return front
    kept, start = np.empty((size - first + 1, size - first + 1)), bounds[first - 1]
    for j in range(len(kept)):
        for k in range(len(kept)):
            kept[j, k] = fluxes[j + first - 1 if j else 0, k + first - 1 if k else 0]
    return Front(sent[:, start:].copy(), taken[:, start:].copy(), bounds[first - 1 :] - start, kept)
