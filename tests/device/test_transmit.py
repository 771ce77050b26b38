from unittest import mock

import ase.io
import numpy as np
import pytest
from ase.build import nanotube
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import InputError
from ensemble.core.blocks import Block, Lead, Scatterer, Wire
from ensemble.core.draws import Batch, Draws
from ensemble.models.pi import PiModel
from ensemble.observables.fano import FANO
from ensemble.structures.lattice import plain
from ensemble.transport.local import density_of_states
from ensemble.transport.reference import pivoted
from ensemble.transport.solver import Problem, solver_at
from tests.estimates.references import chain_transmission
from tests.support import (
    atoms_transmission,
    dense_lead,
    lead_self_energies,
    open_energy,
    random_wire,
    realization,
    whole_matrix,
)


def examined(wire, drawn, energy, trailing):
    """The scattering, and the density of states."""
    draws = Draws(Batch.of(drawn), np.array([[len(drawn.gaps)]]), np.array([[trailing]]))
    solver = solver_at(Problem([wire]), energy, "modes")
    return solver.solve([draws], amplitudes=True), solver.inside(draws, density_of_states)


@given(
    st.integers(0, 999),
    st.integers(1, 5),
    st.lists(st.integers(0, 9), min_size=1, max_size=4),
    st.sampled_from([(1024, 2**28), (3, 500)]),
)
def test_eigenvalues_fano_factor_and_density_match_a_dense_inverse(seed, size, gaps, limits):
    wire = random_wire(seed, size)
    energy, whole = open_energy(wire), realization(np.arange(len(gaps)) % 3, gaps)
    matrix = whole_matrix(wire, whole, energy)
    left, right = lead_self_energies(*dense_lead(wire.lead), energy)
    matrix[:size, :size] -= left
    matrix[-size:, -size:] -= right
    green, gammas = np.linalg.inv(matrix), [1j * (x - x.conj().T) for x in (left, right)]
    corner = green[-size:, :size]
    expected = np.sort(np.linalg.eigvals(gammas[1] @ corner @ gammas[0] @ corner.conj().T).real)[
        ::-1
    ]
    # The small limits split the runs, and drop fronts, as in a device of a million atoms.
    with mock.patch.multiple(pivoted, _LONGEST_RUN=limits[0], _FRONT_BYTES=limits[1]):
        found, density = examined(wire, whole, energy, trailing=1)
    values = np.exp(found.log_eigenvalues[0, 0])
    assert (values <= 1).all() and values.sum() == pytest.approx(
        np.exp(found.log_transmission.item())
    )
    np.testing.assert_allclose(values, expected[: len(values)], atol=1e-7)
    assert FANO.value(found).item() == pytest.approx(
        1 - (expected**2).sum() / expected.sum(), abs=1e-6
    )
    assert (density >= 0).all()
    np.testing.assert_allclose(density, -np.diag(green).imag[size:] / np.pi, rtol=1e-5, atol=1e-7)


def test_blocks_of_one_impurity_give_the_closed_forms():
    blocks = {"h0": [[0.0]], "h1": [[-1.0]], "h": [[0.5]]}
    found = ensemble.transmit(blocks, [1.0, 3.0], density=True)
    assert found.transmission.values == pytest.approx([3 / 3.25, 0])
    assert found.density_of_states[0, 0] == pytest.approx(3**0.5 / 3.25 / np.pi)
    assert list(found.channels) == [1, 0]


@pytest.mark.parametrize("energy", [0.0, 1.0, 1.9999])
def test_long_runs_take_a_few_steps_and_show_an_impuritys_standing_waves(energy):
    hop = Block.coupling(np.array([[-1.0]]), np.zeros((1, 1)))
    ideal, impurity = (Block.onsite(np.array([[value]]), np.eye(1)) for value in (0.0, 0.5))
    wire = Wire(Lead(ideal, hop), (Scatterer((impurity,), (hop, hop)),))
    with mock.patch.object(pivoted, "absorb", wraps=pivoted.absorb) as steps:
        _, density = examined(wire, realization([0], [5000]), energy, trailing=3000)
    k = np.arccos(-energy / 2)
    free = np.exp(1j * k * abs(np.arange(-5000, 3001))) / (2j * np.sin(k))
    green = free[5000] + 0.5 * free**2 / (1 - 0.5 * free[5000])
    np.testing.assert_allclose(density, -green.imag / np.pi, rtol=1e-7, atol=1e-7)
    assert steps.call_count < 50


