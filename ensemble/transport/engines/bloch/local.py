"""Defects that change only a few orbitals, as unrelaxed ones do.

Beside the decay D through its layers, such a defect's K has a low rank, with signs S = ±1:

    K = [[0, Dᵀ], [D, 0]] + [Z; Z'] S [Z; Z']ᵀ

Its step then takes no product of two large matrices. With M = S - Zᵀ R Z and J = D R Z + Z':

    R ← D R Dᵀ + J M⁻¹ Jᵀ        τᵀ ← τᵀ Dᵀ + τᵀ Z M⁻¹ Jᵀ        Q += σ² τᵀ Z M⁻¹ Zᵀ τ

The open channels count among the low rank, so D is 0 for them.
"""

from typing import NamedTuple

import numpy as np

from ensemble._util.compiled import compiled_step
from ensemble.core.blocks import Array, largest
from ensemble.transport.engines.bloch.basis import Basis
from ensemble.transport.engines.bloch.gaps import decay_columns, decay_rows
from ensemble.transport.engines.bloch.scattering import mirror, settle
from ensemble.transport.engines.bloch.state import ECHO, Kept, Work, first_of_r
from ensemble.transport.engines.linalg import clear, divide, product, transpose

_FEWEST_MODES = 48  # With fewer, the passes over R cost as much as its products.
_MODES_FOR_A_RANK = 5
_SPARE = 4  # random columns beyond the highest rank, which show that there is no more


class LocalDefects(NamedTuple):
    """Along the scatterers; or empty, unless all of them are local."""

    columns: Array  # Z
    rows: Array  # Zᵀ and Z'ᵀ, side by side
    signs: Array
    decays: Array  # D, as its diagonal and the entries just above it

    @classmethod
    def none(cls) -> "LocalDefects":
        return cls(np.zeros((0, 0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0, 0)))


def local_defects(basis: Basis, matrices: Array, layers: list[int], error: float) -> LocalDefects:
    """No entry of a K is changed by more than `error`."""
    n, p, partners = len(basis.factors), basis.channels, basis.partners
    if n < _FEWEST_MODES or len(basis.dense) or not layers:
        return LocalDefects.none()
    probes = np.random.default_rng(0).normal(size=(2 * n, n // _MODES_FOR_A_RANK + _SPARE))
    modes, parts, decays = np.arange(n), [], np.zeros((len(layers), 2, n))
    for k, count, decay in zip(matrices, layers, decays, strict=True):
        factors, rest = basis.factors ** (count + 1) * (modes >= p), k.copy()
        decay[:] = factors.real, factors.imag * (partners > 0)
        for block in (rest[n:, :n], rest[:n, n:].T):
            block[modes, modes] -= factors.real
            block[modes, modes + partners] -= factors.imag * abs(partners)
        span, triangle = np.linalg.qr(rest @ probes)
        if abs(triangle[-1, -1]) > 1e3 * error:
            return LocalDefects.none()
        values, vectors = np.linalg.eigh(span.T @ rest @ span)
        order = np.argsort(-abs(values))
        parts.append((rest, values[order], span @ vectors[:, order]))
    rank = max(int((abs(values) > error).sum()) for _, values, _ in parts)
    signs = np.array([np.copysign(1, values[:rank]) for _, values, _ in parts])
    whole = np.array(
        [vectors[:, :rank] * abs(values[:rank]) ** 0.5 for _, values, vectors in parts]
    )
    for (rest, _, _), z, own in zip(parts, whole, signs, strict=True):
        if largest(rest - z * own @ z.T) > error:
            return LocalDefects.none()
    return LocalDefects(whole[:, :n].copy(), whole.mT.copy(), signs, decays)


@compiled_step
def cross_local(
    work: Work, local: LocalDefects, scatterer: int, partners: Array, before: Kept, after: Kept
) -> float:
    """As `cross_defect`."""
    state, x, w, ledger = work.state, work.waves, work.bounce, work.ledger
    z, rows, decay = local.columns[scatterer], local.rows[scatterer], local.decays[scatterer]
    (s, n), (next_slow, next_kept), rank = before, after, len(rows)
    top, ports, p = first_of_r(state), len(ledger.q), work.aside.shape[1]
    j, g = w[rank:], w[2 * rank :]  # Jᵀ and Zᵀ τ, below M

    mirror(state, before)
    product((j, 0, 0), (rows, 0, 0), (state, top, 0), (rank, n, s), 1.0, 0.0)
    product((j, 0, s), (rows, 0, 0), (state, top, s), (rank, s, n - s), 1.0, 0.0)
    product((w, 0, 0), (j, 0, 0), (z, 0, 0), (rank, n, rank), -1.0, 0.0)
    product((x, 0, 0), (state, 0, 0), (z, 0, 0), (top, n, rank), 1.0, 0.0)
    transpose((g, 0, 0), (x, 0, 0), ports, rank)

    clear((j, 0, n), rank, next_kept - n)
    decay_columns(j, rank, decay, p, next_kept)
    clear((j, 0, 0), rank, p)
    for i in range(rank):
        w[i, i] += local.signs[scatterer, i]
        ledger.determinant[0] *= local.signs[scatterer, i]
        target, added = j[i], rows[i, len(z) :]
        for mode in range(next_kept):
            target[mode] += added[mode]
    transpose((x, top, 0), (j, 0, 0), rank, next_slow)
    resonance = divide(x, top + next_slow, w, rank, work.buffers)
    product((ledger.q, 0, 0), (x, 0, 0), (g, 0, 0), (ports, rank, ports), ledger.numbers[ECHO], 1.0)

    clear((state, 0, n), top + min(s, next_slow), next_kept - n)
    clear((state, top + s, s), next_slow - s, next_kept - s)
    clear((state, top + n, 0), next_slow - n, s)
    decay_columns(state, top + next_slow, decay, p, next_kept)
    decay_rows(state, decay, partners, p, after)
    clear((state, 0, 0), top + next_slow, p)
    clear((state, top, 0), p, next_kept)
    product((state, 0, 0), (x, 0, 0), (j, 0, 0), (top + next_slow, rank, next_kept), 1.0, 1.0)
    return resonance + settle(work, after)
