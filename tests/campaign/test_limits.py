"""Input that is too large is refused before it fills the memory."""

import gzip
import os
import resource

import numpy as np
import pytest

import ensemble
from ensemble import Campaign, InputError
from ensemble._util import memory
from ensemble.analysis.averages import Average
from tests.campaigns import command, small, toml


def under_4_gb():
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a" + ".a" * 30_000 + " = 1", "nested more than 12 deep"),
        ("[" + '"a".' * 15_000 + "a]", "nested more than 12 deep"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested more than 12 deep"),
        ("a = " + "{a = " * 5000 + "1" + "}" * 5000, "nested more than 12 deep"),
        ("[[defects]]\n" * 200_000, "more than 100,000 keys"),
        ("#" * 11_000_000, "the most is 10 MB"),
    ],
    ids=["key", "table", "lists", "inline", "many", "large"],
)
def test_a_campaign_file_beyond_the_limits_is_refused(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Campaign.from_file(tmp_path / "c.toml")


def test_dots_and_brackets_in_text_and_comments_are_not_nesting(tmp_path):
    path = toml(tmp_path / "c.toml")
    path.write_text(path.read_text() + "# " + "[a." * 100)
    assert Campaign.from_file(path).model_dump() == small().model_dump()


@pytest.mark.parametrize("name", ["wire.xyz", "wire_hr.dat", "wire.npz", "wire.TSHS"])
def test_a_huge_file_is_refused_unread(name, tmp_path):
    (tmp_path / name).touch()
    os.truncate(tmp_path / name, 10**10)
    with pytest.raises(InputError, match="has 10 GB, and the most is"):
        ensemble.transmit(tmp_path / name, 0.1, **{"period": 2.0} if "hr" in name else {})


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ensemble.structures.files.MOST_BYTES", 20e6)
    (tmp_path / "t.xyz.gz").write_bytes(gzip.compress(b"C 0 0 0\n" * 10**6) * 100)
    with pytest.raises(InputError, match="holds more than 20 MB"):
        ensemble.transmit(tmp_path / "t.xyz.gz", 0.1)


@pytest.mark.slow
def test_the_limits_follow_ulimit(tmp_path):
    (tmp_path / "t.xyz").touch()
    os.truncate(tmp_path / "t.xyz", 400 * 10**6)
    done = command("transmit", tmp_path / "t.xyz", preexec_fn=under_4_gb)
    assert done.returncode == 2 and "More would not fit in" in done.stderr
    done = command(
        "plan", toml(tmp_path / "c.toml", wire={"chirality": [500, 500]}), preexec_fn=under_4_gb
    )
    assert done.returncode == 2 and "A worker would need about" in done.stderr
    done = command("run", toml(tmp_path / "c.toml"), preexec_fn=under_4_gb)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("7:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_jobs_cgroup_counts(own, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"3:cpu:/other\n{own}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("400000000\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(InputError, match=r"A worker would need about .* and has 400 MB"):
        ensemble.plan(small())


def test_verify_without_samples_claims_no_recomputation(run, tmp_path):
    run()
    assert "Nothing is recomputed" in str(ensemble.verify(tmp_path / "store.zarr", samples=0))


@pytest.mark.parametrize(
    ("thermal", "statistics", "message"),
    [
        ("resolved", {"temperatures": "10 mK", "biases": [100]}, "bins of"),
        ("resolved", {"temperatures": [1e-6, 300]}, "bins of"),
        ("grid", {"temperatures": [1e-6, 300]}, "energies, and the most"),
        (
            "grid",
            dict.fromkeys(("biases", "chemical_potentials"), tuple(np.arange(1000) / 1e4)),
            "combinations",
        ),
    ],
)
def test_windows_that_would_fill_the_memory_are_refused(
    thermal, statistics, message, run, tmp_path
):
    campaign = small(sampling={"thermal": thermal, "energies": None}, statistics=statistics)
    for call in (ensemble.plan, run):
        with pytest.raises(InputError, match=message):
            call(campaign)
    assert not (tmp_path / "store.zarr").exists()


def test_a_function_of_too_many_sites_is_refused(run):
    terms = [{"function": lambda positions, rng: rng.normal(size=len(positions))}]
    for call in (ensemble.plan, run):
        with pytest.raises(InputError, match="all sites of a wire at once"):
            call(small(disorder={"cells": 10**11, "terms": terms}))


def test_the_cost_of_many_biases_is_linear(run, monkeypatch):
    data = run(sampling={"realizations": 64, "lengths": 50}, solver={"tile": None}).load()
    calls, add = [], Average.add
    monkeypatch.setattr("ensemble.analysis.reduction._BLOCK_VALUES", 64 * 50 * 8)
    monkeypatch.setattr(Average, "add", lambda *arguments: calls.append(1) or add(*arguments))
    with pytest.warns(ensemble.EnsembleWarning):
        ensemble.reduce(data, biases=np.linspace(0.01, 0.1, 127)).compute()
    assert len(calls) == 128 * data.sizes["energy"]
