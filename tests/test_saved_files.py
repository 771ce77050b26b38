"""Whole campaigns on files in tests/inputs, each of which is easy to misread."""

import shutil

import numpy as np
import pytest

import ensemble
from ensemble import InputError
from tests.support import INPUTS

# The Hamiltonians are those of ideal wires, so T is the number of channels.
CAMPAIGNS = {
    "gamma-only/c": [1, 1],
    "gamma-only/first": [1, 1],
    "gamma-only/siesta": [1, 1],
    "wannier-sign/c": [2, 1],
    "wannier-sign/control": [2, 1],
    "shared-centre/c": [2, 1],
    "hr-named/c": [1],
    "hr-named/control": [1],
    "wsvec/c": [2],
    # That of the same vacancy, saved in one piece.
    "wrapped-tube/c": [1.1120168],
    "wrapped-tube/axis": [1.1120168],
    "wrapped-tube/control": [1.1120168],
}


@pytest.mark.parametrize(("name", "expected"), CAMPAIGNS.items(), ids=CAMPAIGNS)
def test_a_campaign_gives_the_right_transmission(name, expected, run, request, recwarn):
    if "siesta" in name:
        request.getfixturevalue("sisl")
    found = np.exp(run(INPUTS / f"{name}.toml").log_transmission.values[0, : len(expected), -1])
    assert found == pytest.approx(expected, abs=1e-6)
    assert not [each for each in recwarn if "ends differ" in str(each.message)]


@pytest.mark.parametrize(
    "name", ["control.xyz", "labels.xyz", "numbers.xyz", "tube.data", "tube.lammpstrj"]
)
def test_an_ideal_tube_transmits_two_channels_in_every_format(name):
    folder = INPUTS / "formats"
    found = ensemble.transmit(folder / name, 0.3, lead=folder / "cell.extxyz")
    assert found.transmission.values == pytest.approx(2)


@pytest.mark.parametrize(
    ("folder", "name", "old", "new"),
    [
        ("wsvec", "wire_hr.dat", "-0.600000", "-0.500000"),
        ("wsvec", "wire_wsvec.dat", "use_ws_distance=.true.", "use_ws_distance=.false."),
        ("wannier-sign", "flipped_hr.dat", "1.000000", "1.100000"),
    ],
)
def test_a_change_in_a_file_that_the_campaign_does_not_name_is_noticed(
    folder, name, old, new, run, computed, tmp_path
):
    shutil.copytree(INPUTS / folder, tmp_path, dirs_exist_ok=True)
    run(tmp_path / "c.toml")
    tiles, text = len(computed), (tmp_path / name).read_text()
    (tmp_path / name).write_text(text.replace("\n", " \r\n"))
    run(tmp_path / "c.toml")
    assert len(computed) == tiles
    (tmp_path / name).write_text(text.replace(old, new))
    with pytest.raises(InputError, match="other contents"):
        run(tmp_path / "c.toml")
