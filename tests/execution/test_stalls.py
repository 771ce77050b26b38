"""A run that makes no progress says why."""

import pytest
from distributed import Client

import ensemble
from ensemble import InputError, UnfinishedError
from ensemble.experiment.job import Job
from tests.campaigns import small


@pytest.mark.slow
def test_workers_that_dask_has_paused_end_the_run_with_the_cause(tmp_path, monkeypatch, capsys):
    for name, seconds in (("_FIRST_LOOK", 0), ("_LOOK_INTERVAL", 0), ("_LONGEST_PAUSE", 2)):
        monkeypatch.setattr(f"ensemble.execution.pending.{name}", seconds)
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "set_as_default": False}
    with (
        Client(n_workers=1, memory_limit="50 MB", **options, **loopback) as client,
        pytest.raises(UnfinishedError, match=r"paused 1 worker for lack of memory.*of 50 MB"),
    ):
        ensemble.run(small(sampling={"realizations": 500}), tmp_path / "s.zarr", client)
    assert "Dask has paused 1 worker" in capsys.readouterr().err


def test_a_run_ends_early_if_no_tile_fits_in_memory(run, monkeypatch):
    attempts = []

    def too_large(*_):
        attempts.append(1)
        raise MemoryError

    monkeypatch.setattr(Job, "compute", too_large)
    with pytest.raises(UnfinishedError, match="One tile after another"):
        run(sampling={"realizations": 500})
    assert len(attempts) < 30  # of 200 tiles


def test_a_profile_with_too_little_memory_for_a_first_compilation_is_refused(tmp_path):
    (tmp_path / "p.toml").write_text('kind = "slurm"\ninterface = "lo"\nmemory = "400 MB"')
    with pytest.raises(InputError, match=r"A worker would need about .* and has 400 MB"):
        ensemble.run(small(), tmp_path / "s.zarr", cluster=tmp_path / "p.toml", progress=False)
