"""Fields, disorder terms and contacts, against Kwant on the exported atoms."""

import json

import numpy as np
import pytest

import ensemble
from ensemble.spec.campaign import validated
from tests.campaigns import experiment_of, solved_by
from tests.support import REFERENCE, ROOT, slow_but, thorough_but

KWANT = json.loads((REFERENCE / "kwant-wires.json").read_text())
every_case = pytest.mark.parametrize(
    "name", slow_but(KWANT["campaigns"], "along", "oblique", "rough armchair")
)


@every_case
def test_the_fast_solver_and_its_audit_give_kwants_transmission(name):
    tables = KWANT["campaigns"][name]
    experiment = experiment_of(**tables)
    fast = "transfer" if tables["disorder"]["terms"] else "bloch"
    for energy, expected in enumerate(np.array(KWANT["transmissions"][name])):
        if "wire" in tables:
            solver = experiment.job.solver(energy, "auto")
            assert solver.method == (fast if solver.channels else "transfer")
        for method in ("auto", "pivoted"):
            found = solved_by(experiment, method, energy=energy)
            np.testing.assert_allclose(
                np.exp(found.log_transmission[0, -1]),
                expected[1, 0] if "wire" in tables else expected,
                rtol=1e-6,
            )
            assert not found.fallback.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    thorough_but(
        [x for x in KWANT["campaigns"] if "junction" not in x],
        "along, chiral",
        "oblique",
        "all",
        "contacts",
    ),
)
def test_a_run_and_transmit_on_its_exported_file_give_kwants_conductance(name, run, cli, tmp_path):
    tables = KWANT["campaigns"][name] | {"statistics": {"chemical_potentials": [-0.45, 0.7]}}
    data = run(validated(tables, name, ROOT / "workflows"))
    has_spin = (tables["field"] or {}).get("zeeman")
    expected = np.array(KWANT["transmissions"][name])[:, 1, 0] / (2 if has_spin else 1)
    np.testing.assert_allclose(
        ensemble.reduce(data).mean_conductance[0, :, -1], expected, rtol=1e-6
    )
    assert cli("export", "store.zarr", "--realization", 0, "wire.extxyz")[0] == 0
    found = ensemble.transmit(tmp_path / "wire.extxyz", [-0.45, 0.7])
    np.testing.assert_allclose(found.conductance, expected, rtol=1e-5)  # the file has 8 decimals
    found = ensemble.transmit(ensemble.export(tmp_path / "store.zarr", 0, length=5), [-0.45, 0.7])
    np.testing.assert_allclose(found.log_transmission, data.log_transmission[0, :, 0], atol=1e-6)
    assert ensemble.verify(tmp_path / "store.zarr", samples=1).passed


@pytest.mark.slow
@pytest.mark.parametrize("name", KWANT["local"])
def test_the_density_and_the_currents_are_kwants(name, run, tmp_path):
    run(validated(KWANT["campaigns"][name], name, ROOT / "workflows"))
    found = ensemble.picture(tmp_path / "store.zarr", 0, energy=-0.45).squeeze("energy")
    first, second, currents = np.transpose(sorted(KWANT["local"][name]["currents"]))
    np.testing.assert_array_equal([found.bond_first, found.bond_second], [first, second])
    np.testing.assert_allclose(found.bond_current, currents, rtol=1e-6, atol=1e-9)
    expected = np.array(KWANT["local"][name]["density"]) / (2 * np.pi)
    np.testing.assert_allclose(found.atom_density, expected, rtol=1e-6, atol=1e-9)
