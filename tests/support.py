"""Plain, slow calculations that share no code with the solvers, and helpers to make wires."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from scipy import sparse
from scipy.sparse.linalg import splu

from ensemble.core.blocks import Block, Lead, Scatterer, Wire
from ensemble.core.draws import Batch, Draws, Realization
from ensemble.core.scattering import METHOD_NAMES
from ensemble.transport import solver
from ensemble.transport.circuit import Centre

METHODS = METHOD_NAMES
ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
INPUTS = ROOT / "tests" / "inputs"
DATA = Path(os.environ.get("ENSEMBLE_TEST_DATA", ROOT.parent / "shared" / "data"))


def needs(available, what):
    """Skip with a reason, except in the project's CI, where everything must run."""
    if not available:
        (pytest.fail if os.environ.get("ENSEMBLE_TEST_ALL") else pytest.skip)(f"needs {what}")


def self_energy(h0, s0, h1, s1, energy):
    """Of the half-wire that h1 leads into, from the decaying eigenvectors at E + i 1e-11."""
    z, n = energy + 1e-11j, len(h0)
    a0, out, back = z * s0 - h0, z * s1 - h1, z * s1.conj().T - h1.conj().T
    one, zero = np.eye(n), np.zeros((n, n))
    pencil = np.block([[zero, one], [-back, -a0]]), np.block([[one, zero], [zero, out]])
    vectors = la.ordqz(*pencil, sort="iuc", output="complex")[-1][:, :n]
    return -out @ vectors[n:] @ np.linalg.inv(vectors[:n])


def lead_self_energies(h0, s0, h1, s1, energy):
    left = self_energy(h0, s0, h1.conj().T, s1.conj().T, energy)
    return left, self_energy(h0, s0, h1, s1, energy)


def caroli(matrix, left, right):
    """T of the sparse matrix E S - H, whose first and last blocks get the self-energies."""
    n, size = len(left), matrix.shape[0]
    corners = [left, sparse.csr_array((size - 2 * n, size - 2 * n)), right]
    green = splu(sparse.csc_array(matrix - sparse.block_diag(corners))).solve(np.eye(size, n) + 0j)
    gamma_left, gamma_right = (1j * (each - each.conj().T) for each in (left, right))
    return np.trace(gamma_right @ green[-n:] @ gamma_left @ green[-n:].conj().T).real


def dense_lead(lead):
    return [m.toarray() for m in (lead.onsite.h, lead.onsite.s, lead.coupling.h, lead.coupling.s)]


def whole_matrix(wire, realization, energy):
    """E S - H of a realization without turned defects, with an ideal layer at each end."""
    lead, kinds = wire.lead, list(realization.placements)
    blocks, couplings, onward = [lead.onsite], [], lead.coupling
    for index, (kind, gap) in enumerate(zip(kinds, realization.gaps, strict=True)):
        for _ in range(gap):
            blocks.append(lead.onsite)
            couplings.append(onward)
            onward = lead.coupling
        defect = wire.scatterers[kind]
        touches = index > 0 and gap == 0
        entry = wire.touching[kinds[index - 1], kind, 0] if touches else defect.couplings[0]
        blocks += defect.slices
        couplings += [entry, *defect.couplings[1:-1]]
        onward = defect.couplings[-1]
    blocks.append(lead.onsite)
    couplings.append(onward)
    grid = [[None] * len(blocks) for _ in blocks]
    for i, block in enumerate(blocks):
        grid[i][i] = energy * block.s - block.h
    for i, block in enumerate(couplings):
        grid[i][i + 1] = energy * block.s - block.h
        grid[i + 1][i] = grid[i][i + 1].conj().T
    return sparse.block_array(grid).toarray()


def dense_transmission(wire, realization, energy):
    matrix = whole_matrix(wire, realization, energy).astype(complex)
    left, right = lead_self_energies(*dense_lead(wire.lead), energy)
    n = len(left)
    matrix[:n, :n] -= left
    matrix[-n:, -n:] -= right
    green = np.linalg.inv(matrix)[-n:, :n]
    gamma_left, gamma_right = (1j * (each - each.conj().T) for each in (left, right))
    return np.trace(gamma_right @ green @ gamma_left @ green.conj().T).real


