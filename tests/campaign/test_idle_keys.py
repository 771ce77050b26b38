import warnings

import numpy as np
import pytest

from ensemble import Campaign, EnsembleWarning
from ensemble.spec.idle_keys import warn_of_idle_keys
from tests.campaigns import small
from tests.support import ROOT

DIVACANCY = {"kind": "divacancy"}
IDLE = {
    "fmax": {"defects": [DIVACANCY | {"fmax": 0.5}]},
    "relax_margin": {"defects": [DIVACANCY | {"relax_margin": 9}]},
    "weight": {"defects": [DIVACANCY | {"weight": 3}]},
    "model.parameters": {"model": {"kind": "pi", "parameters": "mio"}},
    "sampling.thermal": {"sampling": {"thermal": "resolved"}},
}


@pytest.mark.parametrize(("key", "tables"), IDLE.items())
def test_a_key_without_effect_gets_a_warning_and_changes_nothing(key, tables, run):
    with pytest.warns(EnsembleWarning, match=f"{key} has no effect"):
        found = run(name="idle.zarr", **tables)
    np.testing.assert_array_equal(found.log_transmission, run().log_transmission)


@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("charge_margin", {"model": {"kind": "dftb", "charge_margin": 9}}),
        ("tolerance", {"solver": {"method": "rgf-fis", "tolerance": 1e-6}}),
        ("min_gap", {"defects": None, "disorder": {"count": None, "min_gap": 4}}),
    ],
)
def test_other_keys_without_effect(key, tables):
    with pytest.warns(EnsembleWarning, match=f"{key} has no effect"):
        warn_of_idle_keys(small(**tables))


def test_no_example_has_one_nor_a_sweep_in_which_some_point_uses_it():
    swept = small(**IDLE["fmax"], sweep={"defects.relax": ["none", "tersoff"]})
    paths = [*ROOT.glob("workflows/**/*.toml"), ROOT / "ensemble/spec/template.toml"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for campaign in (swept, *map(Campaign.from_file, paths)):
            warn_of_idle_keys(campaign)
    assert not [str(each.message) for each in caught if each.category is EnsembleWarning]
