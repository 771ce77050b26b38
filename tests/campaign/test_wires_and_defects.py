"""For every kind of wire and defect, the stored T is that of a sparse solve on its atoms."""

import numpy as np
import pytest

import ensemble
from ensemble import Campaign
from ensemble.spec.toml_files import read_toml
from tests.campaign.kinds import (
    ADSORBATES,
    CONVERGED,
    DFTB,
    DIAGONAL,
    DIVACANCY,
    FOUR,
    RELAXED,
    RIBBON,
    SHIFT,
    VACANCY,
    assert_store_matches_its_atoms,
)
from tests.campaigns import small
from tests.support import ROOT, atoms_transmission, slow_but

CASES = {
    "mixture": {"defects": [VACANCY, DIVACANCY, SHIFT | {"weight": 2}, {"kind": "stone-wales"}]},
    "zigzag": {"wire": {"chirality": [6, 0]}, "defects": [VACANCY, DIVACANCY]},
    "chiral": {"wire": {"chirality": [4, 1]}, "defects": [VACANCY, DIVACANCY, SHIFT]},
    "chiral-twofold": {"wire": {"chirality": [4, 2]}, "sampling": {"energies": [1.3]}},
    "chiral-touching": {"wire": {"chirality": [4, 1]}, "disorder": {"cells": 6, "min_gap": 0}},
    "long-cutoff": {"model": {"cutoff": 4.0, "decay": 3.0}, "disorder": {"cells": 61}},
    "relaxed": {
        "wire": FOUR,
        "model": {"decay": 3.37},
        "defects": [RELAXED],
        "disorder": {"cells": 50},
    },
    "touching": {
        "wire": FOUR,
        "defects": [RELAXED],
        "disorder": {"cells": 32, "min_gap": 0},
        "solver": {"method": "bloch"},
    },
    "touching-auto": {"disorder": {"cells": 13, "min_gap": 0}},
    "probability": {"disorder": {"count": None, "probability": 0.2}},
    "anderson": {"defects": None, "disorder": {"count": None, "anderson": 1.5}},
    "anderson-zigzag": {
        "wire": {"chirality": [6, 0]},
        "disorder": {"anderson": 1.0, "min_gap": 0},
        "sampling": {"energies": [0.0, 0.3]},
    },
    "armchair-ribbon": {"wire": RIBBON | {"width": 5}, "defects": [VACANCY, DIVACANCY]},
    "zigzag-ribbon": {"wire": RIBBON | {"edge": "zigzag", "width": 4}},
    "dftb-file": {
        "wire": FOUR,
        "model": DFTB,
        "defects": [{"kind": "structure", "file": DIAGONAL}],
    },
    "dftb-chemistry": {
        "model": DFTB,
        "defects": [*ADSORBATES, {"kind": "substitution", "element": "N"}],
    },
    "dftb-touching": {
        "wire": FOUR,
        "model": DFTB,
        "defects": [RELAXED],
        "disorder": {"cells": 40, "min_gap": 0},
    },
    "dftb-anderson": {"model": DFTB, "defects": [ADSORBATES[0]], "disorder": {"anderson": 0.5}},
    "dftb-chiral": {"wire": {"chirality": [4, 1]}, "model": DFTB, "disorder": {"cells": 14}},
    "dftb-long-cutoff": {"model": DFTB | {"cutoff": 5.2}, "disorder": {"cells": 60}},
    "dftb-ribbon": {
        "wire": RIBBON | {"width": 5},
        "model": DFTB,
        "defects": [VACANCY | {"site": "edge"}],
        "sampling": {"energies": [0.7]},
    },
    "passivated": {"defects": [VACANCY | {"passivate": "H"}, DIVACANCY | {"passivate": "H"}]},
    "bent": {
        "wire": FOUR,
        "model": {"decay": 3.37},
        "defects": [CONVERGED],
        "disorder": {"cells": 130, "count": 3, "anderson": 0.3},
    },
    "dftb-bent-touching": {
        "wire": FOUR,
        "model": DFTB,
        "defects": [CONVERGED | {"orientation": "diagonal"}],
        "disorder": {"cells": 50, "count": 4, "min_gap": 0},
        "solver": {"method": "bloch"},
    },
    "dftb-charged-ribbon": {
        "wire": RIBBON | {"edge": "zigzag", "width": 2},
        "model": DFTB | {"charges": "dftb3", "charge_margin": 4},
        "defects": [{"kind": "substitution", "element": "N"}],
        "disorder": {"cells": 50},
    },
    "dftb-bent-chiral": {
        "wire": {"chirality": [4, 1], "relax": "dftb"},
        "model": DFTB | {"charges": "dftb2", "charge_margin": 4},
        "defects": [ADSORBATES[0] | {"relax": "dftb"}],
        "disorder": {"cells": 20, "count": 4},
    },
    "dftb-zigzag-ribbon": {"wire": RIBBON | {"edge": "zigzag", "width": 3}, "model": DFTB},
}


