"""`verify` and the audit fail when they should, and never compare a method with itself."""

import shutil
from functools import partial

import numpy as np
import pytest
import zarr

import ensemble
from ensemble import Campaign, EnsembleWarning, InputError
from ensemble.averages import bins
from ensemble.experiment.estimates import PopulationJob
from ensemble.transport.engines.transfer.engine import Transfer
from tests.campaign.test_one_answer import chain
from tests.campaigns import contents, experiment_of, small, solved_by
from tests.support import ROOT, slow_but

RESOLVED = {"sampling": {"thermal": "resolved"}, "statistics": {"temperatures": 200}}
RARE = {"sampling": {"rare_wires": True, "realizations": 200}}
OBSERVED = {"sampling": {"observables": ["fano", "eigenvalues"]}}
FORGED = {
    "fano": (OBSERVED, "fano_factor", "fano_factor FAILED"),
    "eigenvalues": (OBSERVED, "log_transmission_eigenvalue", "eigenvalue FAILED"),
    "bins": (RESOLVED, "bins-0.032/log_transmission", "Bins FAILED"),
    "moments": (RESOLVED, "bins-0.032/moments", "Bins FAILED"),
    "populations": (RARE, "populations-8/log_transmission", "Populations FAILED"),
    "effective wires": (RARE, "populations-8/effective_wires", "Populations FAILED"),
}


def names_of(data):
    return {data.method.flag_meanings.split()[code] for code in data.method.values}


@pytest.mark.parametrize("name", slow_but(FORGED, "fano", "eigenvalues"))
def test_a_wrong_value_with_a_right_checksum_is_found(name, run, tmp_path):
    tables, path, verdict = FORGED[name]
    run(chain(**tables))
    assert ensemble.verify(tmp_path / "store.zarr", samples=1, seed=0).passed
    array = zarr.open_array(tmp_path / "store.zarr" / path)
    array[:, :, -1] = array[:, :, -1] - 0.05
    found = ensemble.verify(tmp_path / "store.zarr", samples=1, seed=0)
    assert not found.passed and not found.damaged and verdict in found.report


@pytest.mark.slow
def test_a_run_notices_estimates_that_are_computed_wrongly(run, monkeypatch):
    spectrum, compute = bins.spectrum, PopulationJob.compute

    def too_high(job, *tile):
        outcome = compute(job, *tile)
        outcome.values["log_transmission"] += 0.3
        return outcome

    monkeypatch.setattr("ensemble.execution.runner._AUDIT_FLOOR", 3)
    monkeypatch.setattr(
        bins, "spectrum", lambda *x: (y := spectrum(*x))._replace(log_mean=y[0] + 0.1)
    )
    monkeypatch.setattr(PopulationJob, "compute", too_high)
    with pytest.warns(EnsembleWarning, match="Bins FAILED"):
        run(chain(**RESOLVED))
    with pytest.warns(EnsembleWarning, match="Populations FAILED"):
        run(chain(**RARE), "rare.zarr")


def t_junction(**tables):
    given = dict(Campaign.from_file(ROOT / "workflows/t-junction.toml"))
    sampling = {"realizations": 2, "energies": [0.5], "lengths": 2, "observables": ["fano"]}
    return Campaign(**given | {"sampling": sampling} | tables)


@pytest.mark.slow
def test_a_junction_with_site_disorder_is_checked_by_another_method(run, tmp_path, monkeypatch):
    campaign = t_junction(disorder={"length": 6, "probability": 0.05, "anderson": 0.5})
    assert names_of(run(campaign)) == {"transfer"}
    found = ensemble.verify(tmp_path / "store.zarr", samples=2)
    assert found.passed and "by pivoted" in found.report and 0 < found.largest_difference < 1e-9

    close = Transfer.close
    monkeypatch.setattr(
        Transfer, "close", lambda *x: (y := close(*x))._replace(log_back=y.log_back - 1e-4)
    )
    monkeypatch.setattr("ensemble.execution.runner._AUDIT_FLOOR", 3)
    with pytest.warns(EnsembleWarning, match="Audit FAILED"):
        run(campaign, "wrong.zarr")


TERMS = {
    "none": None,
    "anderson": [{"kind": "anderson", "width": 1}],
    "vacancies": [{"kind": "vacancies", "fraction": 0.01}],
    "gaussian": [{"kind": "gaussian", "density": 0.05, "strength": 0.5, "range": 1.5}],
}


