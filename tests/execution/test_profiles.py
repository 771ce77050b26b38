import os
import re
import subprocess

import psutil
import pytest
from distributed import Client

import ensemble
from ensemble import InputError
from ensemble.execution.pool import LocalPool
from ensemble.execution.profile import Profile
from tests.campaigns import command, small, toml
from tests.support import ROOT


def profile(tmp_path, kind, extra=""):
    path = tmp_path / "site.toml"
    path.write_text((ROOT / "cluster" / f"{kind}.toml").read_text() + extra)
    return path


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        (
            "slurm",
            [
                "#SBATCH -t 01:00:00",
                "#SBATCH --cpus-per-task=2",
                "#SBATCH -p 'a b;c'",
                "#SBATCH -A p1",
            ],
        ),
        (
            "pbs",
            [
                "#PBS -l walltime=01:00:00",
                "#PBS -l select=1:ncpus=2",
                "#PBS -q 'a b;c'",
                "#PBS -A p1",
            ],
        ),
        ("torque", ["#PBS -l nodes=1:ppn=2,mem=", "#PBS -q 'a b;c'", "#PBS -A p1"]),
        ("lsf", ["#BSUB -W 01:00\n", "#BSUB -n 2", "#BSUB -q 'a b;c'", "#BSUB -P p1"]),
        (
            "sge",
            ["#$ -S /bin/bash", "#$ -l h_rt=01:00:00", "#$ -pe smp 2", "#$ -q 'a b;c'", "#$ -P p1"],
        ),
        (
            "htcondor",
            ["MY.DaskWorkerCores = 2", "allowed_execute_duration = 3600", "accounting_group = p1"],
        ),
    ],
)
def test_shipped_profiles_give_job_scripts_with_tls_and_a_lifetime(kind, lines, tmp_path):
    script = Profile.from_file(profile(tmp_path, kind, 'queue = "a b;c"\naccount = "p1"')).script()
    for expected in (
        *lines,
        "tls://",
        "--tls-key",
        "--lifetime 3300s",
        "--nthreads 1",
        "--nworkers 2",
    ):
        assert expected in script
    assert ("select=" in script) == (kind == "pbs")


def test_values_stay_text_when_the_script_runs(tmp_path):
    awkward = tmp_path / "é $(touch x); 'a'"
    (awkward / "RUN").mkdir(parents=True)
    (awkward / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (awkward / "python").chmod(0o755)
    extra = f'python = "{awkward}/python"\nfolder = "{awkward}"\nworker_interface = "`touch x`"'
    script = Profile.from_file(profile(tmp_path, "slurm", extra)).script()
    subprocess.run(["bash", "-c", script], cwd=tmp_path, check=True)
    arguments = (awkward / "RUN/ensemble-0.log").read_text().splitlines()
    assert {"`touch x`", f"--tls-key={awkward}/RUN/key.pem"} <= set(arguments)
    assert not (tmp_path / "x").exists()


def test_a_profile_saved_on_windows_means_the_same(tmp_path):
    clean = Profile.from_file(path := profile(tmp_path, "slurm"))
    text = path.read_text().upper().replace('"01:00:00"', "01:00:00").replace("\n", "\r\n")
    path.write_bytes(text.encode("utf-16"))
    assert Profile.from_file(path) == clean


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('walltime = "30:00"', "hours:minutes:seconds"),
        ("memory = 4", "string"),
        ('memory = "4000"', "unit"),
        ('queue = "a\\nrm x"', "control"),
    ],
)
def test_an_ambiguous_value_is_refused(line, message, tmp_path):
    (tmp_path / "p.toml").write_text(f'kind = "slurm"\n{line}')
    with pytest.raises(InputError, match=message):
        Profile.from_file(tmp_path / "p.toml")


@pytest.mark.slow
def test_a_dry_run_prints_the_script_and_a_rejection_ends_with_the_queues_words(tmp_path):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'Invalid account or partition' >&2\nexit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}}
    line = [
        "run",
        toml(tmp_path / "c.toml"),
        "--cluster",
        profile(tmp_path, "slurm", 'interface = "lo"'),
    ]
    dry = command(*line, "--dry-run", **options)
    assert dry.stdout.startswith("#!") and not (tmp_path / "c.zarr").exists()
    done = command(*line, **options)
    assert done.returncode == 2 and done.stderr.strip().endswith("Invalid account or partition")
    assert "Traceback" not in done.stderr and not list(tmp_path.rglob("key.pem"))


def test_grid_engines_limit_on_virtual_memory_can_be_set_by_hand():
    script = Profile(kind="sge", directives=["-l h_vmem=9G"]).script()
    assert script.count("h_vmem") == 1


@pytest.mark.slow
def test_a_job_maps_less_than_grid_engine_allows(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=0, **options) as client:
        own = Profile(kind="sge", tls=False, memory="700 MB", worker_interface="lo")
        script = own.job("job", client.scheduler.address, tmp_path).job_script()
        job = psutil.Popen(["bash", "-c", script])
        try:
            ensemble.run(small(), tmp_path / "store.zarr", client, progress=False)
            mapped = sum(each.memory_info().vms for each in (job, *job.children(recursive=True)))
        finally:
            for each in (*job.children(recursive=True), job):
                each.kill()
    assert 700e6 < mapped < int(re.search(r"h_vmem=(\d+)M", script)[1]) << 20


@pytest.mark.slow
def test_workers_limit_apples_accelerate():
    assert "export VECLIB_MAXIMUM_THREADS=1" in Profile(kind="slurm").script()
    with LocalPool(1) as pool:
        assert set(pool.client(1).run(os.getenv, "VECLIB_MAXIMUM_THREADS").values()) == {"1"}
