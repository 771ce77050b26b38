import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import xarray as xr

import ensemble
from ensemble import InputError, UnfinishedError
from ensemble.execution.pending import Pending
from ensemble.experiment.job import Job
from ensemble.store import files
from ensemble.store.arrays import ChunkedArray
from ensemble.store.files import Folder
from ensemble.store.lock import locked
from tests.campaigns import SMALL, assert_same_results, chunks, contents, matrices_wire
from tests.support import METHODS

ALL_TILES = [(a, b, e) for a, b in ((0, 5), (5, 10), (10, 12)) for e in (0, 2)]


def test_the_store_reads_with_xarray_alone(run, tmp_path):
    run(statistics={"chemical_potentials": [0.0, 0.4]})
    root, summary = (
        xr.open_zarr(tmp_path / "store.zarr", group=g, consolidated=False)
        for g in (None, "summary")
    )
    assert root.log_transmission.dims == ("realization", "energy", "length")
    assert (root.attrs["format_version"], root.attrs["fermi_energy"]) == (3, 0)
    assert list(root.channels.values) == [2, 2, 2] and (root.defect_count[:, -1] == 12).all()
    np.testing.assert_allclose(root.length, 60 * 0.142 * 3**0.5 * np.arange(1, 6))
    for variable in (*root.variables.values(), *summary.variables.values()):
        assert {"units", "long_name"} <= set(variable.attrs)
    logs = root.log_transmission.values
    np.testing.assert_allclose(summary.mean_transmission, np.exp(logs).mean(axis=0))
    np.testing.assert_allclose(
        summary.mean_log_transmission_error, logs.std(axis=0, ddof=1) / 12**0.5, atol=1e-12
    )
    np.testing.assert_allclose(summary.var_log_transmission, logs.var(axis=0, ddof=1), atol=1e-12)
    np.testing.assert_allclose(summary.typical_conductance[0], np.exp(logs.mean(axis=0))[1:])
    np.testing.assert_allclose(
        summary.running_localization_length,
        -2 * root.length.values / (logs - np.log(2)).mean(axis=0),
    )


@pytest.mark.parametrize("tile", [[1, 1], [7, 3], None])
@pytest.mark.slow
def test_results_do_not_depend_on_the_tile_shape(tile, run, tmp_path):
    run(name="a.zarr"), run(name="b.zarr", solver={"tile": tile})
    assert_same_results(tmp_path / "a.zarr", tmp_path / "b.zarr")


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.slow
def test_every_method_runs_a_campaign_and_agrees_with_the_default(method, run):
    changes = {"sampling": {"realizations": 3, "lengths": "every-defect"}}
    default, other = run(name="a.zarr", **changes), run(solver={"method": method}, **changes)
    np.testing.assert_allclose(
        other.log_transmission, default.log_transmission, rtol=1e-6, atol=1e-6
    )
    names = other.method.attrs["flag_meanings"].split()
    assert names[int(other.method[0])] == method and not default.method.any()
    if method.startswith("rgf"):  # at E = 0 the cell is singular
        assert names[int(other.method[1])] in ("rgf-fis", "pivoted")
    assert list(other.defect_count[0].values) == list(range(1, 13))


def test_auto_falls_back_to_real_space_and_records_it(run, tmp_path):
    np.savez(tmp_path / "wall.npz", h=np.diag([1e3] * 4) - np.eye(4, k=1) - np.eye(4, k=-1))
    changes = matrices_wire(tmp_path) | {
        "defects": [{"kind": "matrices", "file": tmp_path / "wall.npz"}]
    }
    data = run(**changes, disorder={"count": 1}, sampling={"energies": [0.4]})
    assert data.method.attrs["flag_meanings"].split()[int(data.method[0])] == "rgf-rda"
    # The closed form is the leading order in 1 / 1000.
    assert float(data.log_transmission[0, 0, -1]) == pytest.approx(
        np.log(3.84) - 8 * np.log(999.6), abs=1e-3
    )


