"""Defects without a net charge, against a neutral supercell, which is checked against DFTB+."""

from unittest import mock

import ase.io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import ensemble
from ensemble import DftbCalculator, EnsembleWarning, InputError
from ensemble.dftb.ideal import IdealElectrons
from ensemble.dftb.leads import Leads
from ensemble.dftb.neutrality import ROOM_TEMPERATURE, settled
from ensemble.structures import wires
from ensemble.structures.lattice import Patch, potentials_of
from ensemble.systems.building import build
from tests.campaigns import small
from tests.support import defect_transmissions

PHENYLENE = {"kind": "ribbon", "width": 3, "chirality": None}
NEUTRAL = {"kind": "dftb", "charges": "dftb2", "charge_margin": 9, "neutral_defects": True}
NITROGEN = {"kind": "substitution", "element": "N", "site": "interior"}


@given(st.floats(-0.5, 0.5), st.sampled_from([0, 1, 2]))
def test_the_search_fills_a_level_in_the_gap_with_the_defects_own_electrons(level, own):
    def defect_at(mu, _):
        holes, electrons = expit(np.array([-0.8 - mu, mu - 0.8]) / ROOM_TEMPERATURE)
        net = 2 * expit((mu - level) / ROOM_TEMPERATURE) - own + 4 * (electrons - holes)
        return mock.Mock(surplus=np.array([net]), mu=mu)

    leads = mock.Mock(at=lambda mu: mu, wire=mock.Mock(chemical_potential=0.0))
    with mock.patch("ensemble.dftb.neutrality.LoneDefect", defect_at):
        mu = settled(leads, None, None, 1e-5, "", True).mu
    assert 2 * expit((mu - level) / ROOM_TEMPERATURE) == pytest.approx(own, abs=0.015)


@pytest.mark.slow
def test_a_donor_has_the_charges_and_forces_that_it_has_in_a_neutral_supercell(skf):
    lattice, options = wires.ribbon("armchair", 3, hydrogen=True), {"smearing": ROOM_TEMPERATURE}
    size, cell = len(lattice.unit), lattice.units(0, 17)
    cell.symbols[8 * size + np.flatnonzero(lattice.unit.numbers == 6)[0]] = "N"
    cell.cell, cell.pbc = [0, 0, 17 * lattice.shift], (False, False, True)
    cell.calc = DftbCalculator(charges="dftb2", **options)

    dftb = cell.calc.settings(set(cell.symbols))
    patch = Patch(lattice.units(0, 11), 11)
    patch.atoms.numbers = cell.numbers[3 * size : -3 * size]
    leads = Leads(dftb, IdealElectrons(dftb, lattice).wire(lattice), patch, is_rough=False)
    neutral, free = (settled(leads, patch, None, 1e-5, "", x) for x in (True, False))
    assert abs(neutral.surplus.sum()) < 5e-3 and free.surplus.sum() < -0.1
    # The patch's end units border on leads that do not respond, and the donor's state reaches them.
    inner, same = slice(size, -size), slice(4 * size, -4 * size)
    np.testing.assert_allclose(neutral.surplus[inner], -cell.get_charges()[same], atol=2e-3)
    errors = [
        abs(x.loads().on_atoms[inner] - cell.get_forces()[same]).max() for x in (neutral, free)
    ]
    assert errors[0] < errors[1] / 10


@pytest.mark.slow
def test_a_neutral_donor_is_relaxed_stored_and_exported(run, skf, tmp_path):
    donor = NITROGEN | {"relax": "dftb", "relax_margin": 7, "fmax": 0.1}
    tables = {"wire": PHENYLENE, "sampling": {"energies": [-2.0], "realizations": 1}}
    tables |= {"disorder": {"cells": 30, "count": 2}}
    with pytest.warns(EnsembleWarning, match=r"cut where.*edge\. Raise model.charge_margin"):
        data = run(model=NEUTRAL, defects=[donor], **tables)
    with pytest.raises(InputError, match="neutral_defects is False here and True there"):
        run(model=NEUTRAL | {"neutral_defects": False}, defects=[donor], **tables)
    ase.io.write(path := tmp_path / "wire.extxyz", ensemble.export(tmp_path / "store.zarr", 0))
    stored = np.exp(data.log_transmission.values[0, 0, -1])
    assert ensemble.transmit(path, -2.0).transmission == pytest.approx(stored, rel=1e-5)
    assert ensemble.verify(tmp_path / "store.zarr").passed


@pytest.mark.slow
@pytest.mark.thorough
def test_a_neutral_divacancy_in_a_semiconducting_tube_settles_and_has_no_tail(skf):
    def built(margin):
        model = NEUTRAL | {"charges": "dftb3", "cutoff": 5.0, "charge_margin": margin}
        defect = {"kind": "divacancy", "orientation": "diagonal", "relax": "dftb"}
        defects = [defect | {"relax_margin": "converged"}]
        return build(small(wire={"chirality": (8, 0)}, model=model, defects=defects))

    systems = built(15), built(50)
    assert systems[0].details[0]["has_settled"] and systems[0].details[0]["potential_cut"] < 2e-3
    near, far = (2 - defect_transmissions(x, [-0.8, -0.65])[0] for x in systems)
    np.testing.assert_allclose(near, far, rtol=0.01)


@pytest.mark.slow
def test_a_metal_screens_its_defects_with_or_without_the_key(skf):
    def potentials(is_neutral):
        model = NEUTRAL | {"charge_margin": 5, "neutral_defects": is_neutral}
        system = build(small(model=model, defects=[NITROGEN | {"site": "any"}]))
        return potentials_of(system.geometry.patches[0].atoms)

    np.testing.assert_array_equal(potentials(True), potentials(False))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"model": {"kind": "dftb", "neutral_defects": True}}, "needs charges"),
        ({"model": {"neutral_defects": True}}, "does not apply"),
        ({"statistics": {"carrier_densities": "dopants"}}, "keeps its own"),
        (
            {"disorder": {"terms": [{"kind": "alloy", "element": "N", "fraction": 0.01}]}},
            "keeps its own",
        ),
    ],
)
def test_what_a_neutral_defect_contradicts_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        small(**{"model": NEUTRAL} | tables)
