"""A store of every kind of format 2, made with commit 757dd6d.

Beside NAME.zarr lie its campaign, its input files, and NAME.npz. That has what the release read
from the store, its summary, what it exported as realization 1, and the ln T that it gave for two
more realizations.
"""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import ensemble
from tests.support import slow_but

ATOMS = ["populations", "observables", "terms", "overlap", "field", "grown", "junction"]
KINDS = [*ATOMS, "populations-sites", "bins", "budget", "semiconductor", "sweep"]
ESTIMATES = ("populations", "populations-sites", "bins", "grown", "sweep", "packed")
QUICK = [name for name in KINDS if name not in ESTIMATES]

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-2")
    shutil.unpack_archive(Path(__file__).parent / "format-2/kinds.tar.xz", folder, filter="data")
    return folder


@pytest.fixture
def copy(unpacked, tmp_path):
    def copied(name):
        others = shutil.ignore_patterns(*(f"{each}.zarr" for each in KINDS if each != name))
        shutil.copytree(unpacked, tmp_path, ignore=others, dirs_exist_ok=True)
        return tmp_path / f"{name}.toml"

    return copied


def store_in(folder, name):
    return folder / ("packed.zip" if name == "packed" else f"{name}.zarr")


@pytest.mark.parametrize("name", [*KINDS, "function", "packed"])
def test_a_store_opens_whole(name, unpacked):
    data, then = ensemble.open(store_in(unpacked, name)), np.load(unpacked / f"{name}.npz")
    for key in then:
        if not key.startswith(("finished", "exported_", "summary_")):
            np.testing.assert_array_equal(data[key].values, then[key], key)
    summary = ensemble.reduce(data).compute()
    assert {key.removeprefix("summary_") for key in then if key.startswith("summary_")} <= {
        *summary
    }
    for key in ("mean_log_transmission", "mean_log_transmission_error"):
        np.testing.assert_allclose(summary[key], then[f"summary_{key}"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", slow_but([*KINDS, "function", "packed"], *QUICK, "function"))
def test_a_store_verifies(name, unpacked):
    found = ensemble.verify(store_in(unpacked, name), samples=1, seed=0)
    assert found.passed and found.largest_difference < 1e-8, found


@pytest.mark.parametrize("name", ATOMS)
def test_a_store_exports_the_same_atoms(name, unpacked):
    atoms, then = ensemble.export(unpacked / f"{name}.zarr", 1), np.load(unpacked / f"{name}.npz")
    for key in ("numbers", "positions", "onsite"):
        np.testing.assert_allclose(atoms.arrays[key], then[f"exported_{key}"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", slow_but(KINDS, "observables", "terms", "field"))
def test_a_store_resumes_and_grows_to_what_its_release_gave(name, copy, run):
    campaign = copy(name)
    more = re.sub(r"(?<=realizations = )\d+", lambda n: str(int(n[0]) + 2), campaign.read_text())
    campaign.write_text(more)
    found, then = run(campaign, f"{name}.zarr"), np.load(campaign.with_suffix(".npz"))
    logs = found.log_transmission.sel(energy=then["energy"])
    np.testing.assert_allclose(logs, then["finished"], rtol=0, atol=1e-8)