def atoms_transmission(atoms, model, energy):
    """A sparse solve on exported atoms, with the leads taken from their header."""
    count, period = atoms.info["lead_atoms"], atoms.info["period"]
    sides, right = [], np.reshape(atoms.info.get("right_lead_motion", np.eye(3, 4)), (3, 4))[:, 2]
    for layer, direction in ((atoms[:count], np.array([0, 0, -1])), (atoms[-count:], right)):
        beyond = layer.copy()
        beyond.positions += direction * period
        blocks = dense_lead(Lead(model.onsite(layer), model.coupling(layer, beyond)))
        sides.append(self_energy(*blocks, energy))
    whole = model.onsite(atoms)
    return caroli(energy * whole.s - whole.h, *sides)


def random_wire(seed, size=4, complex_blocks=True, overlap=True, kinds=3):
    """With slices of unequal sizes, and couplings for defects that touch."""
    rng = np.random.default_rng(seed)

    def noise(*shape):
        imaginary = 1j * rng.normal(size=shape) if complex_blocks else 0
        return (rng.normal(size=shape) + imaginary) / np.sqrt(max(shape))

    def onsite(n):
        h, s = noise(n, n), 0.03 * overlap * noise(n, n)
        return Block.onsite((h + h.conj().T) / 2, np.eye(n) + s + s.conj().T)

    def coupling(n, m):
        return Block.coupling(noise(n, m), 0.04 * overlap * noise(n, m))

    lead, defects = Lead(onsite(size), coupling(size, size)), []
    for _ in range(kinds):
        sizes = [size, *rng.integers(max(1, size - 1), size + 3, rng.integers(1, 4)), size]
        links = tuple(map(coupling, sizes[:-1], sizes[1:]))
        defects.append(Scatterer(tuple(map(onsite, sizes[1:-1])), links))
    contacts = {
        (a, b, 0): coupling(defects[a].slices[-1].size, defects[b].slices[0].size)
        for a in range(kinds)
        for b in range(kinds)
    }
    return Wire(lead, tuple(defects), touching=contacts)


def open_energy(wire, fraction=0.4):
    """An energy at which a band certainly passes."""
    h0, s0, h1, s1 = dense_lead(wire.lead)
    h, s = (a + np.exp(1.1j) * b + (np.exp(1.1j) * b).conj().T for a, b in ((h0, h1), (s0, s1)))
    return la.eigvalsh(h, s)[int(fraction * len(h0))]


def chain(shifts=(), overlap=0.0):
    """t = -1, with a kind of defect for each on-site shift."""
    bond = Block.coupling([[-1.0]], [[overlap]])
    defects = tuple(Scatterer((Block.onsite([[float(u)]]),), (bond, bond)) for u in shifts)
    contacts = {(a, b, 0): bond for a in range(len(shifts)) for b in range(len(shifts))}
    return Wire(Lead(Block.onsite([[0.0]]), bond), defects, touching=contacts)


def realization(kinds, gaps):
    return Realization(np.array(kinds, np.int64), np.array(gaps, np.int64))


def solver_at(wire, energy, method="bloch"):
    return solver.solver_at(solver.Problem([wire]), energy, method)


def defect_transmissions(system, energies):
    """(classes, energies), with the energies from the Fermi level."""
    solvers = (solver_at(system.wire, system.fermi_energy + e, "pivoted") for e in energies)
    return np.transpose([s.defect_eigenvalues[0][system.one_of_each_class].sum(1) for s in solvers])


def solved(solver, batch, counts):
    found = solver.solve([Draws(batch, counts)])
    return found.log_transmission, found.fallback


def after_every_defect(solver, realization):
    counts = np.arange(len(realization.placements) + 1)[None]
    return solved(solver, Batch.of(realization), counts)[0][0, 1:]


def slow_but(cases, *quick):
    """Parameters, of which only the `quick` ones run with the README's tests."""
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in cases]


def thorough_but(cases, *usual):
    """Parameters of a slow test, of which only the `usual` ones run in .ci/run."""
    return [x if x in usual else pytest.param(x, marks=pytest.mark.thorough) for x in cases]


def mirrored(wire):
    """As seen from its other end."""

    def backward(block):
        return Block.coupling(block.h.conj().T, block.s.conj().T)

    lead = wire.lead
    scatterers = tuple(
        Scatterer(each.slices[::-1], tuple(map(backward, each.couplings[::-1])), each.layers)
        for each in wire.scatterers
    )
    touching = {(b, a, -n % lead.order): backward(c) for (a, b, n), c in wire.touching.items()}
    return Wire(replace(lead, coupling=backward(lead.coupling)), scatterers, wire.placed, touching)


def junction(centre, couplings, wires):
    return solver.Problem(wires, centre=Centre(centre, couplings))
