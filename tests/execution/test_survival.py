"""Real processes, really killed."""

import os
import random
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

import ensemble
from tests.campaigns import ENSEMBLE, assert_same_results, chunks, command, wait_for

KILLS = int(os.environ.get("ENSEMBLE_KILLS", 2))


@contextmanager
def started(*arguments, **options):
    """In a process group of its own, which is gone afterwards."""
    line = [*ENSEMBLE, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(line, start_new_session=True, **pipes, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def workers_of(process):
    found = []
    with suppress(psutil.Error):
        found += [
            c
            for c in psutil.Process(process.pid).children()
            if "spawn_main" in " ".join(c.cmdline())
        ]
    return found


def stamps(store):
    return {path: (path.stat().st_mtime_ns, path.stat().st_ino) for path in chunks(store)}


def assert_resumes(campaign, store, expected, *options):
    before = stamps(store)
    done = command("run", campaign, "--store", store, *options)
    assert done.returncode == 0, done.stderr
    assert before.items() <= stamps(store).items()
    assert f"{len(before)} tiles are there, {40 - len(before)} to compute" in done.stderr
    assert_same_results(store, expected)


@pytest.mark.parametrize(
    ("number", "status", "workers"), [(signal.SIGINT, 130, 2), (signal.SIGTERM, 143, 1)]
)
@pytest.mark.slow
def test_a_signal_keeps_the_tiles_and_says_how_to_resume(
    number, status, workers, undisturbed, tmp_path
):
    (campaign, expected), store = undisturbed, tmp_path / "s.zarr"
    with started("run", campaign, "--store", store, "--workers", workers) as process:
        wait_for(lambda: chunks(store))
        family = [psutil.Process(process.pid), *workers_of(process)]
        listening = {
            c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"
        }
        assert listening == {"127.0.0.1"} and len(family) == 1 + workers
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        text = process.communicate(timeout=60)[0]
        assert process.returncode == status and "Traceback" not in text, text
        assert f"ensemble run {campaign} --store {store}" in text
        assert not psutil.wait_procs(family[1:], timeout=10)[1]
    assert 0 < len(chunks(store)) < 40 and ensemble.open(store).log_transmission.isnull().any()
    assert_resumes(campaign, store, expected, "--workers", 3 - workers)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(KILLS))
def test_after_a_sigkill_at_any_moment_a_rerun_gives_the_same_result(
    seed, undisturbed, client, tmp_path
):
    (campaign, expected), store, rng = undisturbed, tmp_path / "s.zarr", random.Random(seed)
    moment = ("worker", "growth", "summary", "creation", "tiles")[seed % 5]
    if moment == "growth":
        (tmp_path / "half.toml").write_text(
            campaign.read_text().replace("realizations = 40", "realizations = 20")
        )
        ensemble.run(tmp_path / "half.toml", store, client, progress=False)
    tiles = rng.randint(1, 30)
    reached, longest_delay = {
        "worker": (lambda: len(chunks(store)) >= tiles, 0.1),
        "growth": (lambda: not (store / "summary/zarr.json").exists(), 0.03),
        "summary": ((store / "summary").exists, 0.1),
        "creation": (store.exists, 0.05),
        "tiles": (lambda: len(chunks(store)) >= tiles, 0.1),
    }[moment]
    with started("run", campaign, "--store", store, "--workers", 2) as process:
        wait_for(reached)
        time.sleep(rng.uniform(0, longest_delay))
        if moment == "worker":
            rng.choice(workers_of(process)).kill()
            text = process.communicate(timeout=120)[0]
            assert process.returncode == 0 and "Traceback" not in text, text
        else:
            orphans = workers_of(process)
            process.kill()
            assert not psutil.wait_procs(orphans, timeout=30)[1] or all(
                p.status() == "zombie" for p in orphans
            )
    assert_resumes(campaign, store, expected, "--scheduler", client.scheduler.address)


@pytest.mark.slow
def test_a_run_works_with_a_home_that_cannot_be_written(undisturbed, tmp_path):
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"), "/proc/nowhere"
    )
    environment = os.environ | nowhere | {"OMP_NUM_THREADS": "8", "TMPDIR": str(tmp_path)}
    done = command("run", undisturbed[0], "--store", tmp_path / "s.zarr", env=environment)
    assert done.returncode == 0, done.stderr
    assert_same_results(tmp_path / "s.zarr", undisturbed[1])
