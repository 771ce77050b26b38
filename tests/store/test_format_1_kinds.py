"""A store of every kind, made with the first release.

Beside NAME.zarr lie its campaign, its input files, and NAME.npz. That has what the release read
from the store, what it exported as realization 1, and the ln T that it gave for 5 realizations.
"""

import numpy as np
import pytest

import ensemble
from tests.campaigns import contents

ARCHIVE = "format-1/kinds.tar.xz"
ATOMS = ["tube", "dftb", "chiral", "ribbon", "structure", "anderson", "every-defect", "unfinished"]
KINDS = [*ATOMS, "junction", "matrices", "wannier90", "siesta", "sweep"]


@pytest.mark.parametrize("name", [*KINDS, "misread"])
def test_a_store_opens_whole_and_verifies(name, unpacked):
    store = unpacked / f"{name}.zarr"
    data, then = ensemble.open(store), np.load(unpacked / f"{name}.npz")
    for key in then:
        if key != "finished" and not key.startswith("exported"):
            np.testing.assert_array_equal(data[key].values, then[key], key)
    found = ensemble.verify(store, samples=2, seed=0)
    assert not found.damaged and found.largest_difference < 1e-8
    assert found.missing_tiles == (3 if name == "unfinished" else 0)


@pytest.mark.parametrize("name", ATOMS)
def test_a_store_exports_the_same_atoms(name, unpacked):
    atoms, then = ensemble.export(unpacked / f"{name}.zarr", 1), np.load(unpacked / f"{name}.npz")
    for key in ("numbers", "positions", "onsite"):
        np.testing.assert_allclose(atoms.arrays[key], then[f"exported_{key}"], rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.parametrize("name", KINDS)
def test_a_store_resumes_and_grows_to_what_its_release_gave(name, copy, run, computed, request):
    if name == "siesta":
        request.getfixturevalue("sisl")
    campaign = copy(name)
    campaign.write_text(campaign.read_text().replace("realizations = 3", "realizations = 5"))
    found, then = run(campaign, f"{name}.zarr"), np.load(campaign.with_suffix(".npz"))
    np.testing.assert_allclose(found.log_transmission, then["finished"], rtol=0, atol=1e-8)
    if name == "unfinished":
        assert len(computed) == 3
    else:
        assert min(start for start, *_ in computed) == 3


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_store_gains_energies_lengths_and_observables(copy, run, tmp_path):
    campaign, old = copy("tube"), np.load(tmp_path / "tube.npz")
    text = campaign.read_text().replace("length = 20", "length = 40").replace("0.0, 0.1]", "0.05]")
    campaign.write_text(text.replace("seed = 7", 'seed = 7\nobservables = ["fano"]'))
    grown, fresh = run(campaign, "tube.zarr"), run(campaign, "fresh.zarr")
    kept = grown.log_transmission.sel(energy=old["energy"], length=old["length"])
    np.testing.assert_array_equal(kept, old["log_transmission"])
    same = grown.fano_factor.sel(energy=fresh.energy, length=fresh.length, method="nearest")
    np.testing.assert_allclose(same, fresh.fano_factor, atol=1e-8)


def test_a_sweep_of_tubes_has_their_diameters(unpacked):
    found = ensemble.open(unpacked / "sweep.zarr").diameter
    np.testing.assert_allclose(found, 3 * np.array([3, 4]) * 0.142 / np.pi)


def test_a_stricter_check_in_a_later_release_orphans_no_store(unpacked, monkeypatch):
    def refuse(*_):
        raise ValueError("no longer allowed")

    monkeypatch.setattr("ensemble.spec.campaign.refuse_conflicts", refuse)
    assert ensemble.verify(unpacked / "tube.zarr", samples=1).passed
    assert len(ensemble.export(unpacked / "tube.zarr", 1))


def test_a_store_of_wannier90_files_notices_a_changed_matrix_by_its_blocks(copy, run, tmp_path):
    campaign, path = copy("wannier90"), tmp_path / "wannier-sign/same_hr.dat"
    path.write_text(path.read_text().replace("1.000000", "1.100000"))
    with pytest.raises(ensemble.InputError, match="no longer gives the stored blocks"):
        run(campaign, "wannier90.zarr")


def test_a_store_of_a_misread_supercell_is_not_carried_on(copy, run, tmp_path):
    """That release solved a supercell at Γ as a ring."""
    campaign, before = copy("misread"), contents(tmp_path / "misread.zarr")
    with pytest.raises(ensemble.InputError, match="misread it"):
        run(campaign, "misread.zarr")
    assert contents(tmp_path / "misread.zarr") == before
