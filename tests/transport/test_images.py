"""Scatterers that follow from another by a symmetry of the wire."""

from dataclasses import replace

import numpy as np
import pytest

from ensemble.models import atomistic, images
from ensemble.transport.engines.bloch import defects
from tests.campaigns import experiment_of, solved_by
from tests.support import slow_but

DFTB, RELAXED = {"kind": "dftb"}, {"kind": "divacancy", "relax": "dftb"}
VACANCY = {"kind": "vacancy", "relax": "tersoff"}
WIDE = {"decay": 2, "cutoff": 3.9}
# The wire, the model, the defect and the energy.
CASES = {
    "armchair": ({"chirality": (4, 4)}, DFTB, RELAXED, 0.1),
    "two cells in a layer": ({"chirality": (4, 4)}, DFTB | {"cutoff": 5.0}, RELAXED, -0.3),
    "many channels": ({"chirality": (6, 6)}, WIDE, VACANCY, 2.2),
    "zigzag at its band edge": ({"chirality": (8, 0)}, {}, {"kind": "divacancy"}, None),
    "chiral": ({"chirality": (6, 3)}, WIDE, VACANCY, 0.2),
    "chiral with p orbitals": ({"chirality": (4, 1)}, DFTB, VACANCY, 0.2),
    "ribbon": ({"kind": "ribbon", "edge": "armchair", "width": 8}, WIDE, {"kind": "vacancy"}, 0.4),
    "bent": ({"chirality": (4, 4)}, WIDE, RELAXED | {"relax_margin": "converged"}, 0.1),
}


@pytest.fixture(autouse=True)
def even_where_it_does_not_pay(monkeypatch):
    monkeypatch.setattr(atomistic, "_LARGE_LAYER", 0)
    monkeypatch.setattr(images, "_FEWEST_LAYERS", 1)


@pytest.fixture
def solved_scatterers(monkeypatch):
    seen, between = [], defects._between
    monkeypatch.setattr(defects, "_between", lambda *x: (seen.append(x[2]), between(*x))[1])
    return seen


def experiment(wire, model, defect, energy, **tables):
    if energy is None:  # 0.1 meV above it
        energy = 2.7 * abs(1 + 2 * np.cos(5 * np.pi / 8)) + 1e-4
    disorder, sampling = {"length": 120, "count": 5}, {"energies": [energy], "lengths": 3}
    return experiment_of(
        wire=wire, model=model, defects=defect, disorder=disorder, sampling=sampling, **tables
    )


def assert_agrees_with_real_space(case):
    found, expected = (solved_by(case, x, 4, amplitudes=True) for x in ("bloch", "pivoted"))
    assert np.isfinite(found.log_transmission).all() and not found.fallback.any()
    np.testing.assert_allclose(found.log_transmission, expected.log_transmission, 1e-7, 1e-7)


@pytest.mark.parametrize("name", slow_but(CASES, "armchair", "ribbon"))
def test_an_images_matrix_is_the_one_that_its_own_blocks_give(name, skf, solved_scatterers):
    case = experiment(*CASES[name])
    solver, wire = case.job.solver(0), case.job.system.wire
    assert 0 < len(wire.originals) < len(wire.scatterers) and solver.method == "bloch"
    assert len(solved_scatterers) <= len(wire.originals) + wire.images.count(None)
    (arm,), (basis, found) = solver.arms, solver.first.untruncated
    alone = replace(wire, originals=(), images=())
    for k, own in zip(found, defects.k_matrices(alone, arm.energy, arm.scale, basis), strict=True):
        np.testing.assert_allclose(k, own, atol=1e-8 * max(1, abs(own).max()))
    assert_agrees_with_real_space(case)


@pytest.mark.parametrize("name", ["many channels", "chiral"])
def test_a_defect_that_is_shorter_than_a_layer_is_no_original(name):
    """The layers on its two sides would couple."""
    wire, model, _, energy = CASES[name]
    assert_agrees_with_real_space(experiment(wire, model, {"kind": "stone-wales"}, energy))


def test_a_model_that_tells_left_from_right_has_no_mirror_images():
    def hopping(first, second, vectors):
        """Only the nitrogen's bonds depend on their direction, so the ideal ribbon hides it."""
        return -2.7 + (first != second) * vectors[:, 2] * vectors[:, :2].sum(axis=1)

    ribbon, dopant = CASES["ribbon"][0], {"kind": "substitution", "element": "N"}
    model = {"hopping": hopping, "cutoff": 1.6, "onsite": {"N": -2.5}}
    assert_agrees_with_real_space(experiment(ribbon, model, dopant, 0.4))


@pytest.mark.parametrize("field", [{"magnetic": [0, 0, 300]}, {"magnetic": [200, 0, 0]}])
def test_a_field_leaves_no_images(field):
    case = experiment({"chirality": (4, 4)}, {}, {"kind": "divacancy"}, 0.7, field=field)
    assert not case.job.system.wire.originals
    assert_agrees_with_real_space(case)
