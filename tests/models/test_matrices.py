import re

import numpy as np
import pytest

import ensemble
from ensemble import InputError
from ensemble.systems.building import build
from tests.campaigns import matrices_wire, small
from tests.support import after_every_defect, realization, solver_at


def from_files(wire, defect=None, **keys):
    defects = defect and [{"kind": "matrices", "file": defect}]
    table = {"kind": "matrices", "chirality": None, "file": wire} | keys
    return small(wire=table, defects=defects, disorder={"count": 1 if defect else None})


def alone(system, energy, kind=0):
    return np.exp(after_every_defect(solver_at(system.wire, energy), realization([kind], [0]))[0])


def test_siesta_graphene_gives_tbtrans_transmission_at_every_k_point(data, sisl):
    folder = data / "siesta-graphene"
    sections = (folder / "graphene.TBT.TRANS_Left-Right").read_text().split("# kb=")[1:]
    assert len(sections) == 11
    for section in sections:
        head, *rows = section.strip().splitlines()
        k = [round(float(x), 8) for x in head.split()[:3]]
        campaign = from_files(folder / "electrode.TSHS", folder / "graphene.TSHS", axis="a", k=k)
        system = build(campaign)
        for energy, expected in (map(float, row.split()) for row in rows):
            # TBtrans broadens its leads by a small η, and we do not.
            assert alone(system, energy) == pytest.approx(expected, abs=1e-3)


def test_hsx_and_tshs_agree_and_an_ambiguous_axis_is_refused(data, sisl):
    files = [data / "siesta-graphene" / f"electrode.{ending}" for ending in ("TSHS", "HSX")]
    one, other = (build(from_files(file, axis="a", k=[0, 1 / 3, 0])) for file in files)
    np.testing.assert_allclose(one.bands, other.bands, atol=1e-5)
    with pytest.raises(InputError, match="couples along 2 cell vectors"):
        build(from_files(files[0]))


def wannier_chain(folder, name, onsite):
    """Hoppings -1 and -0.2 i to the first and second neighbour, and -0.001 to the third."""
    n, hoppings = len(onsite), {1: -1, 2: -0.2j, 3: -0.001, -1: -1, -2: 0.2j, -3: -0.001}
    atoms = "\n".join(f"H {2 * i} 0 0" for i in range(n))
    (folder / f"{name}.win").write_text(
        f"num_wann = {n}\nbegin unit_cell_cart\nang\n{2 * n} 0 0\n0 20 0\n0 0 20\nend "
        f"unit_cell_cart\nbegin atoms_cart\nang\n{atoms}\nend atoms_cart\n"
    )
    centres = "\n".join(f"X {2 * i} 0 0" for i in range(n))
    (folder / f"{name}_centres.xyz").write_text(f"{2 * n}\n\n{centres}\n{atoms}\n")
    lines = ["made for a test", str(n), "7", " 1" * 7]
    for cell, j, i in np.ndindex(7, n, n):
        distance = (cell - 3) * n + j - i
        value = complex(hoppings.get(distance, 0) if distance else onsite[i])
        lines.append(f"{cell - 3} 0 0 {i + 1} {j + 1} {value.real:.6f} {value.imag:.6f}")
    (folder / f"{name}_hr.dat").write_text("\n".join(lines) + "\n")
    return folder / f"{name}.win"


def test_wannier90_wire_and_defect_are_cut_aligned_and_reported(tmp_path):
    wire = wannier_chain(tmp_path, "wire", [0.0])
    defect = wannier_chain(tmp_path, "defect", [0.7] * 3 + [1.5] + [0.7] * 3)
    system = build(from_files(wire, defect, threshold=0.01))
    assert re.search(r"up to 0\.001 eV are cut.*shifted by -0\.7 eV", " ".join(system.notes))
    assert system.cells_per_layer == (2, 1) and len(system.weights) == 2
    whole = sum(np.eye(12, k=k) * t for k, t in ((1, -1), (2, -0.2j)))
    whole = whole + whole.conj().T
    inside = whole[:8, :8] + np.diag([0, 0, 0, 0.8, 0, 0, 0, 0])
    far = np.pad(-0.001 * (np.eye(7, k=3) + np.eye(7, k=-3)), (0, 1))
    blocks = {"h0": whole[:2, :2], "h1": whole[:2, 2:4], "h": inside + far}
    expected = float(ensemble.transmit(blocks, [0.3]).transmission[0])
    assert [alone(system, 0.3, kind) for kind in (0, 1)] == pytest.approx([expected] * 2, rel=1e-8)
    assert 0.5 < expected < 0.95


def test_an_npz_defect_is_aligned_on_request_only(tmp_path):
    np.savez(tmp_path / "d.npz", h=np.diag([0.3, 0.8, 0.3]) - np.eye(3, k=1) - np.eye(3, k=-1))
    defect = {"kind": "matrices", "file": tmp_path / "d.npz"}
    kept, aligned = (
        build(small(**matrices_wire(tmp_path) | {"defects": [defect | x]}))
        for x in ({}, {"align": True})
    )
    assert alone(aligned, 1.0) == pytest.approx(3 / 3.25)
    assert alone(kept, 1.0) != pytest.approx(3 / 3.25) and "by up to 0.3 eV" in kept.notes[0]


def test_touching_matrix_defects_are_one_longer_defect(tmp_path):
    np.savez(tmp_path / "d.npz", h=[[0.5]])
    changes = matrices_wire(tmp_path) | {
        "defects": [{"kind": "matrices", "file": tmp_path / "d.npz"}]
    }
    wire = build(small(**changes, disorder={"min_gap": 0})).wire
    found = after_every_defect(solver_at(wire, 0.3), realization([0, 0], [0, 0]))[-1]
    expected = ensemble.transmit({"h0": 0, "h1": -1, "h": [[0.5, -1], [-1, 0.5]]}, 0.3)
    assert found == pytest.approx(float(expected.log_transmission[0]))
