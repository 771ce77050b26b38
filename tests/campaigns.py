"""Small campaigns, and the command line as a user calls it."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble import Campaign
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.pieces import pieces_of
from ensemble.spec.campaign import validated
from ensemble.systems.building import build
from tests.support import ROOT

SMALL = {
    "wire": {"chirality": [3, 3]},
    "defects": [{"kind": "divacancy"}],
    "disorder": {"cells": 300, "count": 12},
    "sampling": {"realizations": 12, "energies": [-0.2, 0.0, 0.4], "lengths": 5},
    "solver": {"tile": [5, 2]},
}
ENSEMBLE = [sys.executable, "-m", "ensemble"]


def tables(**changes):
    """SMALL with keys added or changed. None removes a key or a table."""
    merged = {}
    for name in SMALL | changes:
        change, usual = changes.get(name, {}), SMALL.get(name, {})
        if isinstance(change, dict) and isinstance(usual, dict):
            merged[name] = {k: v for k, v in (usual | change).items() if v is not None}
        elif change is not None:
            merged[name] = change or usual
    return merged


def small(**changes):
    return Campaign(**tables(**changes))


def toml(path, **changes):
    lines = []
    for name, table in tables(**changes).items():
        for each in table if isinstance(table, list) else [table]:
            lines.append(f"[[{name}]]" if isinstance(table, list) else f"[{name}]")
            lines += [f"{key} = {json.dumps(value, default=str)}" for key, value in each.items()]
    path.write_text("\n".join(lines) + "\n")
    return path


def matrices_wire(folder, **arrays):
    """The changes that make SMALL a chain with t = -1 and one site per nm."""
    np.savez(folder / "wire.npz", **{"h0": [[0.0]], "h1": [[-1.0]], "period": 10.0} | arrays)
    return {
        "wire": {"kind": "matrices", "file": folder / "wire.npz", "chirality": None},
        "defects": None,
    }


def command(*arguments, **options):
    line = [*ENSEMBLE, *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=400, **options)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def chunks(store):
    files = Path(store, "log_transmission", "c").rglob("0")
    return sorted(path for path in files if path.is_file())


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)
    return found


def assert_same_results(one, other):
    """Bit for bit, as xarray alone reads them."""
    for group in (None, "wire", "summary"):
        xr.testing.assert_equal(
            *(xr.open_zarr(s, group=group, consolidated=False) for s in (one, other))
        )


def experiment_of(**given):
    """Relative paths start at workflows/."""
    campaign = validated(given, "campaign", ROOT / "workflows")
    return Experiment.of(campaign, build(campaign))


def solved_by(experiment, method, realizations=1, energy=0, amplitudes=False):
    """Without a store."""
    job = experiment.job
    ((_, draws),) = job.draws(job.disorders, 0, realizations)
    return job.solver(energy, method).solve(draws, amplitudes)


def atoms_of(experiment, realization=0, length=None):
    return experiment.system.atoms(pieces_of(experiment, realization, length))
