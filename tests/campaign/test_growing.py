"""A store gains energies, lengths and observables, and keeps what it has."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import InputError, UnfinishedError
from ensemble.analysis.decay import Verdict
from ensemble.experiment.job import Job
from ensemble.store import files
from tests.campaigns import matrices_wire, small
from tests.support import thorough_but

pytestmark = pytest.mark.slow

DILUTE = {"count": None, "probability": 0.04}
ANDERSON = {"count": None, "anderson": 1.5}


@pytest.fixture
def solved(monkeypatch):
    """Every (realization, energy) that is computed."""
    pairs, compute = [], Job.compute

    def counted(job, start, stop, energies):
        pairs.extend((i, job.energies[e]) for i in range(start, stop) for e in energies)
        return compute(job, start, stop, energies)

    monkeypatch.setattr(Job, "compute", counted)
    return pairs


def test_energies_are_added_anywhere_and_only_they_are_computed(run, solved, tmp_path):
    old = run()
    before = old.log_transmission.values
    del solved[:]
    energies = [-0.5, -0.2, 0.0, 0.1, 0.4, 0.7]
    grown = run(sampling={"energies": energies, "realizations": 13})
    new = {(i, e) for i in range(13) for e in energies if i == 12 or e in (-0.5, 0.1, 0.7)}
    assert sorted(solved) == sorted(new)
    fresh = run(name="fresh.zarr", sampling={"energies": energies, "realizations": 13})
    xr.testing.assert_equal(grown, fresh)
    xr.testing.assert_equal(ensemble.reduce(grown), ensemble.reduce(fresh))
    np.testing.assert_array_equal(old.log_transmission, before)  # one that was opened earlier
    plain = xr.open_zarr(tmp_path / "store.zarr", consolidated=False).sortby("energy")
    xr.testing.assert_equal(plain.log_transmission, fresh.log_transmission)
    assert ensemble.verify(tmp_path / "store.zarr").passed


def test_a_campaign_that_lists_fewer_energies_loses_none(run, solved):
    run()
    assert list(run(sampling={"energies": [0.0, 0.2]}).energy) == [-0.2, 0, 0.2, 0.4]
    assert len(solved) == 4 * 12


@pytest.mark.parametrize("disorder", [DILUTE, ANDERSON, DILUTE | ANDERSON])
def test_a_lengthened_wire_is_the_same_wire_and_keeps_its_values(disorder, run, tmp_path):
    def at(cells, lengths=4, name="store.zarr"):
        defects = {} if "probability" in disorder else {"defects": None}
        sampling = {"lengths": lengths, "energies": [0.3]}
        return run(name=name, disorder=disorder | {"cells": cells}, sampling=sampling, **defects)

    old, grown, fresh = at(100).load(), at(250, 5), at(250, 5, "fresh.zarr")
    np.testing.assert_allclose(grown.length / grown.period, [25, 50, 75, 100, 150, 200, 250])
    for name in ("log_transmission", "defect_count"):
        xr.testing.assert_equal(grown[name].sel(length=old.length), old[name])
        np.testing.assert_allclose(grown[name][..., -3:], fresh[name][..., -3:], atol=1e-8)
    assert ensemble.verify(tmp_path / "store.zarr", samples=12).passed


def test_more_lengths_may_be_asked_of_a_wire_with_a_fixed_count(run):
    run()
    grown, fresh = (run(name=n, sampling={"lengths": 10}) for n in ("store.zarr", "fresh.zarr"))
    xr.testing.assert_allclose(grown, fresh, atol=1e-8)


def test_observables_are_added_to_a_finished_store(run, solved):
    old = run().log_transmission.values
    grown = run(sampling={"observables": ["fano", "eigenvalues"]})
    np.testing.assert_array_equal(grown.log_transmission, old)
    fresh = run(name="fresh.zarr", sampling={"observables": ["fano", "eigenvalues"]})
    xr.testing.assert_equal(grown, fresh)
    del solved[:]
    assert "fano_factor" in run() and not solved


def test_an_energy_with_more_channels_widens_their_axis(run, solved, tmp_path):
    def at(*energies, name="store.zarr"):
        return run(name=name, sampling={"energies": energies, "observables": "eigenvalues"})

    assert at(0.4, 9.0).sizes["channel"] == 2
    grown = at(0.4, 2.5, 9.0)
    assert grown.channels.values.tolist() == [2, 6, 0] and len(solved) == 3 * 12
    counts = grown.log_transmission_eigenvalue.notnull().sum("channel")
    assert (counts == grown.channels).all()
    xr.testing.assert_equal(grown, at(0.4, 2.5, 9.0, name="fresh.zarr"))
    (tmp_path / "store.zarr/log_transmission_eigenvalue/c/0/1/0/2").write_bytes(b"")
    xr.testing.assert_equal(at(0.4, 2.5, 9.0), ensemble.open(tmp_path / "fresh.zarr"))


@pytest.mark.parametrize("pace", thorough_but([1, 4, 9], 9))
def test_growth_that_is_cut_short_at_any_write_loses_nothing(pace, client, tmp_path_factory):
    folder, write, allowance = tmp_path_factory.mktemp("cut"), files._replace, [0]
    sampling = {"energies": [-0.2, 0.1, 0.0, 0.4], "observables": ["fano", "eigenvalues"]}
    first = small(disorder=DILUTE, sampling={"realizations": 7})
    second = small(disorder=DILUTE | {"cells": 700}, sampling=sampling)

    def limited(target, content, durable):
        allowance[0] -= "provenance/lease" not in str(target)
        if allowance[0] < 0:
            raise OSError(28, "No space left on device")
        write(target, content, durable)

    for name in ("cut.zarr", "whole.zarr"):
        old = ensemble.run(first, folder / name, client, progress=False).log_transmission.load()
    whole = ensemble.run(second, folder / "whole.zarr", client, progress=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "_replace", limited)
        for step in range(200):
            allowance[0] = pace + step
            try:
                found = ensemble.run(second, folder / "cut.zarr", client, progress=False)
                break
            except UnfinishedError:
                kept = ensemble.open(folder / "cut.zarr").log_transmission.sel(old.coords)
                xr.testing.assert_equal(kept, old)
    assert step > 3
    xr.testing.assert_equal(found, whole)


def test_auto_finds_a_length_for_every_energy_that_has_a_localization_length(run, tmp_path):
    """On a chain, ξ = 24 (4 - E²) / W² sites, away from the band's centre and edges."""

    def at(*energies):
        disorder = {"cells": None, "count": None, "length": "auto", "anderson": 0.5}
        sampling = {"energies": energies, "realizations": 200, "lengths": 20}
        return run(
            **matrices_wire(tmp_path), disorder=disorder, sampling=sampling, solver={"tile": None}
        )

    with pytest.raises(InputError, match="finds no ξ"):
        at(2.5)
    short = float(at(1.9, 2.5).length[-1])
    assert 4 < short / (24 * (4 - 1.9**2) / 0.25) < 9
    assert float(at(1.9, 2.5).length[-1]) == short
    summary = ensemble.reduce(at(0.7, 1.9, 2.5))
    statuses = [Verdict.RELIABLE, Verdict.RELIABLE, Verdict.NO_TRANSMISSION]
    assert list(summary.localization_status.values) == statuses
    # Three standard errors of a wire that is six ξ long, with the weak-disorder formula.
    assert float(summary.localization_length[0]) == pytest.approx(24 * 3.51 / 0.25, rel=0.15)


def test_auto_plans_a_length_for_defects_and_refuses_a_count():
    disorder = {"cells": None, "length": "auto"}
    (point,) = ensemble.plan(small(disorder=disorder | DILUTE)).points
    assert 2 < point.length / max(each.localization_length for each in point.estimates) < 12
    with pytest.raises(InputError, match="fixed `count`"):
        small(disorder=disorder)