def short(terms, method="auto"):
    return small(
        disorder={"cells": 30, "count": 2, "terms": TERMS[terms]},
        sampling={"realizations": 2, "energies": [0.4], "lengths": 2},
        solver={"method": method},
    )


@pytest.mark.parametrize("method", ["rgf-fis", "pivoted"])
@pytest.mark.parametrize("terms", TERMS)
def test_a_method_that_is_asked_for_runs_and_another_one_audits_it(terms, method, run, tmp_path):
    used = "anderson" if (terms, method) == ("anderson", "rgf-fis") else method
    data = run(short(terms, method))
    assert names_of(data) == {used}
    expected = solved_by(experiment_of(**dict(short(terms))), "auto", 2).log_transmission
    np.testing.assert_allclose(data.log_transmission[:, 0], expected, rtol=0, atol=1e-7)
    found = ensemble.verify(tmp_path / "store.zarr", samples=1)
    assert found.passed and "recomputed by" in found.report and f"by {used}" not in found.report


@pytest.mark.parametrize("method", ["bloch", "rgf-rda"])
def test_a_method_that_cannot_run_is_warned_of(method, run, tmp_path):
    with pytest.warns(EnsembleWarning, match=f'solver.method = "{method}" does not apply'):
        run(short("vacancies", method))
    assert "does not apply" in str(ensemble.status(tmp_path / "store.zarr"))


def test_rgf_rda_is_not_audited_by_itself(run, tmp_path):
    run(short("none", "rgf-rda"))
    assert "recomputed by pivoted" in ensemble.verify(tmp_path / "store.zarr").report


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_any_file_that_is_damaged_or_lost_is_found_and_repaired(run, client, tmp_path):
    sampling = {"thermal": "resolved", "rare_wires": True, "observables": ["fano"]}
    campaign = chain(
        {"cells": 600}, sampling, statistics={"temperatures": 20, "chemical_potentials": 0.3}
    )
    ensemble.converge(campaign, store := tmp_path / "store.zarr", client, progress=False)
    before = contents(store)
    files = [path for path in before if "tightened" not in path.parts]
    files += [
        path for path in before if "tightened" in path.parts and "log_transmission" in path.parts
    ]
    # One of each array's chunks, and some of the metadata.
    chunks = {path.parts[: path.parts.index("c")]: path for path in files if "c" in path.parts}
    documents = [
        store / x / "zarr.json" for x in ("log_conductance", "convergence", "wire/k", "summary")
    ]
    for path in (*chunks.values(), *documents):
        flipped = before[path][:-1] + bytes([before[path][-1] ^ 0x40])
        for harm in (partial(path.write_bytes, flipped), path.unlink):
            harm()
            assert not ensemble.verify(store, samples=0).passed, path
            path.write_bytes(before[path])
    assert ensemble.verify(store, samples=0).passed
    for path in chunks.values():
        path.write_bytes(b"torn")
    shutil.rmtree(store / "convergence/mean_shift")
    run(campaign)
    assert ensemble.verify(store, samples=0).passed
    assert all(path.read_bytes() == before[path] for path in chunks.values())


@pytest.mark.parametrize("name", [b"log_transmission/c/1/0/0", b"channels/c/1"])
@pytest.mark.parametrize("is_everywhere", [False, True])
def test_a_damaged_name_in_a_packed_store_is_an_error(name, is_everywhere, run, tmp_path):
    run()
    path = ensemble.pack(tmp_path / "store.zarr", tmp_path / "store.zip")
    parts = path.read_bytes().rsplit(name, -1 if is_everywhere else 1)
    path.write_bytes(name.replace(b"1", b"7").join(parts))
    for call in (ensemble.open, ensemble.status, ensemble.verify):
        with pytest.raises(InputError, match="is damaged"):
            call(path)


def test_an_audit_with_little_time_still_reaches_a_defect(run, tmp_path, monkeypatch):
    """The first of so many lengths is ideal wire, where any two methods agree to the last bit."""
    sampling = {"realizations": 2, "energies": [0.3], "lengths": 100}
    run(small(disorder={"cells": 1000, "count": 2}, sampling=sampling))
    costs = np.append(0, np.full(99, np.inf))
    monkeypatch.setattr("ensemble.experiment.audit._costs", lambda *_: costs)
    report = ensemble.verify(tmp_path / "store.zarr", samples=1, seed=0).report
    assert "passed" in report and "1 value " not in report and "is 0.0e+00" not in report
