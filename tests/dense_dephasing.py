"""A wire with beam splitters as one dense system. It shares no code with the package."""

from decimal import Decimal

import numpy as np
import scipy.linalg as la

from tests.support import dense_lead, lead_self_energies


def open_waves(a0, a1):
    """Their (ψ, A1 ψ_next), with unit flux to the right; and likewise to the left."""
    one, zero = np.eye(len(a0)), np.zeros_like(a0)
    pencil = np.block([[zero, one], [-a1.conj().T, -a0]]), np.block([[one, zero], [zero, a1]])
    factors, vectors = la.eig(*pencil)
    psi, following = np.vsplit(vectors[:, abs(abs(factors) - 1) < 1e-7], 2)
    states = np.vstack([psi, a1 @ following])
    # Waves of different wave numbers carry no flux together, so each direction is a subspace.
    signs = np.diag(_flux(states, states)).real
    parts = [states[:, sign * signs > 0] for sign in (1, -1)]
    return [x @ la.inv(la.sqrtm(s * _flux(x, x))) for x, s in zip(parts, (1, -1), strict=True)]


def _flux(one, other):
    (psi, phi), (other_psi, other_phi) = np.vsplit(one, 2), np.vsplit(other, 2)
    return (psi.conj().T @ other_phi - phi.conj().T @ other_psi) / 1j


def dephased_transmission(matrix, lead, energy, cuts, lengths, dephasing, backscattering):
    """`matrix` is E S - H, with an ideal layer at each end. Each cut is the index of an orbital
    that follows a layer of the lead's size, and has a splitter for so many layers."""
    size, count = lead.size, len(cuts)
    rightward, leftward = open_waves(lead.onsite.at(energy), lead.coupling.at(energy))
    p = rightward.shape[1]
    # One more ideal layer, so that the last cut has something behind it.
    whole = la.block_diag(matrix, lead.onsite.at(energy)).astype(complex)
    whole[-2 * size : -size, -size:] = lead.coupling.at(energy)
    whole[-size:, -2 * size : -size] = lead.coupling.at(energy).conj().T
    x = lengths * backscattering
    kept = np.minimum(np.exp(-x - lengths * dephasing), 1 / (1 + 2 * x))
    # Beside ψ, each splitter has the jumps of its waves as unknowns: right side minus left side.
    n, ports, waves = len(whole), 2 * p * count, np.hstack([rightward, leftward])
    system = la.block_diag(whole, np.zeros((ports, ports)))
    sources = np.zeros((n + ports, ports + 2 * p), complex)
    taken, direct = np.zeros((ports + p, n + ports), complex), np.zeros((ports + p, ports + 2 * p))
    for index, (cut, c) in enumerate(zip(cuts, np.sqrt(kept), strict=True)):
        layer, jump = slice(cut - size, cut), n + 2 * p * index + np.arange(2 * p)
        system[layer, jump] -= waves[size:]
        system[cut:n, jump] += whole[cut:, layer] @ waves[:size]
        state = np.zeros((2 * size, n + ports), complex)
        state[:size, layer], state[size:, cut:n] = np.eye(size), whole[layer, cut:]
        state[size:, jump] = -waves[size:]
        before = np.repeat([1, -1], p)[:, None] * _flux(waves, state)
        after = before + np.eye(n + ports)[jump]
        arriving, leaving = np.vstack([before[:p], after[p:]]), np.vstack([after[:p], before[p:]])
        system[jump], sources[jump, jump - n] = leaving - c * arriving, np.sqrt(1 - c**2)
        taken[jump - n], direct[jump - n, jump - n] = np.sqrt(1 - c**2) * arriving, -c
    ends = slice(size), slice(n - size, n)
    sigmas, roots = lead_self_energies(*dense_lead(lead), energy), []
    for end, sigma in zip(ends, sigmas, strict=True):
        system[end, end] -= sigma
        values, vectors = np.linalg.eigh(1j * (sigma - sigma.conj().T))
        roots.append(vectors[:, -p:] * np.sqrt(values[-p:]))
    sources[ends[0], ports : ports + p], sources[ends[1], ports + p :] = roots
    taken[ports:, ends[1]] = roots[1].conj().T
    amplitudes = taken @ np.linalg.solve(system, sources) + direct
    fluxes = (abs(amplitudes) ** 2).reshape(2 * count + 1, p, -1, p).sum(axis=(1, 3)) / p
    return p * _into_the_right_lead(*map(np.vectorize(Decimal), (fluxes, 1 / (1 + x), kept)))


def _into_the_right_lead(fluxes, through, kept):
    """With 28 digits: a small T is a difference of large fluxes."""
    laplacian = np.diag(fluxes[:-1].sum(axis=1)) - fluxes[:-1, :-2]
    rows = np.column_stack([laplacian, fluxes[:-1, -2]])
    # A splitter's two reservoirs take no current together, and a resistor joins them.
    for i, t, k in zip(range(0, len(rows), 2), through, kept, strict=True):
        rows[i], rows[i + 1] = rows[i] + rows[i + 1], (2 * t - 1 - k) * (rows[i] - rows[i + 1])
        rows[i + 1, [i, i + 1]] += 2 * (1 - k) * (1 - t) * np.array([1, -1])
    for i in range(len(rows)):
        best = i + abs(rows[i:, i]).argmax()
        rows[[i, best]] = rows[[best, i]]
        pivot = rows[i] / rows[i, i]
        rows -= np.outer(rows[:, i], pivot)
        rows[i] = pivot
    return float(fluxes[-1, :-2] @ rows[:, -1] + fluxes[-1, -2])
