import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants
from scipy.integrate import quad

import ensemble
from ensemble import EnsembleWarning, InputError
from ensemble.analysis import reduction
from ensemble.analysis.decay import Verdict
from tests.campaigns import matrices_wire
from tests.schedulers import assert_reduces_without_the_users_scheduler

KB = constants.k / constants.e


def dataset(logs, energies=(0.0,), length=100.0, channels=1):
    logs = np.asarray(logs, float)
    lengths = length * np.arange(1, logs.shape[2] + 1) / logs.shape[2]
    return xr.Dataset(
        {
            "log_transmission": (("realization", "energy", "length"), logs),
            "channels": ("energy", np.full(len(energies), channels)),
        },
        {"realization": np.arange(len(logs)), "energy": list(energies), "length": lengths},
    )


def random_walks(seed, realizations=400, xi=10.0, lengths=20, energies=1):
    """ln T with the drift -2 / ξ and the variance 4 L / ξ, over 100 nm."""
    step = 100 / lengths / xi
    steps = np.random.default_rng(seed).normal(
        -2 * step, 2 * step**0.5, (realizations, energies, lengths)
    )
    return steps.cumsum(axis=2)


def summary_of(data, **options):
    return ensemble.reduce(data, **options).compute().squeeze()


@given(st.integers(0, 99), st.integers(3, 70), st.floats(0, 0.7))
def test_moments_are_numpys_whatever_is_missing_and_however_it_is_blocked(seed, count, missing):
    logs = random_walks(seed, count, lengths=4)
    logs[2:][np.random.default_rng(seed).random(count - 2) < missing] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduction, "_BLOCK_VALUES", 64)
        found = summary_of(dataset(logs))
    known = logs[~np.isnan(logs[:, 0, 0]), 0]
    values, root = np.exp(known), len(known) ** 0.5
    assert found.realizations == found.thermal_realizations == len(known)
    np.testing.assert_allclose(found.mean_log_transmission, known.mean(axis=0))
    np.testing.assert_allclose(found.var_log_transmission, known.var(axis=0, ddof=1))
    np.testing.assert_allclose(found.mean_transmission, values.mean(axis=0))
    np.testing.assert_allclose(found.mean_conductance_error, values.std(axis=0, ddof=1) / root)
    np.testing.assert_allclose(
        found.effective_realizations, values.sum(0) ** 2 / (values**2).sum(0)
    )
    np.testing.assert_allclose(found.resistance, 12906.40373 / values.mean(axis=0))


def test_errors_match_the_scatter_of_independent_ensembles():
    logs = random_walks(1, 300, xi=40, energies=300)
    found = summary_of(dataset(logs, np.arange(300.0))).isel(length=5)
    for name in ("localization_length", "running_localization_length", "var_log_transmission"):
        # Three standard errors of a spread from 300 ensembles are 12%.
        assert float(found[f"{name}_error"].mean()) == pytest.approx(
            float(found[name].std()), rel=0.15
        )
    # The mean of 1 / slope is biased upwards by the square of its relative error.
    assert float(found.localization_length.mean()) == pytest.approx(40, rel=0.02)


def test_the_arithmetic_mean_decays_on_its_own_length():
    lengths = np.arange(1, 21) * 5.0
    noise = np.random.default_rng(2).normal(0, 0.1, (200, 1, 20, 400)).cumsum(axis=2)
    logs = (noise - 0.2 * lengths[:, None]).transpose(3, 0, 1, 2)[:, :, 0]
    found = summary_of(dataset(logs, np.arange(200.0)))
    decay = found.arithmetic_decay_length
    assert float(decay.mean()) == pytest.approx(2 / (0.2 - 0.01 / 5 / 2), rel=1e-3)
    # Three standard errors of a spread from 200 ensembles are 15%.
    assert float(found.arithmetic_decay_length_error.mean()) == pytest.approx(
        float(decay.std()), rel=0.2
    )


def test_the_fit_leaves_out_the_bend_and_can_be_set():
    logs = random_walks(3, 2000, lengths=50) + 3 * np.exp(-np.arange(1, 51) / 3)
    found = summary_of(dataset(logs))
    assert found.fit_start > 15 and found.fit_stop == 100
    assert abs(found.localization_length - 10) < 3 * found.localization_length_error
    chosen = summary_of(dataset(logs), fit_range=(2, 40))
    slope = np.polyfit(np.arange(2, 41, 2), logs[:, 0, :20].mean(axis=0), 1)[0]
    assert (chosen.fit_start, chosen.fit_stop) == (2, 40)
    assert chosen.localization_length == pytest.approx(-2 / slope)
    with pytest.raises(InputError, match="holds 0 of the lengths"):
        ensemble.reduce(dataset(logs), fit_range=(200, 300))