def test_a_tiny_eigenvalue_keeps_its_digits():
    """Two chains in a mixed basis, with a long barrier in one."""
    turn = np.kron(np.eye(40), [[0.6, 0.8], [-0.8, 0.6]])
    hops = -np.kron(np.eye(40, k=1) + np.eye(40, k=-1), np.eye(2))
    barrier = turn @ (hops + np.diag([0.0, 8.0] * 40)) @ turn.T
    found = ensemble.transmit({"h0": np.zeros((2, 2)), "h1": -np.eye(2), "h": barrier}, [0.3])
    expected = [1, chain_transmission([8.0] * 40, 0.3)]
    np.testing.assert_allclose(found.eigenvalue.values[0], expected, rtol=1e-6)


@pytest.fixture
def cell():
    return nanotube(4, 4, bond=1.42)


def rough_tube(cell, cells=30):
    """With a vacancy, and a stretch that has been shaken as by molecular dynamics."""
    atoms, rng = cell.repeat((1, 1, cells)), np.random.default_rng(4)
    atoms.positions[16 * 12 : 16 * 20] += rng.normal(0, 0.05, (16 * 8, 3))
    del atoms[16 * 5 + 3]
    return atoms


def test_any_format_order_and_place_give_the_sparse_solve(cell, tmp_path):
    atoms, model = rough_tube(cell), {"kind": "pi", "decay": 3.0}
    ordered = plain(atoms)
    ordered.info = {"period": cell.cell[2, 2], "lead_atoms": 16}
    expected = atoms_transmission(ordered, PiModel(decay=3.0), 0.4)
    atoms = atoms[np.random.default_rng(5).permutation(len(atoms))]
    atoms.rotate(11, "z")
    atoms.translate([3, -8, 100.3])
    ase.io.write(tmp_path / "md.xyz", atoms, format="xyz")
    cell.center(vacuum=6, axis=(0, 1))
    cell.write(tmp_path / "POSCAR")
    found = ensemble.transmit(
        tmp_path / "md.xyz", 0.4, model=model, lead=tmp_path / "POSCAR", density=True
    )
    assert float(found.transmission[0]) == pytest.approx(expected, rel=1e-7)
    assert found.sizes["position"] in (30, 31) and (found.density_of_states > 0).all()


def test_an_ideal_tube_has_the_density_of_two_linear_bands(cell):
    found = ensemble.transmit(cell.repeat((1, 1, 6)), [0.0], lead=cell, density=True)
    assert found.eigenvalue.values == pytest.approx(np.ones((1, 2)))
    np.testing.assert_allclose(found.density_of_states[0, 1:-1], 4 / (3**0.5 * np.pi * 2.7))


def test_bad_structures_get_a_clear_message(cell):
    atoms = rough_tube(cell)
    heights = atoms.positions[:, 2]
    stretched, narrow = atoms.copy(), nanotube(3, 3, bond=1.42)
    stretched.positions[:, 2] *= 1.008
    for structure, lead, message in (
        (atoms, None, "--lead"),
        (atoms, narrow, "left end .* does not match the lead"),
        (stretched, cell, "right end .* does not match the lead"),
        (
            atoms[np.arange(len(atoms)) != len(atoms) - 14],
            cell,
            "right end .* does not match the lead",
        ),
        (atoms[(heights < 55) | (heights > 60)], cell, "in two pieces"),
        (atoms + atoms[200:201], cell, "overlapping atoms"),
    ):
        with pytest.raises(InputError, match=message):
            ensemble.transmit(structure, [0.1], lead=lead)


def dftbplus_ribbon(data, name, energies):
    folder = data / "dftbplus-ribbon/agr-nonscc"
    lead = ase.io.read(folder / "ideal/2cell_7.gen")
    atoms = lead.repeat((1, 1, 3)) if name == "ideal" else folder / name / "device_7.gen"
    model = {"parameters": "mio", "cutoff": 5.8}
    return ensemble.transmit(atoms, energies, model=model, lead=lead, fermi_energy=0.0)


@pytest.mark.slow
def test_dftbplus_ribbon_looks_like_its_published_curves(data, skf):
    """Model-read values from the figures of the DFTB+ recipe, whose energies are absolute."""
    energies = [-6.0, -5.5, -5.0, -4.7, -4.2, -4.0, -3.5]
    published = {
        "ideal": [3, 2, 1, 0, 1, 2, 3],
        "vacancy1": [2.35, 1.23, 0.55, 0, 0.98, 1.30, 2.46],
        "vacancy2": [2.92, 1.51, 0.0, 0, 0.62, 1.77, 2.94],
    }
    for name, curve in published.items():
        # A figure fixes an energy to 3 pixels, or 0.015 eV, and T to 0.03.
        found = dftbplus_ribbon(data, name, np.add.outer([-0.015, 0.015], energies).ravel())
        sides = found.transmission.values.reshape(2, -1)
        assert (sides.min(axis=0) - 0.03 < curve).all() and (curve < sides.max(axis=0) + 0.03).all()
