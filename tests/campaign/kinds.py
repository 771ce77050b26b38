"""Tables for kinds of wires and defects, and the check of a store against its atoms."""

import numpy as np
import pytest

import ensemble
from tests.support import REFERENCE, atoms_transmission

DFTB = {"kind": "dftb"}
RIBBON = {"kind": "ribbon", "chirality": None}
DIAGONAL = REFERENCE / "dftb" / "tube-4-4-divacancy-diag.extxyz"
FOUR = {"chirality": [4, 4]}
VACANCY, DIVACANCY = {"kind": "vacancy"}, {"kind": "divacancy"}
RELAXED = DIVACANCY | {"relax": "dftb"}
CONVERGED = RELAXED | {"relax_margin": "converged"}
SHIFT = {"kind": "substitution", "onsite": 2.0}
ADSORBATES = [{"kind": "adsorbate", "element": each} for each in ("H", "OH", "O")]


def assert_store_matches_its_atoms(campaign, data, store, realization=1):
    atoms = ensemble.export(store, realization)
    model = campaign.model.model(set(atoms.symbols), campaign.body.bond)
    found = data.log_transmission[realization, :, -1].values
    assert np.isfinite(found).any()
    for energy, value in zip(data.energy.values, found, strict=True):
        if energy:  # the plain solve's leads have a pole at 0
            expected = atoms_transmission(atoms, model, energy + data.attrs["fermi_energy"])
            assert np.exp(value) == pytest.approx(expected, rel=2e-6, abs=1e-15)
    return atoms, found
