"""SLURM, MPI and S3, all real and all on loopback."""

import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import ensemble
from tests.campaigns import ENSEMBLE, assert_same_results, chunks, command, toml, wait_for
from tests.execution.conftest import free_port
from tests.execution.test_survival import started
from tests.support import ROOT, needs

pytestmark = pytest.mark.slow

MPIRUN = (
    "mpirun --allow-run-as-root --oversubscribe --bind-to none --mca btl self,vader --mca "
    "oob_tcp_if_include lo"
)


def site(tmp_path, **keys):
    usual = {"kind": "slurm", "interface": "lo", "cores": 1, "jobs": 2, "folder": "my jobs é"}
    path = tmp_path / "site.toml"
    path.write_text(
        "\n".join(f"{key} = {json.dumps(value)}" for key, value in (usual | keys).items())
    )
    return path


def test_slurm_replaces_a_cancelled_job_and_gives_the_local_result(slurm, undisturbed, tmp_path):
    (environment, ask), store = slurm, tmp_path / "s.zarr"
    with started(
        "run",
        undisturbed[0],
        "--store",
        store,
        "--cluster",
        site(tmp_path, jobs=1, cores=2),
        env=environment,
    ) as process:
        wait_for(lambda: chunks(store))
        ask("scancel", *ask("squeue", "-h", "-o", "%i").split())
        assert len(chunks(store)) < 40
        text = process.communicate(timeout=200)[0]
    assert process.returncode == 0 and "waiting in the queue" in text and "Traceback" not in text, (
        text
    )
    logs = [path.read_text() for path in tmp_path.glob("my jobs é/*/*.log")]
    assert len(logs) == 2 and all("tls://127.0.0.1" in log for log in logs)
    assert_same_results(store, undisturbed[1])
    wait_for(lambda: not ask("squeue", "-h"), 30)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cancels_jobs_that_wait_and_slurm_says_why_it_rejects_one(
    number, slurm, undisturbed, tmp_path
):
    environment, ask = slurm
    line = ["run", undisturbed[0], "--store", tmp_path / "s.zarr", "--cluster"]
    with started(*line, site(tmp_path, directives=["--hold"]), env=environment) as process:
        wait_for(lambda: ask("squeue", "-h").count("\n") == 2)
        process.send_signal(number)
        assert process.wait(60) == 128 + number and not ask("squeue", "-h")
    done = command(*line, site(tmp_path, queue="nowhere"), env=environment)
    assert done.returncode == 2 and "nvalid partition" in done.stderr


def test_jobs_that_never_connect_end_the_run_with_their_log(slurm, undisturbed, tmp_path):
    profile = site(tmp_path, jobs=3, python="/no/such/python")
    done = command(
        "run", undisturbed[0], "--store", tmp_path / "s.zarr", "--cluster", profile, env=slurm[0]
    )
    assert done.returncode == 3 and "/no/such/python: No such file" in done.stderr


def test_the_memory_that_plan_asks_for_is_enough_for_a_first_compilation(slurm, tmp_path):
    campaign = toml(tmp_path / "c.toml")
    memory = f"{ensemble.plan(campaign).worker_memory / 1e6 + 1:.0f} MB"
    cold = [f"export NUMBA_CACHE_DIR={tmp_path}/empty"]
    profile = site(tmp_path, jobs=1, memory=memory, prologue=cold)
    done = command("run", campaign, "--cluster", profile, env=slurm[0])
    assert done.returncode == 0 and list(tmp_path.glob("empty/**/*.nbi")), done.stderr
    (log,) = (path.read_text() for path in tmp_path.glob("my jobs é/*/*.log"))
    assert "Pausing" not in log and "Restarting" not in log


