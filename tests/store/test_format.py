"""What was stored in format version 1 opens, whole, and can be carried on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble.models.pi import PiModel
from tests.campaigns import small
from tests.support import atoms_transmission

STORED = [-1.5057677982770163, -1.1289432914509083]


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "format-1/stores.tar.gz", tmp_path, filter="data")
    return tmp_path


def test_a_store_opens_verifies_and_exports_the_same_realization(stores):
    data = ensemble.open(stores / "wire.zarr")
    assert (
        data.attrs["format_version"] == 1 and list(data.log_transmission.values[2, :, -1]) == STORED
    )
    assert ensemble.verify(stores / "wire.zarr").passed
    atoms = ensemble.export(stores / "wire.zarr", 2)
    assert np.log(atoms_transmission(atoms, PiModel(), 0.4)) == pytest.approx(STORED[1])
    summary = xr.open_zarr(stores / "wire.zarr", group="summary", consolidated=False)
    summary = summary.drop_vars(["mean_free_path", "mean_free_path_error"])  # not yet Ohm's
    xr.testing.assert_allclose(ensemble.reduce(data)[list(summary)].compute(), summary)


def test_a_sweep_opens(stores):
    data = ensemble.open(stores / "sweep.zarr")
    assert list(data.log_transmission.sel(count=4).values[2, :, -1]) == STORED


def test_a_store_grows_as_a_new_one_would(stores, run, computed):
    campaign = small(
        defects=[{"kind": "divacancy", "orientation": "perpendicular"}],
        disorder={"cells": 60, "count": 4},
        sampling={"realizations": 4, "energies": [0.1, 0.4], "lengths": 3},
    )
    grown = run(campaign, "wire.zarr")
    assert computed == [(3, 4, 0)]
    np.testing.assert_allclose(grown.log_transmission, run(campaign).log_transmission, atol=1e-9)


def test_a_newer_format_is_refused(stores):
    root = json.loads((path := stores / "wire.zarr/zarr.json").read_text())
    path.write_text(json.dumps(root | {"attributes": {"format_version": 99}}))
    with pytest.raises(ensemble.InputError, match="format version 99"):
        ensemble.open(stores / "wire.zarr")
