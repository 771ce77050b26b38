"""The ξ that `plan` gives, against that of the campaign itself."""

import pytest

import ensemble
from tests.campaigns import small
from tests.support import slow_but

DIVACANCY = {"kind": "divacancy", "relax": "dftb"}
MIXTURES = {
    "divacancies": [DIVACANCY],
    "strong and weak": [{"kind": "vacancy"}, {"kind": "substitution", "onsite": 1, "weight": 5}],
    "mostly symmetric": [
        DIVACANCY | {"orientation": "perpendicular", "weight": 9},
        {"kind": "stone-wales"},
    ],
}


@pytest.mark.parametrize("name", slow_but(MIXTURES, "divacancies"))
def test_plan_gives_the_xi_of_a_mixture(name, run, monkeypatch):
    monkeypatch.setattr("ensemble.planning.pilot._SECONDS", 100)  # so no clock decides
    campaign = small(
        wire={"chirality": [4, 4]},
        defects=MIXTURES[name],
        disorder={"cells": 100_000, "count": 1000},
        sampling={"energies": [-0.2, 0.1, 0.3], "realizations": 40},
        solver=None,
    )
    planned = [each.localization_length for each in ensemble.plan(campaign).points[0].estimates]
    found = ensemble.reduce(run(campaign)).localization_length.values
    # What the manual promises. The pilot has a standard error of 7%.
    assert planned == pytest.approx(found, rel=0.3)


@pytest.mark.parametrize("disorder", [{"cells": 40, "count": 20}, {"cells": 10**11, "count": 1}])
@pytest.mark.slow
def test_plan_takes_the_densest_and_the_emptiest_wire(disorder):
    campaign = small(defects=[{"kind": "substitution", "onsite": 2}], disorder=disorder)
    assert all(x.localization_length > 1 for x in ensemble.plan(campaign).points[0].estimates)
