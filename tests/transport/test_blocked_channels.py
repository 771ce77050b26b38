"""Missing atoms close to E = 0 in the π band, against a forward iteration with 600 bits."""

import json

import numpy as np
import pytest
import zarr

import ensemble
from tests.campaigns import experiment_of, solved_by
from tests.support import REFERENCE

CASES = json.loads((REFERENCE / "many-digits.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_the_hardest_wires_are_within_the_promise(name):
    case = CASES[name]
    rows = case["realizations"]
    found = solved_by(experiment_of(**case["campaign"]), "auto", max(rows) + 1)
    np.testing.assert_allclose(found.log_transmission[rows, 0], case["log_transmission"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zigzag", "rough"])
def test_transmit_warns_where_rounding_decides(name, run, tmp_path):
    run(ensemble.Campaign(**CASES[name]["campaign"]))
    atoms = ensemble.export(tmp_path / "store.zarr", CASES[name]["realizations"][0])
    with pytest.warns(ensemble.EnsembleWarning, match="rounding changes ln T") as caught:
        ensemble.transmit(atoms, [0.0, 0.001])
    assert [str(each.message)[:8] for each in caught] == ["At 0 eV,"]


@pytest.mark.slow
def test_the_audit_does_not_blame_a_store_for_its_references_rounding(run, tmp_path):
    """The pivoted iteration is off in one of seven such wires, so in some of any 60."""
    run(ensemble.Campaign(**CASES["zigzag"]["campaign"]))
    found = ensemble.verify(store := tmp_path / "store.zarr", samples=60, seed=0)
    assert found.passed and "no other method is stable" in found.report
    logs = zarr.open_array(store / "log_transmission")
    logs[:] = logs[:] - 0.001
    assert "Audit FAILED" in ensemble.verify(store, samples=5, seed=0).report
