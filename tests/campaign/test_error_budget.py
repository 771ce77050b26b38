"""`converge`: its shifts, their errors, and what it keeps."""

import warnings

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import Campaign, InputError
from ensemble.analysis.budget import first_to_change, paired_shift
from tests.campaigns import matrices_wire, small, toml
from tests.support import ROOT

pytestmark = pytest.mark.slow

LONG = {"disorder": {"cells": 1500, "count": 60}, "solver": {"tile": None}}
SAMPLING = {"realizations": 60, "energies": [0.2, 0.4], "lengths": 20}


@pytest.mark.parametrize("correlation", [0, 0.99])
def test_the_error_of_a_shift_covers_the_truth_and_narrows_with_pairing(correlation):
    rng = np.random.default_rng(1)
    shared, own = rng.normal(size=(2, 300, 2000))
    slopes = -1 + 0.3 * shared
    tightened = (-1 + 0.3 * (correlation * shared + np.sqrt(1 - correlation**2) * own)) / 1.2
    shifts, errors = paired_shift(slopes, tightened)
    # Three standard errors of a share among 2,000.
    assert np.mean(abs(shifts[:-1] - 0.2) < 1.96 * errors[:-1]) == pytest.approx(0.95, abs=0.015)
    expected = 1.2 * 0.3 * np.sqrt(2 * (1 - correlation) / 300)
    # The formula is first order in the error, which is 3% of the shift here.
    assert errors[:-1].mean() == pytest.approx(expected, rel=0.02)
    # Three standard errors of a spread from 300 values are 12%.
    assert errors[-1] == pytest.approx(expected / np.sqrt(2000), rel=0.15)


def test_the_budget_is_that_of_separate_runs_is_kept_shown_and_resumed(
    run, client, computed, cli, tmp_path
):
    file = toml(tmp_path / "tube.toml", **LONG, sampling=SAMPLING)
    assert "takes about" in cli("converge", file, "--dry-run")[1]
    assert not (tmp_path / "tube.zarr").exists()
    budget = ensemble.converge(file, client=client, progress=False)
    data, done = budget.data, len(computed)

    ensemble.converge(file, client=client, progress=False)
    assert len(computed) == done
    assert str(budget) in str(ensemble.status(tmp_path / "tube.zarr"))
    status, text = cli("run", file)
    assert status == 0 and str(budget) in text and "statistical only" not in text
    assert ensemble.verify(tmp_path / "tube.zarr", samples=1).passed
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "log_transmission" in xr.open_zarr(tmp_path / "tube.zarr", consolidated=False)
        kept = xr.open_zarr(tmp_path / "tube.zarr", group="convergence", consolidated=False)
    np.testing.assert_array_equal(kept["shift"], data["shift"])

    own = ensemble.reduce(ensemble.open(tmp_path / "tube.zarr")).localization_length
    doubled = run(**LONG | {"disorder": {"cells": 3000, "count": 120}}, sampling=SAMPLING)
    expected = ensemble.reduce(doubled).localization_length / own - 1
    np.testing.assert_allclose(data["shift"].sel(setting="length"), expected, atol=1e-10)
    assert abs(data["shift"].sel(setting="solver tolerance")).max() < 1e-6
    assert "Not measured, charges: only DFTB has them." in str(budget)


def test_a_sweep_has_a_budget_for_each_point_and_needs_no_store(client, tmp_path):
    chain = matrices_wire(tmp_path)
    disorder, sweep = {"cells": 1500, "count": None}, {"anderson": [1.5, 2.0]}
    campaign = small(
        **chain, disorder=disorder, sampling=SAMPLING, solver={"tile": None}, sweep=sweep
    )
    data = ensemble.converge(campaign, client=client, progress=False).data
    assert list(data.point.values) == ["anderson = 1.5", "anderson = 2.0"]
    length = data.sel(setting="length")
    assert (abs(length["shift"]) < 4 * length.shift_error).all()
    # A longer wire continues the shorter one, so the two errors do not add in full.
    assert (length.shift_error < 1.2 * length.statistical_error).all()


def test_a_campaign_without_a_localization_length_is_refused(client):
    with pytest.raises(InputError, match="junction has no ξ"):
        ensemble.converge(ROOT / "workflows/t-junction.toml", client=client, progress=False)
    with pytest.raises(InputError, match=r"no reliable ξ.*longer"):
        ensemble.converge(small(disorder={"count": 1}), client=client, progress=False)


@pytest.mark.thorough  # CI has the same claim for (4,4), in the tutorial's test
def test_the_cutoff_and_the_margin_of_the_papers_settings_are_exposed(client, skf):
    campaign = Campaign(
        wire={"chirality": (5, 5)},
        model={"kind": "dftb"},
        defects={"kind": "divacancy", "relax": "dftb"},
        disorder={"cells": 10000, "count": 100},
        sampling={"realizations": 400, "energies": [-0.1]},
    )
    data = ensemble.converge(campaign, client=client, progress=False).data
    is_exposed = (abs(data["shift"]) > 3 * data.shift_error + 0.005).squeeze()
    assert set(data.setting[is_exposed].values) == {"cutoff", "margin", "charges"}
    assert first_to_change(data.drop_sel(setting="charges")) == "margin"
