"""The transmission eigenvalues and the Fano factor, from every method."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import ensemble
from ensemble.core.blocks import Block, Lead, Scatterer, Wire
from ensemble.core.draws import Batch, Draws
from ensemble.observables.fano import FANO
from ensemble.transport.closing import log_singular_values
from tests.estimates.references import chain_transmission
from tests.support import (
    METHODS,
    after_every_defect,
    chain,
    dense_lead,
    lead_self_energies,
    open_energy,
    random_wire,
    realization,
    solver_at,
    whole_matrix,
)

BOTH = {"observables": ["fano", "eigenvalues"]}


def dense_eigenvalues(wire, drawn, energy):
    matrix = whole_matrix(wire, drawn, energy).astype(complex)
    left, right = lead_self_energies(*dense_lead(wire.lead), energy)
    n = len(left)
    matrix[:n, :n] -= left
    matrix[-n:, -n:] -= right
    corner, (a, b) = np.linalg.inv(matrix)[-n:, :n], (1j * (x - x.conj().T) for x in (left, right))
    return np.sort(np.linalg.eigvals(b @ corner @ a @ corner.conj().T).real)[::-1]


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 999), st.booleans(), st.lists(st.integers(0, 9), min_size=1, max_size=4))
def test_eigenvalues_agree_with_a_dense_inverse_at_every_length(method, seed, is_complex, gaps):
    wire = random_wire(seed, 5, is_complex)
    energy, placements = open_energy(wire), np.arange(len(gaps)) % 3
    draws = Draws(Batch.of(realization(placements, gaps)), np.arange(len(gaps) + 1)[None])
    found = solver_at(wire, energy, method).solve([draws], amplitudes=True)
    values, fano = np.exp(found.log_eigenvalues[0]), FANO.value(found)[0]
    assert values[0] == pytest.approx(1) and fano[0] == pytest.approx(0, abs=1e-12)
    for n in range(1, len(gaps) + 1):
        expected = dense_eigenvalues(wire, realization(placements[:n], gaps[:n]), energy)
        np.testing.assert_allclose(values[n], expected[: values.shape[1]], atol=1e-7)
        assert fano[n] == pytest.approx(1 - (expected**2).sum() / expected.sum(), abs=1e-6)


def two_chains(shifts, phase):
    """Chains that do not mix, with an impurity of their own each, in a basis that hides it."""
    u = np.array([[0.6, 0.8 * phase], [-0.8, 0.6 * phase]])

    def hidden(values):
        return u @ np.diag(values) @ u.conj().T

    bond = Block.coupling(hidden([-1.0, -1.3 * phase]))
    defect = Scatterer((Block.onsite(hidden(shifts)),), (bond, bond))
    return Wire(Lead(Block.onsite(np.zeros((2, 2))), bond), (defect,), touching={(0, 0, 0): bond})


@pytest.mark.parametrize("method", ["bloch", "rgf-rda", "rgf-fis", "pivoted"])
@pytest.mark.parametrize(("phase", "least_gap"), [(1, 1), (1j, 1), (1, 0)])
@pytest.mark.slow
def test_the_small_eigenvalue_of_a_long_wire_keeps_its_digits(method, phase, least_gap):
    drawn = realization([0] * 300, np.random.default_rng(0).integers(least_gap, 6, 300))
    draws = Draws(Batch.of(drawn), np.arange(1, 301)[None])
    solver = solver_at(two_chains([0.5, 4.0], phase), 0.37, method)
    found = solver.solve([draws], amplitudes=True)
    alone = [
        after_every_defect(solver_at(chain([u / t]), 0.37 / t), drawn)
        for u, t in ((0.5, 1), (4, 1.3))
    ]
    assert alone[1][-1] < alone[0][-1] - 200 and not found.fallback.any()
    np.testing.assert_allclose(
        found.log_eigenvalues[0].T, -np.sort(-np.array(alone), axis=0), atol=1e-5
    )


@example(0, 2, 200)
@given(st.integers(0, 999), st.integers(1, 40), st.sampled_from([0.1, 3, 20, 200]))
def test_singular_values_of_any_range_multiply_to_the_determinant(seed, size, spacing):
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(2, size, size)) + 1j * rng.normal(size=(2, size, size))
    logs = rng.permutation(np.append(0, -spacing * size * rng.random(size - 1)))
    (sizes,) = log_singular_values(left[None], logs[None], right[None], np.array([[size]]))
    expected = np.linalg.slogdet(left)[1] + logs.sum() + np.linalg.slogdet(right)[1]
    assert sizes.sum() == pytest.approx(expected, abs=1e-7) and (np.diff(sizes) <= 0).all()


def test_an_eigenvalue_that_one_defect_may_drown_in_rounding_is_right_or_minus_infinity():
    wire = two_chains([0.5, 1e3], 1)
    (site,) = wire.scatterers
    wall = Wire(wire.lead, (Scatterer(site.slices * 8, site.couplings[:1] * 9, 8),))
    draws = Draws(Batch.of(realization([0, 0], [0, 3])), np.array([[1, 2]]))
    shifts = [1e3 / 1.3] * 8
    expected = [chain_transmission(x, 0.37 / 1.3) for x in (shifts, [*shifts, 0, 0, 0, *shifts])]
    for method in METHODS:
        found = solver_at(wall, 0.37, method).solve([draws], amplitudes=True)
        np.testing.assert_allclose(found.log_eigenvalues[..., 0], found.log_transmission)
        small = found.log_eigenvalues[0, :, 1]
        assert (np.isneginf(small) | (abs(small - np.log(expected)) < 1e-6)).all()


@pytest.mark.parametrize("disorder", [{"count": 120}, {"count": 5, "anderson": 5.0}])
@pytest.mark.slow
def test_methods_agree_on_all_eigenvalues_where_channels_mix(disorder, run):
    sampling = BOTH | {"energies": [2.5], "realizations": 2}
    defects = [{"kind": "substitution", "onsite": 9.0}]
    changes = {"sampling": sampling, "defects": defects, "disorder": {"cells": 400} | disorder}
    fast, plain = (run(name=m, solver={"method": m}, **changes) for m in ("auto", "pivoted"))
    logs = fast.log_transmission_eigenvalue.values
    assert np.isfinite(logs).all() and np.ptp(logs[0, 0, -1]) > 100
    np.testing.assert_allclose(logs, plain.log_transmission_eigenvalue, rtol=1e-6, atol=1e-5)
    without = run(name="plain", **changes | {"sampling": sampling | {"observables": []}})
    np.testing.assert_allclose(fast.log_transmission, without.log_transmission, atol=1e-9)


@pytest.mark.parametrize("anderson", [0, 1.0])
@pytest.mark.slow
def test_a_campaign_stores_what_transmit_gives_for_the_first_part_of_a_wire(
    anderson, run, tmp_path
):
    data = run(sampling=BOTH | {"energies": [0.4, 2.5, 9.0]}, disorder={"anderson": anderson})
    assert data.method.values[0] == (7 if anderson else 0)
    for length in data.length.values[[0, 2, 4]]:
        atoms = ensemble.export(tmp_path / "store.zarr", 7, length=f"{10 * length:.5f} Å")
        alone, stored = (
            ensemble.transmit(atoms, data.energy.values),
            data.sel(realization=7, length=length),
        )
        np.testing.assert_allclose(stored.fano_factor, alone.fano_factor, atol=1e-6)
        values = np.exp(stored.log_transmission_eigenvalue).fillna(0)
        np.testing.assert_allclose(values, alone.eigenvalue, rtol=1e-5, atol=1e-12)


def test_the_summary_has_their_means_and_the_dataset_their_distributions(run, cli, tmp_path):
    data = run(sampling=BOTH)
    summary, values = ensemble.reduce(data), np.exp(data.log_transmission_eigenvalue.values)
    np.testing.assert_allclose(summary.mean_fano_factor, data.fano_factor.mean("realization"))
    error = data.fano_factor.values.std(axis=0, ddof=1) / 12**0.5
    np.testing.assert_allclose(summary.mean_fano_factor_error, error, atol=1e-12)
    np.testing.assert_allclose(summary.mean_transmission_eigenvalue, values.mean(axis=0))
    one = ensemble.reduce(data.sel(energy=0.4).isel(length=2, channel=1))
    assert float(one.mean_transmission_eigenvalue) == pytest.approx(values[:, 2, 2, 1].mean())
    found = data.ensemble.distribution(energy=0.4, variable="transmission_eigenvalue", bins=4)
    np.testing.assert_allclose(found.density, np.histogram(values[:, 2, -1], 4, density=True)[0])
    for kind in ("mean", "distribution"):
        options = ["--kind", kind, "--variable", "fano_factor"]
        assert cli("plot", tmp_path / "store.zarr", *options)[0] == 0
    assert cli("reduce", tmp_path / "store.zarr", "-o", "s.csv")[0] == 0


@pytest.mark.slow
def test_a_diffusive_wire_has_a_fano_factor_of_one_third(run):
    """With the correction from weak localization, of order 1 / T."""
    width = 30
    wire = {"h0": -np.eye(width, k=1) - np.eye(width, k=-1), "h1": -np.eye(width), "period": 10}
    data = run(
        wire=wire | {"kind": "matrices", "chirality": None},
        defects=None,
        disorder={"cells": 120, "count": None, "anderson": 1.2},
        sampling={"observables": "fano", "realizations": 60, "energies": [0.7], "lengths": 1},
        solver={"tile": None},
    )
    summary = ensemble.reduce(data).compute()
    assert 2 < summary.mean_transmission.item() < data.channels.values[0] / 4
    expected = 1 / 3 + 4 / (45 * summary.mean_transmission.item())
    # Three standard errors of 60 wires, and the next order in 1 / T.
    assert summary.mean_fano_factor.item() == pytest.approx(expected, abs=0.02)
