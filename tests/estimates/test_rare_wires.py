"""The resampled mean, against the exact one of a chain and against large plain samples."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ensemble
from ensemble import Campaign, EnsembleWarning
from ensemble.disorder.placing import Disorder
from ensemble.disorder.stages import StagedDraws
from ensemble.experiment.estimates import PopulationJob, population_count
from ensemble.experiment.experiment import Experiment
from ensemble.systems.building import build
from tests.campaigns import assert_same_results, chunks
from tests.estimates.references import CHAIN, random_phase_mean

pytestmark = pytest.mark.slow

ENERGY = 0.77


def impurities(shift, depth, **sampling):
    """A chain with ⟨ln T⟩ = -depth, and gaps so long that its phases are random."""
    reflection = shift**2 / (4 - ENERGY**2 + shift**2)
    count = 4 * round(-depth / np.log(1 - reflection) / 4)
    campaign = Campaign(
        wire=CHAIN,
        defects={"kind": "matrices", "h": [[shift]]},
        disorder={"cells": count * 10**5, "count": count},
        sampling={"energies": [ENERGY], "lengths": 1, "rare_wires": True} | sampling,
    )
    return campaign, random_phase_mean(reflection, count).item()


def job_of(campaign):
    return Experiment.of(campaign, build(campaign)).job


def test_the_mean_of_a_very_long_chain_is_the_exact_one(run):
    campaign, exact = impurities(0.6, 100, realizations=45_000, lengths=10)
    end = ensemble.reduce(run(campaign)).isel(length=-1).squeeze()
    # The number of impurities is rounded, and the standard error is 0.1.
    assert float(end.mean_log_transmission) == pytest.approx(-100, abs=1)
    # Three standard errors. The manual states 5% for 20,000 wires.
    assert float(end.mean_transmission) == pytest.approx(exact, rel=0.1)
    assert float(end.plain_mean_transmission) < exact / 100 and not end.mean_transmission_flag
    # ⟨T⟩ falls as exp(-L / 2ξ) / L^1.5, and ⟨ln T⟩ as -2L / ξ.
    assert 3.3 < float(end.arithmetic_decay_length / end.localization_length) < 4


@pytest.mark.thorough
def test_the_mean_of_600_weak_impurities_is_known_to_ten_percent(run):
    campaign = Campaign(
        wire=CHAIN,
        defects={"kind": "matrices", "h": [[0.7]]},
        disorder={"cells": 6 * 10**7, "count": 600},
        sampling={"energies": [0.37], "lengths": 1, "rare_wires": True, "realizations": 20_000},
    )
    end = ensemble.reduce(run(campaign)).squeeze()
    mean, error = float(end.mean_transmission), float(end.mean_transmission_error)
    exact = random_phase_mean(0.49 / (4.49 - 0.37**2), 600).item()
    assert abs(mean - exact) < 3 * error < 0.3 * exact


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_the_95_percent_intervals_cover_the_exact_mean():
    """Each repeat is some of the same 6,000 populations, and stands in the place of an energy."""
    (campaign, exact), count, repeats = impurities(1.0, 30), population_count(2000, 64), 600
    logs = PopulationJob(job_of(campaign), 64).compute(0, 6000, [0]).values["log_transmission"]
    means = np.exp(logs) / exact
    assert means.mean() == pytest.approx(1, abs=3 * stats.sem(means, axis=None))
    logs = np.random.default_rng(0).choice(
        np.log(means / means.mean()).ravel(), (count, repeats, 1)
    )
    axes = ("population", "energy", "length")
    data = xr.Dataset(
        {
            "log_transmission": (("realization", *axes[1:]), logs[:2]),
            "log_population_transmission": (axes, logs),
            "population_effective_wires": (axes, 0 * logs + 64),
        },
        {"energy": np.arange(repeats), "length": [1.0]},
    )
    summary = ensemble.reduce(data).compute()
    covered = abs(summary.mean_transmission - 1) < 1.96 * summary.mean_transmission_error
    assert 0.93 <= covered.mean() <= 0.97


TUBE = {"wire": {"chirality": [3, 3]}, "defects": [{"kind": "divacancy"}, {"kind": "vacancy"}]}
IMPURE = {"wire": CHAIN, "defects": [{"kind": "matrices", "h": [[1.5]]}]}
LADDER = CHAIN | {"h0": [[0, -0.5], [-0.5, 0]], "h1": -np.eye(2)}
CASES = {
    "count": TUBE | {"disorder": {"cells": 60, "count": 12}},
    "probability": TUBE | {"disorder": {"cells": 150, "probability": 0.08}},
    "every-defect": IMPURE | {"disorder": {"cells": 90, "count": 12}, "lengths": "every-defect"},
    "anderson": {"wire": LADDER, "disorder": {"cells": 60, "anderson": 2.5}},
    "vacancies": {
        "wire": LADDER,
        "disorder": {
            "cells": 40,
            "anderson": 1,
            "terms": [{"kind": "vacancies", "fraction": 0.04}],
        },
    },
    "both": IMPURE | {"disorder": {"cells": 30, "count": 6, "anderson": 1.5}},
    "end": {
        "wire": CHAIN,
        "defects": {
            "kind": "matrices",
            "h": np.diag([0, 0, 0.5, 0, 0]) - np.eye(5, k=1) - np.eye(5, k=-1),
        },
        "disorder": {"cells": 12, "probability": 0.15, "anderson": 5},
    },
    "touching": IMPURE | {"disorder": {"cells": 24, "probability": 0.5, "min_gap": 0}},
}


@pytest.mark.parametrize("name", CASES)
def test_the_mean_is_that_of_a_large_plain_sample_at_every_length(name):
    tables = dict(CASES[name])
    job = job_of(
        Campaign(sampling={"energies": [0.4], "lengths": tables.pop("lengths", 3)}, **tables)
    )
    wires = 4000 if name in ("both", "touching", "end") else 20_000
    plain = np.exp(job.compute(0, wires, [0]).values["log_transmission"][:, 0])
    found = np.exp(PopulationJob(job, 256).compute(0, 60, [0]).values["log_transmission"][:, 0])
    errors = np.hypot(stats.sem(plain), stats.sem(found)) + 1e-9
    assert (abs(found.mean(axis=0) - plain.mean(axis=0)) < 3.5 * errors).all()
    assert errors[-1] < 0.05 * plain[:, -1].mean() and np.log(plain[:, -1] + 1e-300).mean() < -3


@given(st.integers(1, 4), st.integers(0, 2), st.integers(1, 3), st.sampled_from([2, 9000]))
def test_a_future_that_is_drawn_in_stages_is_that_of_a_whole_wire(count, min_gap, stage, room):
    spans, weights, size = np.array([1, 3, 1]), np.array([0.2, 0.5, 0.3]), 20_000
    layers = 5 * count + room
    disorder = Disorder(1, layers, spans, weights, np.array([layers]), count, 0.0, min_gap)
    draws, rows, drawn = (
        StagedDraws(disorder, None, np.ones(1, np.uint64), size),
        np.arange(size),
        [],
    )
    gap = np.zeros((size, 1), int)  # that a stage has left before its next defect
    for number in range(0, count, stage):
        draws.select(parents := rows // 2 * 2 if number else rows)
        key, steps = np.array([number + 2], np.uint64), np.array([stage])
        stretch, _ = draws.stretch(key, steps, parents < rows, 1, 9)
        placements, gaps = (x.reshape(size, -1) for x in (stretch.placements, stretch.gaps))
        gaps[:, :1] += gap[parents]
        drawn = [*(tuple(each[parents] for each in pair) for pair in drawn), (placements, gaps)]
        gap = stretch.trailing[stretch.stop_offsets[1:] - 1, None]
    placements, gaps = (np.hstack(each)[1::2] for each in zip(*drawn, strict=True))
    whole = disorder.batch(0, size)
    for ours, theirs in ((placements, whole.placements), (gaps, whole.gaps)):
        for statistic in (lambda x: x[:, -1], lambda x: x.sum(axis=1) ** 2):
            both = statistic(ours), statistic(theirs.reshape(size, count))
            assert abs(both[0].mean() - both[1].mean()) <= 4 * np.hypot(*map(stats.sem, both))


def test_populations_resume_grow_and_leave_the_plain_sample_as_it_is(run, tmp_path):
    sampling = {"realizations": 40, "rare_wires": True, "energies": [0.2, 0.4]}
    plain = run(
        sampling=sampling | {"rare_wires": False, "energies": [0.4]}
    ).log_transmission.values
    data = run(sampling=sampling)
    np.testing.assert_array_equal(data.log_transmission.sel(energy=[0.4]), plain)
    fresh = run(name="fresh.zarr", sampling=sampling, solver={"tile": [7, 1]})
    np.testing.assert_array_equal(
        data.log_population_transmission, fresh.log_population_transmission
    )
    summary = ensemble.reduce(data.sel(energy=0.4))
    expected = np.exp(data.log_population_transmission.sel(energy=0.4)).mean("population")
    np.testing.assert_allclose(summary.mean_transmission, expected)
    np.testing.assert_allclose(summary.mean_conductance.squeeze(), expected)
    assert summary.mean_transmission.method == "resampled populations"
    assert summary.mean_log_transmission.method == "plain sample"

    run(name="again.zarr", sampling=sampling, solver={"tile": [7, 1]})
    chunks(tmp_path / "again.zarr/populations-8")[0].write_bytes(b"torn")
    assert not ensemble.verify(tmp_path / "again.zarr", samples=0).passed
    assert (status := ensemble.status(tmp_path / "again.zarr")).done == status.tiles - 1
    run(name="again.zarr", sampling=sampling, solver={"tile": [7, 1]})
    assert_same_results(tmp_path / "again.zarr", tmp_path / "fresh.zarr")


def test_populations_that_collapse_say_so(run):
    with pytest.warns(EnsembleWarning, match=r"collapsed.*realizations"):
        data = run(impurities(1.0, 100, realizations=50)[0])
    with pytest.warns(EnsembleWarning):
        assert ensemble.reduce(data).mean_transmission_flag.values.all()


def test_a_plain_mean_that_rests_on_few_wires_names_the_key_and_plan_gives_its_cost(
    run, cli, tmp_path
):
    run(impurities(1.0, 30, realizations=100, rare_wires=False)[0])
    assert "sampling.rare_wires = true" in cli("reduce", tmp_path / "store.zarr")[1]
    assert "for sampling.rare_wires" in str(ensemble.plan(impurities(1.0, 30)[0]))
