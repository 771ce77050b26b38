"""Wannier90's files as its options, other programs and people leave them."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import Campaign, EnsembleWarning, InputError
from ensemble.importers import wannier90
from ensemble.importers.centres import on_their_atoms
from ensemble.importers.wire import read_wire
from tests.campaigns import experiment_of, solved_by
from tests.models.wannier_files import Model
from tests.support import INPUTS

RUNS = INPUTS / "w90-transport"


def bands_of(path):
    ideal = read_wire(path, None, (0, 0, 0), 0, None, 0).ideal
    phases = np.exp(1j * np.outer([0.3, 1, 2.2], np.arange(1, len(ideal.couplings) + 1)))
    onward = np.tensordot(phases, np.array(ideal.couplings)[:, 0], 1)
    return np.linalg.eigvalsh(ideal.onsite[0] + onward + onward.conj().mT)


def test_a_run_with_transport_has_the_bands_of_the_run_without():
    np.testing.assert_allclose(
        bands_of(RUNS / "transport4.win"), bands_of(RUNS / "plain4.win"), atol=1e-5
    )


def test_the_word_false_elsewhere_in_the_header_of_wsvec_changes_nothing(tmp_path):
    shutil.copytree(RUNS, tmp_path, dirs_exist_ok=True)
    text = (path := tmp_path / "plain4_wsvec.dat").read_text()
    path.write_text(text.replace("=.true.", "=.true. and write_ndegen_applied=.false."))
    np.testing.assert_array_equal(bands_of(tmp_path / "plain4.win"), bands_of(RUNS / "plain4.win"))
    path.write_text(text.replace("=.true.", "=.false."))
    assert abs(bands_of(tmp_path / "plain4.win") - bands_of(RUNS / "plain4.win")).max() > 0.01


PROJECTIONS = [[1.8, 4.130127, 0], [1.8, 4.530127, 1.25], [3.2, 4.130127, 0], [3.2, 4.530127, 1.25]]


def test_the_centres_in_a_hexagonal_box_are_those_of_the_run(tmp_path):
    np.testing.assert_allclose(
        wannier90.read(RUNS / "hex_tb.win").positions, PROJECTIONS, atol=1e-5
    )
    shutil.copy(RUNS / "hex_tb_tb.dat", tmp_path)
    assert "may be off" in wannier90.read(tmp_path / "hex_tb_tb.dat").notes[0]
    lines = (
        f"WF centre and spread {i} ( {x}, {y}, {z} ) 1.0" for i, (x, y, z) in enumerate(PROJECTIONS)
    )
    (tmp_path / "hex_tb.wout").write_text("\n".join(["Final State", *lines]))
    np.testing.assert_allclose(wannier90.read(tmp_path / "hex_tb_tb.dat").positions, PROJECTIONS)


@given(st.floats(0, 1), st.floats(0, 1), st.sampled_from([60, 120]))
def test_a_centre_anywhere_in_a_hexagonal_box_is_restored(first, second, degrees):
    angle = np.radians(degrees)
    cell = np.array([[10, 0, 0], [10 * np.cos(angle), 10 * np.sin(angle), 0], [0, 0, 3]])
    centre, (a, b, _) = np.array([first, second, 0.1]) @ cell, 2 * np.pi * np.linalg.inv(cell).T
    vectors = np.array([a, b, a + b if degrees == 60 else a - b])
    written = np.angle(np.exp(1j * vectors @ centre)) @ vectors * 2 / (3 * a @ a) + [0, 0, 0.3]
    found = on_their_atoms(written[None], cell, (0, 1), centre[None] + 0.4)
    np.testing.assert_allclose(found[0], centre, atol=1e-9)


def test_nothing_jumps_as_k_leaves_zero():
    for k in (0, 1e-9):
        with pytest.warns(EnsembleWarning, match="no _wsvec.dat") as caught:
            found = ensemble.transmit(
                INPUTS / "k-jump/sheet.win", [0.1], axis="a", fermi_energy=0, k=[0, k, 0]
            )
        assert len(caught) == 1 and found.transmission.item() == pytest.approx(2)


@pytest.mark.parametrize(
    "name", ["chain_hr.dat", "chain_hr.dat_sym", "chain_hr_v2.dat", "surplus_hr.dat"]
)
def test_comments_surplus_degeneracies_and_suffixes_are_read(name):
    found = ensemble.transmit(INPUTS / "wannier-refused" / name, [0.1, 1.99, 2.01], period=2)
    np.testing.assert_allclose(found.transmission, [1, 1, 0], atol=1e-9)


def test_a_unit_behind_a_number_is_read():
    assert wannier90.read(INPUTS / "wannier-refused/units.win").fermi_energy == -2.3


def spin_hall_strip(order, width=12, cells=1):
    """Two orbitals on a site, with no inversion symmetry. Its edges cannot backscatter."""
    one, x, y, z = np.eye(2), np.eye(2)[::-1], np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
    site = 2 * np.kron(one, z) + 0.5 * np.kron(y, y)
    along, across = (1j * np.kron(*pair) - np.kron(one, z) for pair in ((z, x), (one, y)))
    upper = np.kron(np.eye(width, k=1), across)
    blocks = {
        0: np.kron(np.eye(width), site) + upper + upper.conj().T,
        1: np.kron(np.eye(width), along),
    }
    model = Model(blocks, np.outer(np.arange(4 * width) // 4, [1.0, 0, 0]), 5.0)
    model = model.repeated(cells)
    index = np.arange(4 * width * cells).reshape(-1, 2, 2)  # site, spin, orbital
    index = index.transpose({"pairs": (0, 2, 1), "blocks": (1, 0, 2)}[order]).ravel()
    blocks = {r: block[np.ix_(index, index)] for r, block in model.blocks.items()}
    return Model(blocks, model.centres[index], model.period)


def transmissions(wire, **tables):
    experiment = experiment_of(
        wire={"kind": "matrices", "fermi_energy": 0} | wire,
        disorder={"cells": 200, "anderson": 2.0} | tables.pop("disorder", {}),
        sampling={"energies": [0.3], "lengths": 1},
        **tables,
    )
    return np.exp(solved_by(experiment, "auto", 2).log_transmission)


@pytest.mark.parametrize("order", ["pairs", "blocks"])
@pytest.mark.slow
def test_disorder_keeps_time_reversal_in_either_order_of_the_spins(order, tmp_path):
    wire = {"file": spin_hall_strip(order).write(tmp_path, "strip", "spinors = true")}
    # The two edges are coupled across the strip by that much.
    np.testing.assert_allclose(transmissions(wire), 2, atol=1e-5)
    supercell = spin_hall_strip(order, cells=3).write(tmp_path, "three", "spinors = true")
    defects = [{"kind": "matrices", "file": supercell}]
    found = transmissions(wire, defects=defects, disorder={"count": 40})
    np.testing.assert_allclose(found, 2, atol=1e-5)


def test_without_centres_the_order_of_the_spins_is_told_or_asked_for(tmp_path):
    for order in ("pairs", "blocks"):
        spin_hall_strip(order).write(tmp_path, order, "spinors = true")
        (tmp_path / f"{order}_centres.xyz").unlink()
    with pytest.raises(InputError, match="spin_order"):
        transmissions({"file": tmp_path / "pairs.win"})
    for order in ("pairs", "blocks"):
        found = transmissions({"file": tmp_path / f"{order}.win", "spin_order": order})
        np.testing.assert_allclose(found, 2, atol=1e-5)


def test_a_store_whose_spins_were_paired_wrongly_is_not_carried_on(run, tmp_path, monkeypatch):
    file = spin_hall_strip("blocks", 4).write(tmp_path, "strip", "spinors = true")
    campaign = Campaign(
        wire={"kind": "matrices", "file": file, "fermi_energy": 0},
        disorder={"cells": 10, "anderson": 1},
        sampling={"realizations": 1, "energies": [0.3], "lengths": 1},
    )
    with monkeypatch.context() as earlier:
        earlier.setattr("ensemble.systems.matrices.spin_order", lambda _: "pairs")
        run(campaign)
    with pytest.raises(InputError, match="misread it"):
        run(campaign)
    run(campaign, "new.zarr")
    assert run(campaign, "new.zarr").log_transmission.notnull().all()
