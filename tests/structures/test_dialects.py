"""Files that LAMMPS and VASP 4 write, whose atoms are easy to take for other elements."""

import ase.io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import EnsembleWarning, InputError
from tests.structures.test_files import as_dump, as_xyz, assert_is, mixed, read, tube
from tests.support import INPUTS

LAMMPS = INPUTS / "lammps"


@pytest.mark.parametrize(
    ("name", "elements"),
    [
        ("unsorted.data", None),
        ("typed.data", None),
        ("typed.data", ["C", "N"]),
        ("typed-no-masses.data", ["C", "N"]),
        ("typed-no-masses.data", {"ca": "C", "nb": "N"}),
    ],
)
def test_labelled_types_keep_their_atoms(name, elements):
    assert_is(read(LAMMPS / name, elements=elements), ase.io.read(LAMMPS / "right.extxyz"))


@pytest.mark.parametrize(
    ("name", "elements", "formula"),
    [
        ("cell7.dump", {"7": "C"}, "C16"),
        ("cell7.dump", ["C"], "C16"),
        ("doped.dump", {"6": "C", "8": "N"}, "C143N"),
        ("doped.dump", ["C", "N"], "C143N"),
        ("typed-no-masses.data", ["C", "N"], "C142N2"),
        ("refused/g.dump", {"CA": "C"}, "C16"),
        ("../vasp4-title/N_doped_C_nanotube.vasp", ["C", "N"], "C31N"),
    ],
)
def test_a_type_is_no_atomic_number_and_a_label_no_symbol(name, elements, formula):
    with pytest.raises(InputError, match="Give elements = "):
        read(LAMMPS / name)
    assert read(LAMMPS / name, elements=elements).get_chemical_formula() == formula


@pytest.mark.parametrize("name", ["d.dump", "e.dump", "f.data", "g.data"])
def test_labels_and_comments_stand_wherever_lammps_allows_them(name):
    assert_is(read(LAMMPS / "refused" / name), ase.io.read(LAMMPS / "cell.extxyz"))


@given(
    st.permutations(range(16)),
    st.lists(st.integers(1, 200), min_size=2, max_size=2, unique=True),
    st.sampled_from(["{type}", "7 {type}", "{type} -0.5", "7 {type} -0.5"]),
    st.booleans(),
)
def test_a_data_file_in_any_order_with_any_types(
    tmp_path_factory, order, numbers, columns, by_label
):
    atoms, number = mixed(), dict(zip("CN", numbers, strict=True))
    word = {symbol: f"{symbol.lower()}a" if by_label else number[symbol] for symbol in "CN"}
    lines = ["a title", "16 atoms", f"{max(numbers)} atom types"]
    lines += [
        f"0 {length} {x}lo {x}hi" for length, x in zip(atoms.cell.lengths(), "xyz", strict=True)
    ]
    lines += ["", "Atom Type Labels", "", *(f"{number[x]} {x.lower()}a" for x in "CN")]
    lines += ["", "Masses", "", f"{word['N']} 14.007", f"{word['C']} 12.011 # sp2", "", "Atoms", ""]
    rows = (atoms[i] for i in order)
    lines += [
        f"{a.index + 1} {columns.format(type=word[a.symbol])} {a.x} {a.y} {a.z}" for a in rows
    ]
    (path := tmp_path_factory.mktemp("data") / "t.data").write_text("\n".join(lines))
    assert_is(read(path), atoms)


def test_a_dump_names_its_elements_by_their_masses(tmp_path):
    text = as_dump(mixed(), "type mass", lambda a: f"{a.number + 1} {a.mass}")
    (tmp_path / "t.dump").write_text(text)
    assert_is(read(tmp_path / "t.dump"), mixed())


@pytest.mark.parametrize(
    ("title", "is_read"),
    [
        ("C N", True),
        ("C N, relaxed", True),
        ("C31N", True),
        ("N1 C31 tube", True),
        ("N doped C nanotube", False),
        ("N in a C tube", False),
        ("NC nanotube", False),
        ("N-C", False),
    ],
)
def test_a_vasp_4_title_counts_only_if_it_gives_the_order(title, is_read, tmp_path):
    text = (INPUTS / "vasp4-title/N_doped_C_nanotube.vasp").read_text()
    (path := tmp_path / "POSCAR").write_text(text.replace("N doped C nanotube", title))
    if is_read:
        assert read(path).get_chemical_formula() == "C31N"
    else:
        with pytest.raises(InputError, match="Give elements = "):
            read(path)


@pytest.mark.parametrize("label", ["CA", "CD1", "co"])
def test_a_label_that_reads_as_a_metal_is_refused_with_the_key(label, tmp_path):
    (tmp_path / "t.xyz").write_text(as_xyz(tube(), lambda _: label))
    with pytest.raises(InputError, match=f'elements = {{ {label[:2].upper()} = "C" }}'):
        read(tmp_path / "t.xyz")
    assert_is(read(tmp_path / "t.xyz", elements={label[:2].upper(): "C"}), tube())


def test_a_sheet_that_is_cut_into_a_ribbon_is_warned_of(run):
    cell, sheet = (INPUTS / "sheet-axis" / f"{name}.extxyz" for name in ("cell", "sheet"))
    with pytest.warns(EnsembleWarning, match="periodic along its cell vector b.*ribbon"):
        ensemble.transmit(sheet, [0.3], lead=cell, axis="c")
    wire = {"kind": "structure", "file": cell, "axis": "c", "chirality": None}
    with pytest.warns(EnsembleWarning, match="ribbon"):
        run(wire=wire, defects=None, disorder={"count": None})


def test_a_turned_file_is_told_where_the_field_points(caplog):
    ribbon, cell = (INPUTS / "field-frame" / f"{name}.extxyz" for name in ("ribbon", "cell"))
    with pytest.warns(EnsembleWarning, match=r"is \(0, 500, 0\) T\. .*magnetic = \[500, 0, 0\]"):
        ensemble.transmit(ribbon, [0.5], lead=cell, field=[0, 500, 0])
    with caplog.at_level("INFO", "ensemble"):
        found = ensemble.transmit(ribbon, [0.5], lead=cell, field=[500, 0, 0])
    assert "cell.extxyz, that is (0, 0, -500) T" in caplog.text
    np.testing.assert_allclose(found.transmission, 0.3781143, atol=1e-7)
