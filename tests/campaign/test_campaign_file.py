import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import Campaign, InputError
from ensemble.spec.grids import energies_of
from ensemble.spec.models import MODELS
from ensemble.spec.wires import WIRES
from tests.campaigns import SMALL, matrices_wire, small, tables, toml

CLEAN = """# Réglages
[wire]
kind = "nanotube"
chirality = [10, 10]
[[defects]]
kind = "divacancy"
orientation = "diagonal-1"
[disorder]
cells = 10000
count = 5
min_gap = 2
"""


def load(tmp_path, content):
    path = tmp_path / "ma campagne é.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Campaign.from_file(path)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        CLEAN.replace("10000", "1e4"),
        CLEAN.replace("[10, 10]", '"(10,10)"'),
        CLEAN.replace("min_gap", "Min-Gap").replace("diagonal-1", "Diagonal 1"),
        CLEAN.replace(" = ", "\u00a0= "),
        CLEAN.replace("[[defects]]", "[defects]"),
    ],
)
def test_files_as_people_save_them_mean_the_same(content, tmp_path):
    assert load(tmp_path, content) == load(tmp_path, CLEAN)
    assert load(tmp_path, content).disorder.cells == 10_000


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("chirality", "chiralty", "no key 'chiralty'. Did you mean 'chirality'?"),
        ("[disorder]", "[disorders]", "Did you mean 'disorder'?"),
        ("10000", '"many"', "disorder.cells = 'many' is not valid: it must be a whole number"),
        ("10000", "true", "whole number"),
        ("10000", "10.5", "whole number"),
        ("10000", "10.000", "10.000 could mean 10 or 10000"),
        ("10000", "10,000", "decimal point"),
        ("10000", "-4", "greater than or equal to 1"),
        ("10000", "inf", "whole number"),
        ('"nanotube"', "“nanotube”", "straight quotes"),
        ("count = 5", "count = 5\nCount = 6", "given twice"),
        ("count = 5", "count = 5\nprobability = 0.1", "Keep one"),
        ("count = 5", "", "no disorder.count or probability"),
        ("[10, 10]", "[10, 10]\nwidth = 3", "'width' does not apply"),
        ("[10, 10]", "[10]", "two whole numbers"),
        ('"divacancy"', '"trivacancy"', "defects[1].kind = 'trivacancy'"),
        ('"divacancy"', r'"C:\new"', "control character"),
    ],
)
def test_a_mistake_is_named(old, new, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, CLEAN.replace(old, new))


def test_a_value_in_an_unknown_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        load(tmp_path, (CLEAN + '[model]\nparameters = "données"').encode("cp1252"))


junk = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
)