def test_a_finished_campaign_computes_nothing(run, computed):
    run()
    assert sorted(computed) == ALL_TILES
    data = run(statistics={"chemical_potentials": [0.4]})
    assert len(computed) == 6 and list(ensemble.reduce(data).chemical_potential) == [0.4]


def flip(path, position=20):
    raw = bytearray(path.read_bytes())
    raw[position % len(raw)] ^= 1
    path.write_bytes(raw)


@pytest.mark.parametrize("damage", [flip, Path.unlink, lambda path: path.write_bytes(b"")])
@pytest.mark.slow
def test_a_damaged_chunk_alone_is_computed_again(damage, run, computed, tmp_path):
    run()
    store = tmp_path / "store.zarr"
    shutil.copytree(store, tmp_path / "whole.zarr")
    damage(chunks(store)[-1])
    assert not ensemble.verify(store, samples=0).passed and ensemble.status(store).done == 5
    run()
    assert computed[6:] == [(10, 12, 2)] and ensemble.verify(store).passed
    assert_same_results(store, tmp_path / "whole.zarr")


@pytest.mark.parametrize("damage", [flip, lambda path: path.write_bytes(b"")])
@pytest.mark.slow
def test_every_other_file_can_be_damaged_and_costs_no_realization(damage, run, computed, tmp_path):
    run()
    store = tmp_path / "store.zarr"
    shutil.copytree(store, tmp_path / "whole.zarr")
    for path in set(contents(store)) - {*chunks(store), store / "provenance/spare/zarr.json"}:
        damage(path)
    run()
    assert all(start == stop for start, stop, _ in computed[6:])
    assert_same_results(store, tmp_path / "whole.zarr")


@pytest.mark.parametrize("damage", [flip, lambda path: path.write_bytes(b"")])
def test_reading_any_damaged_chunk_gives_the_remedy(damage, run, tmp_path):
    run()
    store = tmp_path / "store.zarr"
    for name in ("log_transmission", "defect_count", "channels", "energy"):
        path = next(p for p in (store / name / "c").rglob("*") if p.is_file())
        whole = path.read_bytes()
        damage(path)
        with pytest.raises(InputError, match=r"damaged.* its campaign again"):
            ensemble.reduce(ensemble.open(store)).compute()
        path.write_bytes(whole)


@pytest.mark.slow
def test_a_run_cut_short_at_any_write_resumes_to_the_same_result(run, tmp_path, monkeypatch):
    """Creation, growth and the summary, with a full disk after every so many writes."""
    run(name="whole.zarr")
    write, allowance = files._replace, [0]

    def limited(target, content, durable):
        allowance[0] -= "provenance/lease" not in str(target)
        if allowance[0] < 0:
            raise OSError(28, "No space left on device")
        write(target, content, durable)

    monkeypatch.setattr(files, "_replace", limited)
    for realizations in (7, 12):
        for step in range(1, 200):
            allowance[0] = step if realizations == 12 and step < 8 else 3 * step
            try:
                run(sampling={"realizations": realizations})
                break
            except UnfinishedError as error:
                assert "No space left" in str(error)
        assert step > 5
    assert_same_results(tmp_path / "store.zarr", tmp_path / "whole.zarr")


@pytest.mark.slow
def test_growing_keeps_what_is_there_and_lowering_deletes_nothing(run, computed, tmp_path):
    run(sampling={"realizations": 7})
    del computed[:]
    run()
    assert sorted(computed) == [(7, 10, 0), (7, 10, 2), (10, 12, 0), (10, 12, 2)]
    run(name="whole.zarr")
    assert_same_results(tmp_path / "store.zarr", tmp_path / "whole.zarr")
    data = run(sampling={"realizations": 3})
    assert data.sizes["realization"] == 12 and data.log_transmission.notnull().all()
    assert (
        xr.open_zarr(tmp_path / "store.zarr", group="summary", consolidated=False).realizations == 3
    ).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sampling": {"seed": 2}}, "sampling.seed is 2 here and 1 there"),
        ({"disorder": {"cells": 600}}, "fixed count.*another ensemble"),
        ({"wire": {"chirality": [4, 4]}}, "wire.chirality"),
        ({"model": {"hopping": -3}}, "model.hopping"),
        ({"defects": [{"kind": "vacancy"}]}, r"defects\[1\].kind"),
        ({"sweep": {"count": [12]}}, "sweep"),
    ],
)
def test_a_store_of_another_campaign_is_refused_and_untouched(changes, message, run, tmp_path):
    run()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        run(**changes)
    assert contents(tmp_path) == before