def test_a_waiting_job_outlasts_a_controller_that_does_not_answer(slurm, undisturbed, tmp_path):
    (environment, ask), store = slurm, tmp_path / "s.zarr"
    pid = int(Path(environment["SLURM_CONF"]).with_name("slurmctld.pid").read_text())
    profile = site(tmp_path, jobs=1, directives=["--hold"])
    line = ["run", undisturbed[0], "--store", store, "--cluster", profile]
    with started(*line, env=environment) as process:
        job = wait_for(lambda: ask("squeue", "-h", "-o", "%i").strip())
        os.kill(pid, signal.SIGSTOP)
        try:
            assert any("cannot be asked" in said for said in process.stdout)
        finally:
            os.kill(pid, signal.SIGCONT)
        ask("scontrol", "release", job)
        text = process.communicate(timeout=200)[0]
    assert process.returncode == 0 and len(list(tmp_path.glob("my jobs é/*/*.log"))) == 1, text
    assert_same_results(store, undisturbed[1])


def need_mpi():
    needs(shutil.which("mpirun") and importlib.util.find_spec("dask_mpi"), "Open MPI and dask-mpi")


def test_mpirun_cancelled_midway_resumes_to_the_local_result(undisturbed, tmp_path):
    need_mpi()
    store = tmp_path / "s.zarr"
    line = [
        *MPIRUN.split(),
        "-np",
        "4",
        *ENSEMBLE,
        "run",
        undisturbed[0],
        "--store",
        store,
        "--mpi",
        "--interface",
        "lo",
    ]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as first:
        try:
            wait_for(lambda: chunks(store))
        finally:
            first.terminate()
    done = subprocess.run(line, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert_same_results(store, undisturbed[1])


def test_the_mpi_job_script_requeues_itself_until_it_is_done(slurm, undisturbed, tmp_path):
    need_mpi()
    (environment, ask), store = slurm, tmp_path / "s.zarr"
    # With one node, Open MPI needs no help from SLURM to start its ranks.
    own = {
        "ENSEMBLE_LAUNCHER": f"{MPIRUN} -np 3",
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    line = [
        "sbatch",
        "--parsable",
        "--ntasks=3",
        ROOT / "cluster/slurm-mpi.sh",
        undisturbed[0],
        "--store",
        store,
        "--interface",
        "lo",
    ]
    job = subprocess.check_output(line, cwd=tmp_path, env=environment | own, text=True).strip()
    wait_for(lambda: chunks(store))
    ask("scancel", "--batch", "--signal=USR1", job)  # as SLURM does shortly before the walltime
    wait_for(lambda: "PD" in ask("squeue", "-h", "-o", "%t"), 60)
    assert len(chunks(store)) < 40
    wait_for(lambda: not ask("squeue", "-h"), 300)
    assert "ExitCode=0:0" in ask("scontrol", "show", "job", job), (
        tmp_path / f"slurm-{job}.out"
    ).read_text()
    assert_same_results(store, undisturbed[1])


def test_a_store_on_s3_grows_mends_and_locks_like_a_local_one(run, client, tmp_path, monkeypatch):
    needs(all(map(importlib.util.find_spec, ("moto", "s3fs"))), "moto and s3fs")
    import fsspec
    from moto.server import ThreadedMotoServer

    from ensemble.store.files import Folder
    from ensemble.store.lock import locked

    port = free_port()
    made_up = {
        "ACCESS_KEY_ID": "made-up",
        "SECRET_ACCESS_KEY": "made-up",
        "EC2_METADATA_DISABLED": "true",
        "DEFAULT_REGION": "us-east-1",
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }
    for name, value in made_up.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    try:
        bucket, url = fsspec.filesystem("s3"), "s3://lab/tube.zarr"
        bucket.mkdir("lab")
        ensemble.run(
            toml(tmp_path / "c.toml", sampling={"realizations": 7}), url, client, progress=False
        )
        bucket.pipe_file("lab/tube.zarr/log_transmission/c/0/0/0", b"")
        assert ensemble.verify(url, samples=1).damaged == ("log_transmission/c/0/0/0",)
        remote = ensemble.run(toml(tmp_path / "c.toml"), url, client, progress=False)
        xr.testing.assert_equal(remote, run())
        assert_same_results(url, tmp_path / "store.zarr")
        with locked(Folder(url)):
            done = command("run", tmp_path / "c.toml", "--store", url)
        assert done.returncode == 2 and "in use by another run" in done.stderr
    finally:
        server.stop()
