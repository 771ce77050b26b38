import re

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.fd import calculate_numerical_forces
from ase.io import read
from ase.units import Bohr, Hartree
from scipy.spatial.transform import Rotation

from ensemble.dftb.calculators import DftbCalculator
from ensemble.dftb.model import DftbModel
from ensemble.dftb.parameters import known_sets, load_tables
from ensemble.dftb.skf import read_table
from ensemble.errors import InputError
from ensemble.models.atomistic import build_system
from ensemble.models.slater_koster import two_centre
from ensemble.structures.lattice import Lattice, bare
from tests.support import solver_at


def tagged(path, name):
    """A quantity from DFTB+'s _autotest.tag."""
    body = re.search(rf"^{name} *:.*\n((?: .*\n)+)", path.read_text(), re.MULTILINE).group(1)
    return np.array(body.split(), float)


def test_energy_forces_and_charges_match_dftbplus(data, skf, tmp_path):
    case = data / "dftbplus/non-scc/10-10Ctube"
    (tmp_path / "tube.gen").write_text(
        (case / "dftb_in.hsd").read_text().split("{\n")[1].split("}")[0]
    )
    atoms, tags = read(tmp_path / "tube.gen"), case / "_autotest.tag"
    atoms.calc = DftbCalculator("pbc", smearing=0)
    assert atoms.get_potential_energy() / Hartree == pytest.approx(-68.5728992, abs=1e-5)
    forces = atoms.get_forces().ravel() * Bohr / Hartree
    np.testing.assert_allclose(forces, tagged(tags, "forces"), atol=1e-4)
    populations = atoms.calc.results["populations"].reshape(-1, 4)[:, [0, 2, 3, 1]]  # s, y, z, x
    np.testing.assert_allclose(populations.ravel(), tagged(tags, "orbital_charges"), atol=1e-5)


@pytest.mark.slow
def test_channel_counts_match_dftbplus(data, skf):
    case = data / "dftbplus/transport/CNT"
    contact = read(case / "cnt_4pl.gen")[120:]
    period = contact.positions[20, 2] - contact.positions[0, 2]
    cell = bare(contact.numbers[:20], contact.positions[:20])
    model = DftbModel(load_tables("mio", "C"))
    wire = build_system(Lattice("tube", cell, abs(period)), model).wire
    expected = tagged(case / "_autotest.tag", "total_tunneling").round()
    assert [solver_at(wire, e).channels for e in np.linspace(-6, -5.5, 26)] == list(expected)
    assert list(expected) == [6] * 5 + [2] * 21


@pytest.mark.parametrize("name", ["3ob", "mio", "pbc", "matsci"])
def test_every_file_of_every_set_loads_and_passes_through_its_rows(name, skf):
    tables = {}
    for file in known_sets()[name]["files"]:
        tables |= load_tables(name, file.removesuffix(".skf").split("-"))
    assert {f"{a}-{b}.skf" for a, b in tables} == set(known_sets()[name]["files"])
    for table in tables.values():
        rows = np.arange(table.first_row, len(table.rows))
        np.testing.assert_allclose(table((rows + 1) * table.step), table.rows[rows], atol=1e-9)
        assert abs(table(np.array([table.reach - 1e-4]))).max() < 1e-9
        assert 0.4 < abs(table(np.array([1.4]))[0, 19]) < 0.9  # the ssσ overlap: no placeholder


@pytest.mark.parametrize(("parameters", "formula"), [("3ob", "CNOHHC"), ("pbc", "SiHSiHSiH")])
def test_forces_agree_with_finite_differences(parameters, formula, skf):
    rng = np.random.default_rng(1)
    positions = 1.6 * np.array(list(np.ndindex(1, 2, 3))) + rng.normal(0, 0.1, (6, 3))
    atoms = Atoms(formula, positions, cell=[0, 0, 5.0], pbc=(0, 0, 1))
    atoms.calc = DftbCalculator(parameters)
    expected = calculate_numerical_forces(atoms, eps=1e-5)
    np.testing.assert_allclose(atoms.get_forces(), expected, atol=1e-5)


def test_turning_a_molecule_keeps_its_levels(skf):
    rng, model = np.random.default_rng(2), DftbModel(load_tables("3ob", "CHNO"))
    atoms = bare(
        [6, 1, 7, 8], 1.5 * np.array(list(np.ndindex(1, 2, 2))) + rng.normal(0, 0.1, (4, 3))
    )
    turned = bare(atoms.numbers, Rotation.random(rng=rng).apply(atoms.positions))[::-1]
    for part in "hs":
        levels = (
            np.linalg.eigvalsh(getattr(model.onsite(a), part).toarray()) for a in (atoms, turned)
        )
        np.testing.assert_allclose(*levels, atol=1e-10)


def test_d_orbitals_follow_the_table_of_slater_and_koster():
    x, y, z = direction = np.array([2.0, 3.0, 6.0]) / 7
    forward, backward = np.random.default_rng(3).normal(size=(2, 1, 20))
    dds, ddp, ddd, pds, pdp, pps, ppp, sds, sps, _ = forward[0, :10]
    h = two_centre(direction[None], forward, backward, 9, 9)[0, 0]
    assert h[0, 1] == pytest.approx(x * sps)
    assert h[1, 0] == pytest.approx(-x * backward[0, 8])
    assert h[1, 2] == pytest.approx(x * y * (pps - ppp))
    assert h[0, 8] == pytest.approx((z * z - (x * x + y * y) / 2) * sds)
    assert h[1, 4] == pytest.approx(3**0.5 * x * x * y * pds + y * (1 - 2 * x * x) * pdp)
    assert h[4, 4] == pytest.approx(
        3 * x * x * y * y * dds
        + (x * x + y * y - 4 * x * x * y * y) * ddp
        + (z * z + x * x * y * y) * ddd
    )


@pytest.mark.parametrize("share", [0.0, 0.3, 0.6])
def test_a_cut_off_file_is_refused(share, skf, tmp_path):
    whole = (skf / "3ob-3-1/C-C.skf").read_bytes()
    (tmp_path / "C-C.skf").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=r"C-C\.skf (is cut off|has)"):
        load_tables(str(tmp_path), "C")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_saved_on_windows_gives_the_same_numbers(encoding, skf, tmp_path):
    original = skf / "mio-1-1/C-C.skf"
    content = original.read_text("latin-1").replace("\n", "\r\n") + "Universität"
    (tmp_path / "c-c.SKF").write_bytes(content.encode(encoding))
    found = load_tables(str(tmp_path), "C")["C", "C"]
    assert found.fingerprint == read_table(original, True).fingerprint
