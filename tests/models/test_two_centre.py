"""Slater-Koster tables: against published values, NanoNet, and closed forms."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

import ensemble
from ensemble import Campaign, InputError
from ensemble.models.bands import band_edges, levels_at
from ensemble.models.system import warnings_among
from ensemble.spec.models.electrons import SlaterKosterTable
from ensemble.structures.bonds import periodic_pairs
from ensemble.structures.lattice import bare, moved
from ensemble.systems.building import build
from tests.support import REFERENCE, atoms_transmission

KINETIC = constants.hbar**2 / constants.m_e / constants.e * 1e20  # ħ²/m in eV Å²
CHAIN = "[C]\nelectrons = 1\ns = 0.3\n[C-C]\ndistance = 1.5\nss_sigma = -1\n"


def model_of(**keys):
    return SlaterKosterTable(kind="slater-koster", **keys).model(set(), 1.42)


def system_of(wire, **tables):
    return build(Campaign(wire=wire, disorder={"cells": 9}, **tables))


def bulk_bands(a, **keys):
    """As a function of k in 2π/a."""
    model, atoms = model_of(**keys), bulk("Si", a=a)
    i, j, vectors = periodic_pairs(atoms, model.cutoff)
    own = model.onsite(Atoms("Si2", [(0, 0, 0), (9, 0, 0)])).h.toarray()
    pairs = [
        model.hoppings(atoms, atoms, i[[n]], j[[n]], vectors[[n]]).h.toarray() for n in range(4)
    ]

    def at(*k):
        upper = np.tensordot(np.exp(2j * np.pi / a * vectors @ k), pairs, 1)
        return np.linalg.eigvalsh(own + upper + upper.conj().T)

    return at


def test_silicon_has_the_published_gap_and_masses():
    """Boykin, Klimeck and Oyafuso give these to the digits that are compared."""
    at, step = bulk_bands(5.431, spin_orbit=True), 1e-3
    valley = minimize_scalar(lambda k: at(k, 0, 0)[8], bounds=(0.7, 1), options={"xatol": 1e-8})
    top = at(0, 0, 0)
    assert (valley.fun, valley.x) == pytest.approx((1.131, 0.8135), abs=7e-4)
    assert top[4:8] == pytest.approx(0, abs=1e-4) and top[2:4] == pytest.approx(-0.0472, abs=1e-4)

    def mass(band, k, direction):
        rise = at(*(k + step * np.array(direction)))[band] - at(*k)[band]
        return KINETIC * (2 * np.pi / 5.431 * step) ** 2 / (2 * rise)

    electrons = [mass(8, np.array([valley.x, 0, 0]), x) for x in ((1, 0, 0), (0, 1, 0))]
    holes = [mass(band, np.zeros(3), (0, 0, 1)) for band in (6, 4, 2)]
    assert electrons + holes == pytest.approx([0.891, 0.201, -0.276, -0.214, -0.246], abs=1.5e-3)


def test_bulk_silicon_has_nanonets_stored_bands(data):
    path = np.vstack([np.linspace([0.5] * 3, [0] * 3, 10), np.linspace([0] * 3, [0, 1, 0], 25)])
    at = bulk_bands(5.5, parameters="Jancu")
    # They were made with π = 3.14159.
    expected = np.loadtxt(data / "nanonet/bulk-si-bands.txt")
    np.testing.assert_allclose([at(*k) for k in path * 3.14159 / np.pi], expected, atol=1e-6)


@pytest.mark.slow
def test_a_silicon_wire_has_the_bands_that_nanonet_gives():
    reference = json.loads((REFERENCE / "nanonet.json").read_text())
    wire = {"kind": "crystal", "material": "silicon", "repeat": [2, 2]}
    lead = system_of(wire, model={"parameters": "jancu"}).wire.lead
    found = [levels_at(lead, np.pi * k) for k in reference["phases"]]
    np.testing.assert_allclose(found, reference["bands"], atol=1e-6)


@pytest.mark.slow
def test_every_k_across_a_crystal_has_the_middle_of_its_gap_as_its_fermi_level():
    wire = {"kind": "crystal", "material": "Si", "direction": "110", "repeat": [1, 1]}
    system = system_of(wire | {"sides": "periodic", "k": [0.2, -0.2, 0.1]})
    assert system.fermi_energy == pytest.approx((1.13116 - 0.01572) / 2, abs=1e-5)
    assert band_edges(system.wire.lead, system.bands, system.fermi_energy)[0] < -0.2  # not this k's


def test_boron_nitride_has_its_closed_form():
    k, wire = 0.21, {"kind": "crystal", "material": "h-BN", "repeat": 1}
    system = system_of(wire | {"sides": "periodic", "k": [0, k, 0]})
    for along in (0.0, 1.3):
        phases = np.exp(1j * np.array([along, 2 * np.pi * k]))
        level = np.hypot(3.625, 2.3 * abs(1 + phases.sum()))
        assert levels_at(system.wire.lead, along) == pytest.approx([-level, level])


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_turning_or_mirroring_the_atoms_turns_their_orbitals(seed, spin_orbit, mirrors):
    model, rng = model_of(spin_orbit=spin_orbit), np.random.default_rng(seed)
    places = np.array([[0, 0, 0], [1.4, 1.3, 1.35], [-0.9, -0.8, 0.8]]) + 0.05 * rng.random((3, 3))
    atoms, matrix = (
        bare([14, 14, 1], places),
        Rotation.random(None, rng).as_matrix() * (-1) ** mirrors,
    )
    then, now = (model.onsite(x).h.toarray() for x in (atoms, moved(atoms, matrix)))
    orbitals = model.rotation(atoms, matrix).toarray()
    np.testing.assert_allclose(orbitals @ then @ orbitals.conj().T, now, atol=1e-9)


def chain(tmp_path, text, spacing=1.5, **model):
    (path := tmp_path / "own.toml").write_text(text)
    atoms = Atoms("C", cell=[0, 0, spacing], pbc=(False, False, True))
    return system_of({"kind": "structure", "file": atoms}, model={"parameters": path} | model)


@pytest.mark.parametrize(
    ("more", "model", "exponent"),
    [("", {"scaling": 2}, 2), ("exponent = 3", {"scaling": 2}, 3), ("exponent.ssσ = 1", {}, 1)],
)
def test_integrals_scale_with_distance(more, model, exponent, tmp_path):
    system = chain(tmp_path, CHAIN + more.replace("ssσ", '"ssσ"'), 1.65, **model)
    assert system.bands[0, 0] == pytest.approx(0.3 - 2 / 1.1**exponent) and not system.notes


def test_strained_bonds_without_scaling_are_warned_of(tmp_path):
    (warning,) = warnings_among(chain(tmp_path, CHAIN, 1.65).notes)
    assert "up to 10%" in warning


def test_each_shell_of_neighbours_has_its_own_integrals(tmp_path):
    text = CHAIN.replace("[C-C]", "[[C-C]]") + '[[C-C]]\ndistance = "0.3 nm"\nss-sigma = "200 meV"'
    lead = chain(tmp_path, text).wire.lead
    k = np.array([0.4, 0.4 + np.pi])
    assert levels_at(lead, 0.8) == pytest.approx(0.3 - 2 * np.cos(k) + 0.4 * np.cos(2 * k))


def test_two_elements_tell_sp_from_ps(tmp_path):
    (path := tmp_path / "pair.toml").write_text(
        "[Ga]\nelectrons = 3\ns = 0\np = 0\n[As]\nelectrons = 5\ns = 0\np = 0\n"
        "[Ga-As]\ndistance = 2.45\nsp_sigma = 1\nps_sigma = 2\n"
    )
    h = model_of(parameters=path).onsite(bare([31, 33], [(0, 0, 0), (0, 0, 2.45)])).h.toarray()
    assert (h[0, 7], h[3, 4]) == pytest.approx((1, -2))  # a p orbital's positive lobe points up


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CHAIN.replace("ss_sigma", "sp_sigma"), "no key 'sp_sigma'"),
        (CHAIN.replace("distance = 1.5", ""), "lacks 'distance'"),
        (CHAIN.replace("1.5", "1.1"), "no integrals for a bond C-C of 1.50 Å"),
        (CHAIN.replace("-1", '"-1,2"'), "decimals with a point"),
        (CHAIN.replace("[C]", "[N]"), r"needs \[C\]"),
        (CHAIN.replace("C", "N"), "has N, and no C"),
        (CHAIN + "[Carbon]", "no element and no pair"),
        (CHAIN.split("[C-C]")[0], "no pair of elements"),
    ],
)
def test_a_faulty_table_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        chain(tmp_path, text)


SP = """[C]\nelectrons = 4\ns = -8.87\np = 0\nspin_orbit_p = 0.2
[C-C]\ndistance = 1.42\nss_sigma = -6.77\nsp_sigma = 5.58\npp_sigma = 5.04\npp_pi = -3.03"""


@pytest.mark.slow
def test_a_chiral_tube_with_spin_orbit_coupling_is_the_same_in_any_cell(run, tmp_path):
    """Its short layers turn the spins with the screw axis, and the sparse solve does not."""
    (path := tmp_path / "sp.toml").write_text(SP)
    keys = {"parameters": path, "spin_orbit": True, "scaling": 2}
    tables = {"wire": {"chirality": (2, 1)}, "model": keys, "defects": {"kind": "vacancy"}}
    sampling = {"energies": [1.1], "realizations": 1, "lengths": 1}
    campaign = Campaign(**tables, disorder={"cells": 4, "count": 2}, sampling=sampling)
    data, store = run(campaign).load(), tmp_path / "store.zarr"
    atoms, stored = ensemble.export(store, 0), np.exp(data.log_transmission.item())
    dense = atoms_transmission(atoms, model_of(**keys), data.fermi_energy + 1.1)
    assert stored == pytest.approx(dense, rel=1e-6) and data.attrs["spin_degeneracy"] == 1
    ase.io.write(tmp_path / "wire.extxyz", atoms)
    alone = ensemble.transmit(tmp_path / "wire.extxyz", 1.1)
    assert alone.conductance.item() == pytest.approx(stored / 2, rel=1e-5)  # with eight decimals

    path.write_text(SP + "\n# a remark")
    assert run(campaign).log_transmission.values.item() == data.log_transmission.item()
    path.write_text(SP.replace("5.04", "5.05"))
    with pytest.raises(InputError, match=r"model\.parameters has other contents"):
        run(campaign)
    path.unlink()
    assert run(campaign).sizes["realization"] == 1 and ensemble.verify(store, samples=1).passed
    assert len(ensemble.export(store, 0)) == len(atoms)
