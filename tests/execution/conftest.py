import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

import ensemble
from tests.campaigns import toml, wait_for
from tests.support import needs


@pytest.fixture(scope="session")
def undisturbed(client, tmp_path_factory):
    """A campaign file of 40 tiles that takes some seconds, and its store from a quiet run."""
    folder = tmp_path_factory.mktemp("undisturbed")
    sampling = {"realizations": 40, "energies": [0.2, 0.4]}
    path = toml(
        folder / "c.toml",
        sampling=sampling,
        solver={"method": "rgf-fis", "tile": [2, 1]},
        disorder={"cells": 1000},
    )
    ensemble.run(path, folder / "c.zarr", client, progress=False)
    return path, folder / "c.zarr"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="session")
def slurm():
    """A real one-node SLURM on loopback. Gives the environment in which its commands work."""
    programs = ("slurmctld", "slurmd", "munged", "sbatch")
    needs(all(map(shutil.which, programs)) and os.geteuid() == 0, "SLURM's daemons, and root")
    with tempfile.TemporaryDirectory(prefix="slurm-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        (folder / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={free_port()}
SlurmdPort={free_port()}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=test Nodes=localhost Default=YES State=UP
""")
        environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
        files = {
            "key-file": "key",
            "socket": "munge.socket",
            "pid-file": "munge.pid",
            "seed-file": "seed",
        }
        munged = [
            "munged",
            "--foreground",
            "--force",
            *(f"--{flag}={folder / file}" for flag, file in files.items()),
        ]
        daemons = []

        def ask(*line):
            return subprocess.run(line, env=environment, capture_output=True, text=True).stdout

        try:
            for line in (munged, ["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]):
                daemons.append(subprocess.Popen(line, env=environment, stderr=subprocess.DEVNULL))
                wait_for((folder / "munge.socket").exists, 20)
            wait_for(lambda: "idle" in ask("sinfo", "-h"), 60)
            yield environment, ask
        finally:
            ask("scancel", "--partition=test")
            wait_for(lambda: not ask("squeue", "-h"), 60)
            for daemon in daemons[::-1]:
                daemon.terminate()
                daemon.wait(30)
