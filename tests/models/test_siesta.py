"""A carbon chain with a nitrogen atom, from the real SIESTA: see workflows/references."""

import json
import re
import shutil
import warnings

import numpy as np
import pytest

import ensemble
from ensemble import EnsembleWarning, InputError
from tests.support import INPUTS, REFERENCE, ROOT

pytestmark = pytest.mark.usefixtures("sisl")

REAL = REFERENCE / "siesta"
TBTRANS = json.loads((REAL / "transmission.json").read_text())


def nitrogen(path=REAL / "nitrogen.TSHS", lead=REAL / "wire.TSHS", **options):
    """T, and the change in it that the check of the ends reports."""
    with pytest.warns(EnsembleWarning, match="changes its T") as caught:
        found = ensemble.transmit(path, TBTRANS["energies"], lead=lead, **options)
    change = re.search(r"its T by up to ([\d.]+)", str(caught[-1].message))[1]
    return found.transmission.values, float(change)


@pytest.mark.parametrize("lead", ["wire.TSHS", "wire.HSX"])
def test_transmission_matches_tbtrans(lead):
    found, _ = nitrogen(lead=REAL / lead, align=False)  # TBtrans aligns the Fermi levels only
    assert found == pytest.approx(TBTRANS["own_ends"], abs=1e-5)


def test_the_check_of_the_ends_gives_the_change_that_tbtrans_finds_with_ideal_ends():
    expected = abs(np.subtract(TBTRANS["own_ends"], TBTRANS["ideal_ends"])).max()
    assert nitrogen(align=False)[1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", ["nitrogen.TSHS", "gamma.HSX"])
def test_an_aligned_supercell_is_within_its_reported_error_of_tbtrans(name):
    found, change = nitrogen(REAL / name)
    assert abs(found - TBTRANS["own_ends"]).max() < change < 0.06


def test_atoms_may_be_in_any_order(sisl, tmp_path):
    hamiltonian = sisl.get_sile(REAL / "nitrogen.TSHS").read_hamiltonian()
    hamiltonian.sub(np.random.default_rng(0).permutation(24)).write(tmp_path / "shuffled.TSHS")
    found, _ = nitrogen(tmp_path / "shuffled.TSHS", align=False)
    assert found == pytest.approx(TBTRANS["own_ends"], abs=1e-5)


def test_the_manuals_recipe_plans(tmp_path):
    for path in (ROOT / "workflows/siesta/campaign.toml", *REAL.glob("*.TSHS")):
        shutil.copy(path, tmp_path)
    assert "changes its T by up to" in str(ensemble.plan(tmp_path / "campaign.toml"))


def test_a_file_without_a_fermi_level_needs_one():
    path = INPUTS / "old-hsx/chain.HSX"
    with pytest.raises(InputError, match=r"no Fermi level.*`fermi_energy`"):
        ensemble.transmit(path, 0.0)
    found = ensemble.transmit(path, [0.0, 4.0], fermi_energy=-4)
    assert found.transmission.values == pytest.approx([1, 0])


def test_what_sisl_warns_of_reaches_the_user(sisl, monkeypatch):
    def warning_first(path, get_sile=sisl.get_sile):
        warnings.warn("the file is odd", UserWarning, stacklevel=1)
        return get_sile(path)

    monkeypatch.setattr(sisl, "get_sile", warning_first)
    with pytest.warns(EnsembleWarning, match=r"wire\.TSHS: the file is odd"):
        ensemble.transmit(REAL / "wire.TSHS", 0.2)
