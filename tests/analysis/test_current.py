"""The Landauer current, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants

import ensemble
from ensemble import EnsembleWarning, InputError
from ensemble.analysis.axes import is_empty
from tests.campaigns import small

QUANTUM = 2 * constants.e**2 / constants.h


@pytest.mark.filterwarnings("ignore:.*interpolated")
@pytest.mark.slow
@settings(max_examples=10)
@given(st.sampled_from([0, 20, 300]), st.floats(-0.05, 0.05), st.floats(0.1, 0.4), st.booleans())
def test_the_current_through_a_parabolic_transmission(temperature, potential, bias, is_reversed):
    energies, bias = np.linspace(-0.8, 0.8, 801), -bias if is_reversed else bias
    logs = np.log(np.array([1, 0.25])[:, None, None] * (0.1 + energies[:, None] ** 2))
    axes = {"realization": [0, 1], "energy": energies, "length": [10.0]}
    data = xr.DataArray(logs, axes, name="log_transmission")
    found = ensemble.reduce(
        data, temperatures=temperature, chemical_potentials=potential, biases=bias
    )
    # The window's variance is that of a box, and that of -f'.
    variance = bias**2 / 12 + (np.pi * constants.k / constants.e * temperature) ** 2 / 3
    expected = QUANTUM * bias * (0.1 + potential**2 + variance)
    assert float(found.mean_current.squeeze()) == pytest.approx(0.625 * expected, rel=1e-4)
    assert float(found.typical_current.squeeze()) == pytest.approx(0.5 * expected, rel=1e-4)
    assert float(found.mean_current_error.squeeze()) == pytest.approx(
        0.375 * abs(expected), rel=1e-4
    )


@pytest.mark.slow
def test_biases_choose_their_grid_and_are_reported_and_plotted(run, cli, tmp_path):
    statistics = {"biases": ["-250 mV", 0, 0.3], "chemical_potentials": [0.3, 0.32]}
    tables = {
        "disorder": {"cells": 30, "count": 0},
        "statistics": statistics,
        "solver": {"tile": None},
    }
    data = run(sampling={"energies": None, "realizations": 2}, **tables)
    summary = ensemble.reduce(data).compute()
    current = summary.mean_current.isel(length=-1, chemical_potential=0).squeeze()
    np.testing.assert_allclose(current, 2 * QUANTUM * np.array([-0.25, 0, 0.3]), atol=1e-15)
    assert "typical I (A)" in cli("reduce", tmp_path / "store.zarr")[1]
    for kind, options in (
        ("current", {}),
        ("current", {"along": "length"}),
        ("transmission", {}),
        ("conductance", {"along": "chemical_potential"}),
    ):
        assert not is_empty(summary.ensemble.plot(kind, **options))
    with pytest.warns(EnsembleWarning, match="with 3 V, the energy window is too narrow"):
        assert ensemble.reduce(data, biases=3).mean_current.isnull().all()


def test_biases_take_volts_and_ranges():
    given = {"start": 0, "stop": "200 mV", "count": 3}
    assert small(statistics={"biases": given}).statistics.biases == (0, 0.1, 0.2)
    with pytest.raises(InputError, match="in V"):
        small(statistics={"biases": ["3 K"]})
