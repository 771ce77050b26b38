"""What a release exported keeps the module that it came from."""

import subprocess
import sys
from importlib import import_module

import pytest

import ensemble

HOMES = {
    "Campaign": "campaign.campaign",
    "DftbCalculator": "models.calculators",
    "EnsembleWarning": "errors",
    "InputError": "errors",
    "UnfinishedError": "errors",
    "__version__": "version",
    "converge": "campaign.converging",
    "pack": "campaign.packing",
    "export": "campaign.exporting",
    "open": "campaign.inspection",
    "plan": "campaign.planning",
    "reduce": "analysis.accessor",
    "run": "campaign.running",
    "status": "campaign.status",
    "transmit": "device.transmit",
    "verify": "campaign.verification",
}


@pytest.mark.parametrize(("name", "home"), HOMES.items())
def test_a_name_is_found_where_it_was(name, home):
    assert getattr(import_module(f"ensemble.{home}"), name) is getattr(ensemble, name)


@pytest.mark.parametrize("modules", ["ensemble, xarray", "xarray, ensemble"])
def test_importing_the_package_registers_the_accessor(modules):
    code = f"import {modules}; assert callable(xarray.Dataset().ensemble.plot)"
    assert subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code]).returncode == 0