@pytest.mark.parametrize("table", ["wire", "model", "disorder", "sampling", "statistics", "sweep"])
@given(st.data())
def test_any_value_is_taken_or_refused_with_a_message(table, data):
    kinds = {"wire": WIRES.values(), "model": MODELS.values(), "sweep": ()}
    classes = kinds.get(table, [type(getattr(small(), table))])
    keys = sorted({key for each in classes for key in each.model_fields})
    keys = keys or [
        "chirality",
        "defect",
        "count",
        "in_step",
        "model.hopping",
        "defects[1]",
        "wire.k[2]",
    ]
    for key in keys:
        try:
            assert Campaign(**SMALL | {table: SMALL.get(table, {}) | {key: data.draw(junk)}})
        except InputError as error:
            assert str(error).startswith("campaign: ")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disorder": {"count": 101}}, "count = 101 does not fit.*the most is 100"),
        (
            {"disorder": {"count": None, "probability": 0.5}},
            "probability = 0.5 does not fit.*0.429",
        ),
        ({"model": {"cutoff": 1.0}}, "no coupling"),
        ({"model": {"cutoff": 1e-9}}, "no coupling"),
        (
            {
                "wire": {"chirality": [6, 0]},
                "defects": [{"kind": "divacancy", "orientation": "perpendicular"}],
            },
            'no bond of orientation "perpendicular".*"parallel"',
        ),
        ({"defects": [{"kind": "substitution", "element": "N"}]}, "no parameters for N"),
        ({"defects": [{"kind": "adsorbate", "element": "H"}]}, "no parameters for H"),
        ({"defects": [{"kind": "vacancy", "site": "edge"}]}, 'no site = "edge"'),
        ({"sampling": {"realizations": 1e9}}, "1,000,000,000 realizations.*148 GB"),
        (
            {"sampling": {"realizations": 1e7, "lengths": 10**5, "energies": list(range(20))}},
            "would take 164 TB",
        ),
        ({"wire": {"chirality": [5000, 5000]}}, "20,000 orbitals.*360 GB"),
        ({"wire": {"chirality": [200, 199]}}, "atoms in a unit cell"),
    ],
)
def test_what_cannot_run_is_refused_at_once_and_leaves_nothing(changes, message, run, tmp_path):
    with pytest.raises(InputError, match=message):
        run(**changes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"h1": [[0.0]]}, "no coupling"),
        ({"s1": [[0.6]]}, "indefinite overlap"),
        ({"h0": [[0, 1], [2, 0]], "h1": np.eye(2)}, r"not Hermitian: \[0, 1\] is 1"),
        ({"h1": np.eye(2)}, "must have"),
        ({"h0": [[np.nan]]}, "finite"),
        ({"h0": np.array([[{}]])}, "Python objects"),
        ({"s_1": [[0.1]]}, "unknown array 's_1'"),
        ({"period": -1}, "period"),
    ],
)
def test_bad_matrices_are_refused(arrays, message, run, tmp_path):
    with pytest.raises(InputError, match=message):
        run(**matrices_wire(tmp_path, **arrays), disorder={"count": None})


def test_a_cutoff_that_leaves_the_overlap_indefinite_is_refused(run, skf):
    with pytest.raises(InputError, match=r"indefinite overlap.*Raise the cutoff"):
        run(wire={"bond": 1.15}, model={"kind": "dftb", "cutoff": 1.3})


def test_relative_paths_start_at_the_campaign_file(tmp_path):
    (folder := tmp_path / "mes fils é").mkdir()
    matrices_wire(folder)
    changes = matrices_wire(tmp_path) | {"disorder": {"count": None}}
    changes["wire"]["file"] = "mes fils é\\wire.npz"
    assert Campaign.from_file(toml(tmp_path / "c.toml", **changes)).wire.file == folder / "wire.npz"


def test_a_grid_is_chosen_for_the_temperatures():
    campaign = small(sampling={"energies": None}, statistics={"temperatures": [100, 300]})
    energies = energies_of(campaign)
    assert 0.0 in energies and np.diff(energies).max() <= 0.0086 / 4
    assert energies[0] <= -8 * 0.02585 and energies[-1] >= 8 * 0.02585


def test_plan_counts_tiles_and_warns_of_a_narrow_window():
    plan = ensemble.plan(Campaign(**tables(statistics={"temperatures": [3000]})))
    assert plan.tiles == 3 * 2 and plan.core_hours > 0 and plan.disk > 12 * 3 * 5 * 8
    assert "window is too narrow" in str(plan) and "too coarse" in str(plan)


def test_plan_estimates_the_localization_length_of_dilute_impurities(tmp_path):
    np.savez(tmp_path / "site.npz", h=[[0.5]])
    changes = matrices_wire(tmp_path) | {
        "defects": [{"kind": "matrices", "file": tmp_path / "site.npz"}]
    }
    plan = ensemble.plan(small(**changes, disorder={"cells": 1200}, sampling={"energies": [1.0]}))
    (estimate,), reflection = plan.points[0].estimates, 0.25 / 3  # R / T = u² / (4 - E²)
    assert estimate.mean_free_path == pytest.approx(100 / reflection)
    assert estimate.localization_length == pytest.approx(200 / np.log(1 + reflection))
    assert "too short" in str(plan)