@pytest.mark.parametrize(
    ("logs", "verdict"),
    [
        (random_walks(4, xi=300), Verdict.WIRE_TOO_SHORT),
        (np.zeros((5, 1, 4)), Verdict.WIRE_TOO_SHORT),
        (np.full((5, 1, 4), -np.inf), Verdict.NO_TRANSMISSION),
        (random_walks(4, 1), Verdict.TOO_FEW_REALIZATIONS),
        (np.full((5, 1, 4), np.nan), Verdict.TOO_FEW_REALIZATIONS),
    ],
)
def test_no_confident_number_where_none_can_be_had(logs, verdict):
    found = summary_of(dataset(logs))
    assert found.localization_status == verdict and np.isnan(found.localization_length)


def test_a_mean_that_rests_on_a_few_realizations_is_flagged():
    flags = summary_of(dataset(random_walks(5, lengths=100))).mean_transmission_flag
    assert (flags[0], flags[-1]) == (0, 1)


def known_spectrum(energy):
    return 1 / (1 + ((energy - 0.03) / 0.1) ** 2)


@pytest.mark.parametrize("shift", [0, -3000])
@pytest.mark.parametrize(
    ("energies", "tolerance"),
    [
        (np.linspace(-0.7, 0.7, 141), 1e-8),
        (0.7 * np.sinh(np.linspace(-2, 2, 900))[::-1] / np.sinh(2), 1e-4),
    ],
)
def test_thermal_average_and_seebeck_match_quadrature_even_where_t_underflows(
    energies, tolerance, shift
):
    logs = np.log(known_spectrum(energies))[None, :, None] + np.full((2, 1, 1), shift)
    found, kt = (
        summary_of(dataset(logs, energies), temperatures=300, chemical_potentials=0.01),
        KB * 300,
    )

    def moment(n):
        return quad(
            lambda x: known_spectrum(0.01 + kt * x) * x**n / np.cosh(x / 2) ** 2 / 4,
            -40,
            40,
            epsabs=1e-12,
        )[0]

    assert found.mean_log_conductance - shift == pytest.approx(np.log(moment(0)), abs=tolerance)
    assert found.seebeck_coefficient == pytest.approx(
        -1e6 * KB * moment(1) / moment(0), rel=10 * tolerance
    )


def test_thermal_average_tends_to_the_transmission_as_the_temperature_falls():
    energies = np.linspace(-0.3, 0.3, 61)
    data = dataset(np.log(known_spectrum(energies))[None, :, None], energies)
    with pytest.warns(EnsembleWarning, match=r"too coarse: its step is 0\.01 eV and kT is"):
        found = summary_of(data, temperatures=[30, 3, 0.03, 0], chemical_potentials=0.1)
    errors = abs(found.mean_conductance.values - known_spectrum(0.1))
    assert (np.diff(errors) < 0).all() and errors[2] < 1e-6 and errors[3] < 1e-15


def test_a_narrow_window_and_missed_resonances_are_warned_of_with_numbers():
    data = dataset(random_walks(6, energies=41), np.linspace(-0.05, 0.05, 41))
    with pytest.warns(EnsembleWarning) as caught:
        found = summary_of(data, temperatures=[300, 3000])
    messages = " ".join(str(each.message) for each in caught)
    assert "holds 75% of the thermal weight" in messages and "with every second energy" in messages
    assert (
        np.isnan(found.mean_conductance[1]).all() and np.isfinite(found.mean_conductance[0]).all()
    )


def test_reduction_is_lazy_reads_once_and_takes_any_selection(monkeypatch):
    data = dataset(random_walks(7, energies=3), [0.0, 0.1, 0.2]).chunk(realization=100)
    reads, slices = [], reduction._energy_slices
    monkeypatch.setattr(reduction, "_energy_slices", lambda *a: reads.append(1) or slices(*a))
    lazy = data.ensemble.reduce()
    assert not reads
    whole = lazy.mean_log_transmission.values
    assert lazy.localization_length.notnull().all() and len(reads) == 1
    one = ensemble.reduce(data.sel(energy=0.1).isel(length=[7, 3]))
    np.testing.assert_allclose(one.mean_log_transmission, whole[1, [3, 7]])
    assert (
        ensemble.reduce(data.isel(length=-1, realization=slice(0, None, 4))).realizations[0] == 100
    )
    assert ensemble.reduce(data.log_transmission.isel(realization=3)).realizations[0] == 1