@pytest.mark.parametrize(
    "name", slow_but(CASES, *(x for x in CASES if not x.startswith(("dftb-", "bent"))))
)
def test_stored_transmission_is_that_of_the_exported_atoms(name, run, request, tmp_path):
    if name.startswith("dftb"):
        request.getfixturevalue("skf")
    usual = {
        "disorder": {"cells": 30, "count": 6},
        "sampling": {"realizations": 2, "energies": [0.3]},
    }
    campaign = small(
        **CASES[name] | {key: table | CASES[name].get(key, {}) for key, table in usual.items()}
    )
    data = run(campaign)
    atoms, found = assert_store_matches_its_atoms(campaign, data, tmp_path / "store.zarr")
    atoms.write(tmp_path / "atoms.extxyz")
    again = ensemble.transmit(tmp_path / "atoms.extxyz", data.energy.values)
    np.testing.assert_allclose(again.log_transmission, found, rtol=1e-6, atol=2e-6)


@pytest.mark.parametrize("path", sorted((ROOT / "workflows").glob("*.toml")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_example_campaigns_run_at_a_small_size(path, run, request, tmp_path):
    whole, given = Campaign.from_file(path), read_toml(path)
    if whole.model.kind == "dftb":
        request.getfixturevalue("skf")
    disorder = {
        "cells": 90 if whole.model.has_charges and "chiral" not in path.stem else 24,
        "anderson": whole.disorder.anderson,
    }
    disorder |= {"count": 2} if whole.defects else {}
    sampling = {
        "realizations": 2,
        "lengths": 2,
        "energies": given["sampling"].get("energies", [0.1]),
    }
    if isinstance(sampling["energies"], dict):
        sampling["energies"] = [0.1]
    sampling["energies"] = sampling["energies"][:1]
    changes = {"disorder": disorder, "sampling": sampling, "statistics": {}}
    if whole.gate:  # whose voltages need the energies that it chooses
        changes["gate"] = whole.gate.model_copy(update={"voltages": (0.4, 0.5)})
        sampling["energies"] = None
    if "chiral" in path.stem:  # a thinner one, which is also a semiconductor
        changes["wire"] = {"chirality": (4, 2)}
    if "field.magnetic" in given.get("sweep", {}):
        changes["sweep"] = {"field.magnetic": given["sweep"]["field.magnetic"][::11]}
    if whole.model.has_charges:  # with short margins
        changes["model"] = whole.model.model_copy(update={"charge_margin": 4.0})
        short = {"relax_margin": 4.0, "fmax": 0.1}
        changes["defects"] = [
            x.model_copy(update=short) if x.relax != "none" else x for x in whole.defects
        ]
    campaign = Campaign(**{k: v for k, v in whole if v} | changes)
    data = run(campaign)
    assert (np.isfinite(data.log_transmission) | (data.channels == 0)).all()
    is_plain = not ("chiral" in path.stem or whole.sweep or whole.contacts)
    if whole.wire and whole.wire.kind != "matrices" and is_plain:
        assert_store_matches_its_atoms(campaign, data, tmp_path / "store.zarr")
    else:
        assert ensemble.verify(tmp_path / "store.zarr", samples=1).passed


def test_a_shorter_length_holds_the_disorder_within_it(run, tmp_path):
    data = run(disorder={"cells": 40, "count": 5}, defects=[SHIFT], sampling={"energies": [0.3]})
    atoms, model = (
        ensemble.export(tmp_path / "store.zarr", 3),
        small().model.model({"C"}, 1.42),
    )
    heights, shifts = atoms.positions[:, 2] - atoms.info["wire_start"], atoms.arrays["onsite"]
    for index, length in enumerate(data.length.values):
        atoms.arrays["onsite"] = shifts * (heights < 10 * length)
        assert np.count_nonzero(atoms.arrays["onsite"]) == data.defect_count[3, index]
        expected = atoms_transmission(atoms, model, 0.3)
        assert np.exp(float(data.log_transmission[3, 0, index])) == pytest.approx(
            expected, rel=1e-7
        )