def test_input_files_count_by_their_contents_and_are_not_needed_to_resume(run, tmp_path):
    changes = matrices_wire(tmp_path) | {"disorder": {"count": None, "anderson": 1.0}}
    first = run(**changes).log_transmission.values
    matrices_wire(tmp_path, h1=[[-1.1]])
    with pytest.raises(InputError, match=r"wire\.file has other contents"):
        run(**changes)
    (tmp_path / "wire.npz").unlink()
    with pytest.raises(InputError, match=r"other\.npz cannot be read"):
        run(**changes | {"wire": changes["wire"] | {"file": tmp_path / "other.npz"}})
    assert (run(**changes, sampling={"realizations": 14}).log_transmission[:12] == first).all()


def test_a_folder_with_other_data_is_left_alone(run, tmp_path):
    (tmp_path / "store.zarr").mkdir()
    (tmp_path / "store.zarr/thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="holds other data"):
        run()
    assert len(contents(tmp_path)) == 1


def test_a_failing_tile_is_recorded_and_the_others_finish(run, tmp_path, monkeypatch):
    compute, attempts = Job.compute, []

    def faulty(job, start, stop, energies):
        if (start, energies[0]) == (5, 2):
            attempts.append(start)
            raise MemoryError("the node is out of memory")
        return compute(job, start, stop, energies)

    with monkeypatch.context() as patch, pytest.raises(UnfinishedError, match="out of memory"):
        patch.setattr(Job, "compute", faulty)
        run()
    store = tmp_path / "store.zarr"
    status, data = ensemble.status(store), ensemble.open(store)
    assert (status.done, status.tiles, len(attempts)) == (5, 6, 3)
    assert "realizations 5 to 9 at 0.4" in str(status) and "MemoryError" in str(status)
    assert int(data.log_transmission.isnull().sum()) == 5 * 5
    assert list(ensemble.reduce(data).realizations.values) == [12, 12, 7]
    run()
    assert not ensemble.status(store).failures


def test_a_second_run_is_refused_but_a_reader_is_not(run, tmp_path):
    run()
    with locked(Folder(tmp_path / "store.zarr")):
        with pytest.raises(InputError, match=f"in use by another run .process {os.getpid()}"):
            run()
        assert ensemble.status(tmp_path / "store.zarr").running


def test_a_worker_of_another_version_is_refused(run, monkeypatch):
    monkeypatch.setattr("ensemble.execution.tasks.code_version", lambda: "0.0.1+old")
    with pytest.raises(InputError, match=r"has version 0\.0\.1\+old"):
        run()


def test_tasks_use_one_thread_whatever_was_set(run, monkeypatch):
    seen, solve = set(), Job.measured

    def watched(*arguments):
        seen.update(each["num_threads"] for each in threadpoolctl.threadpool_info())
        return solve(*arguments)

    monkeypatch.setattr(Job, "measured", watched)
    with threadpoolctl.threadpool_limits(8):
        run()
    assert seen == {1}


def test_only_a_few_tiles_are_pending(run, monkeypatch):
    sizes, send = [], Pending.send

    def watched(pending, *arguments):
        send(pending, *arguments)
        sizes.append(len(pending))

    monkeypatch.setattr(Pending, "send", watched)
    run(solver={"tile": [1, 1]})
    assert len(sizes) == 36 and max(sizes) <= 3


def test_verify_finds_a_wrong_number_behind_a_right_checksum(run, tmp_path):
    run(solver={"tile": [12, 3]})
    store = tmp_path / "store.zarr"
    assert "Audit passed" in str(ensemble.status(store))
    assert ensemble.verify(store, seed=1).largest_difference < 1e-7
    array = ChunkedArray(Folder(store), "log_transmission", (), (12, 3, 5), (12, 3, 5), "<f8", 0)
    array.folder.write(array.key(()), array.encode(array.read() * 1.001))
    result = ensemble.verify(store, seed=1)
    # The difference is relative to max(1, |ln T|), so it is a little less for a short wire.
    assert not result.passed and result.largest_difference == pytest.approx(1e-3, rel=0.01)


@pytest.mark.slow
def test_target_error_adds_realizations_up_to_the_most(run, tmp_path):
    changes = {"disorder": {"cells": 1000, "count": 60}, "solver": {"tile": [100, 1]}}
    sampling = {"energies": [0.4], "target_error": 0.02}
    summary = ensemble.reduce(data := run(sampling=sampling, **changes))
    assert data.sizes["realization"] > 100
    assert (
        0.012 < (summary.localization_length_error / summary.localization_length).values[0] <= 0.02
    )
    assert run(sampling=sampling, **changes).sizes == data.sizes
    with pytest.warns(ensemble.EnsembleWarning, match="Raise max_realizations"):
        capped = run(name="b.zarr", sampling=sampling | {"max_realizations": 30}, **changes)
    assert capped.sizes["realization"] == 30


@pytest.mark.slow
def test_a_sweep_is_one_dataset_of_its_points_and_can_gain_values(run, computed, tmp_path):
    common = {"disorder": {"cells": None, "length": 60, "count": None}, "solver": {"tile": None}}
    sweep = {
        "chirality": [[3, 3], "(6,0)"],
        "defect": ["vacancy", "divacancy"],
        "probability": [0.05],
    }
    data = run(sweep=sweep, **common)
    assert data.log_transmission.dims == (
        "chirality",
        "defect",
        "probability",
        "realization",
        "energy",
        "length",
    )
    assert list(data.length.values) == [12, 24, 36, 48, 60]
    common["disorder"]["probability"] = 0.05
    alone = run(
        name="one.zarr", wire={"chirality": [6, 0]}, defects=[{"kind": "vacancy"}], **common
    )
    point = {"chirality": "(6,0)", "defect": "vacancy", "probability": 0.05}
    np.testing.assert_array_equal(data.log_transmission.sel(point), alone.log_transmission)
    np.testing.assert_array_equal(
        ensemble.reduce(data).mean_conductance.sel(point), ensemble.reduce(alone).mean_conductance
    )
    del computed[:]
    assert (
        run(sweep=sweep | {"chirality": [[4, 4], [3, 3], [6, 0]]}, **common).sizes["chirality"] == 3
    )
    assert sum(stop - start for start, stop, energy in computed if not energy) == 2 * 12
    assert ensemble.verify(tmp_path / "store.zarr", samples=1).passed
    flip(tmp_path / "store.zarr/summary/localization_length/c/0/0/0/0")
    damaged = ensemble.verify(tmp_path / "store.zarr", samples=0).damaged
    assert damaged == ("summary/localization_length",)


@pytest.mark.slow
def test_tubes_of_equal_cells_and_different_periods_keep_their_own_lengths(run):
    data = run(sweep={"chirality": [[3, 3], [6, 0]]}, disorder={"count": 60})
    np.testing.assert_allclose(data.length.isel(step=-1), [300 * 0.142 * 3**0.5, 300 * 0.426])
    whole, one = ensemble.reduce(data), ensemble.reduce(data.sel(chirality="(6,0)"))
    assert one.length.dims == ("length",) and one.localization_length.notnull().any()
    np.testing.assert_array_equal(
        whole.localization_length.sel(chirality="(6,0)"), one.localization_length
    )


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_on_a_local_cluster(tmp_path):
    script = f"""
import ensemble
print(ensemble.run(ensemble.Campaign(**{SMALL}), "s.zarr", workers=1).sizes)
"""
    (tmp_path / "study.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.stdout.count("'realization': 12") == 1, done.stderr
