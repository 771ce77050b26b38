"""The fast solver keeps its promised accuracy on the paper's tubes."""

import numpy as np
import pytest

from ensemble.experiment.experiment import Experiment
from ensemble.systems.building import build
from tests.campaign.kinds import DFTB, FOUR, RELAXED
from tests.campaigns import small
from tests.support import after_every_defect


@pytest.mark.parametrize(("n", "count"), [(4, 100), pytest.param(10, 25, marks=pytest.mark.slow)])
def test_fast_solver_is_within_its_promise_of_the_forward_iteration(n, count, run, skf):
    changes = {
        "wire": {"chirality": [n, n]},
        "model": DFTB,
        "defects": [RELAXED],
        "disorder": {"cells": 12 * count, "count": count},
        "sampling": {"realizations": 2, "energies": [-0.9, 0.1], "lengths": "every-defect"},
    }
    fast, plain = run(**changes), run(name="b.zarr", **changes, solver={"method": "rgf-fis"})
    assert not fast.method.any() and not fast.fallback.any()
    difference = abs(fast.log_transmission - plain.log_transmission)
    assert (difference <= 1e-6 * np.maximum(1, abs(plain.log_transmission))).all()


def test_fast_solver_keeps_its_promise_where_the_wire_magnifies_errors(skf):
    """At the crossing of the bands, realization 77 magnifies errors ten million times."""
    sampling = {"energies": [0.0], "lengths": "every-defect"}
    campaign = small(
        wire=FOUR,
        model=DFTB,
        defects=[RELAXED],
        disorder={"cells": 1000, "count": 100},
        sampling=sampling,
    )
    job = Experiment.of(campaign, build(campaign)).job
    drawn = job.disorders[0].batch(77, 78)[0]
    fast, plain = (after_every_defect(job.solver(0, m), drawn) for m in ("bloch", "rgf-fis"))
    assert (abs(fast - plain) <= 1e-6 * np.maximum(1, abs(plain))).all()
