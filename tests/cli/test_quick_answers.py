"""What should answer at once loads none of the physics. That needs no clock."""

import subprocess
import sys

import pytest

from ensemble import Campaign, InputError
from tests.campaigns import toml
from tests.support import ROOT

HEAVY = ("numba", "xarray", "dask", "ase", "scipy.sparse", "scipy.linalg", "zarr", "matplotlib")
WATCHED = f"""
import atexit, sys
atexit.register(lambda: print("loaded:", *(name for name in {HEAVY} if name in sys.modules)))
from ensemble.cli import main
main()
"""


def output_of(*arguments):
    line = [sys.executable, "-c", WATCHED, *map(str, arguments)]
    return subprocess.run(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout


def test_status_loads_no_physics(run, tmp_path):
    run()
    text = output_of("status", tmp_path / "store.zarr")
    assert "6 of 6 tiles" in text and text.endswith("loaded:\n")


def test_a_misspelt_key_is_refused_without_the_physics(cli, tmp_path):
    path = toml(tmp_path / "c.toml", defects=[{"kind": "vacancy", "relx": "dftb"}])
    status, first = cli("plan", path)  # which puts the keys into the cache
    assert status == 2 and "defects[1]: there is no key 'relx'. Did you mean 'relax'?" in first
    assert output_of("run", path) == f"{first}loaded:\n"


@pytest.mark.parametrize(
    "tables",
    [
        {"sampling": {"Realisations": 3}},
        {"wire": {"kind": "nanotube", "radius": 3}},
        {"disorder": {"terms": None, "lenght": 3}},
        {"statistcs": {"temperatures": 3}},
    ],
)
def test_the_quick_refusal_is_that_of_the_full_check(tables, cli, tmp_path):
    with pytest.raises(InputError) as error:
        Campaign.from_file(path := toml(tmp_path / "c.toml", **tables))
    assert cli("plan", path) == (2, f"Error: {error.value}\n")


def test_no_example_is_refused_quickly():
    from ensemble.spec.outline import refuse_misspelt_keys

    examples = [*ROOT.glob("workflows/**/*.toml"), ROOT / "ensemble/spec/template.toml"]
    assert len(examples) > 15 and not any(map(refuse_misspelt_keys, examples))