def test_a_dask_client_computes_a_lazy_summary(client):
    data = dataset(random_walks(8)).chunk(realization=100)
    with client.as_current():
        found = ensemble.reduce(data).compute(scheduler=client)
    np.testing.assert_allclose(
        found.mean_log_transmission, data.log_transmission.mean("realization")
    )


def test_the_pass_asks_the_users_scheduler_for_nothing():
    data = dataset(random_walks(8, energies=3), [0.0, 0.1, 0.2])
    assert_reduces_without_the_users_scheduler(data)
    lazy = data.chunk()
    ensemble.reduce(lazy)
    assert lazy.channels.chunks  # the user's dataset stays as it was


def test_a_dataset_that_is_persisted_on_a_cluster_is_refused(client):
    data = client.persist(dataset(random_walks(8)).chunk(realization=100))
    for reduce in (ensemble.reduce, lambda part: part.ensemble.wires()):
        with pytest.raises(InputError, match=r"persisted on a Dask cluster.*\.load\(\)"):
            reduce(data.isel(length=slice(3, None)))
    assert summary_of(data.load(scheduler=client)).realizations == 400


def test_the_distribution_is_a_normalized_histogram():
    found = dataset(random_walks(9, 4000)).ensemble.distribution(length=49, bins=30)
    x = found.log_transmission
    assert float(found.length) == 50 and float(
        found.density.sum() * (x[1] - x[0])
    ) == pytest.approx(1)
    # Three standard errors of the highest bin.
    np.testing.assert_allclose(
        found.density, np.exp(-((x + 10) ** 2) / 40) / np.sqrt(40 * np.pi), atol=0.015
    )


def anderson_chain(run, tmp_path, width, cells, **sampling):
    disorder = {"cells": cells, "count": None, "anderson": width}
    return run(
        **matrices_wire(tmp_path),
        disorder=disorder,
        sampling={"lengths": 20} | sampling,
        solver={"tile": None},
    )


def test_anderson_chain_gives_the_known_localization_lengths_and_variance(run, tmp_path):
    data = anderson_chain(run, tmp_path, 0.2, 60_000, realizations=500, energies=[0.0, 0.7, 1.3])
    found = summary_of(data).isel(length=-1)
    expected = np.array([105.0, 24 * (4 - 0.7**2), 24 * (4 - 1.3**2)]) / 0.2**2
    assert (abs(found.localization_length - expected) < 3 * found.localization_length_error).all()
    assert (found.localization_length_error < 0.012 * expected).all()
    assert (
        abs(found.var_log_transmission + 2 * found.mean_log_transmission)
        < 3 * found.var_log_transmission_error
    )[1:].all()


def tube_summary(run, name, cells, realizations):
    disorder = {"cells": cells, "count": None, "anderson": 1.35}
    sampling = {"realizations": realizations, "energies": [0.1], "lengths": 40}
    data = run(name=name, defects=None, disorder=disorder, sampling=sampling, solver={"tile": None})
    return summary_of(data), 18 * 3 * 4 * 0.142 * 3**0.5  # 18 n t² / W² cells, in nm


@pytest.mark.slow
def test_armchair_tube_has_the_known_mean_free_path(run):
    found, path = tube_summary(run, "short.zarr", 80, 1000)
    assert abs(found.mean_free_path - path) < 3 * found.mean_free_path_error < 0.12 * path


@pytest.mark.slow
@pytest.mark.thorough
def test_armchair_tube_localizes_within_about_three_mean_free_paths(run):
    found, path = tube_summary(run, "long.zarr", 5000, 200)
    # DMPK is approximate for two channels, and 200 wires give 3%.
    assert found.localization_length / path == pytest.approx(3, rel=0.15)


@pytest.mark.slow
@pytest.mark.thorough
def test_the_95_percent_interval_covers_the_value_of_a_large_campaign(run, tmp_path):
    """Realizations are independent, so 200 disjoint sets of them are 200 campaigns."""
    data = anderson_chain(run, tmp_path, 1.0, 600, realizations=110_000, energies=[0.5]).load()
    truth = float(summary_of(data.isel(realization=slice(10_000, None))).localization_length)
    small = [summary_of(data.isel(realization=slice(i, i + 50))) for i in range(0, 10_000, 50)]
    covered = [
        abs(s.localization_length - truth) < 1.96 * s.localization_length_error for s in small
    ]
    print(f"coverage {np.mean(covered):.1%}")
    assert 0.90 <= np.mean(covered) <= 0.99
