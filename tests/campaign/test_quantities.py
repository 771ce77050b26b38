import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import Campaign, InputError
from tests.campaigns import small, tables, toml


def test_a_campaign_with_units_is_the_one_without():
    def campaign(length, share, energy, kelvin, bond, force):
        return small(
            wire={"bond": bond},
            defects=[{"kind": "vacancy", "relax": "tersoff", "fmax": force}],
            disorder={"cells": None, "count": None, "length": length, "probability": share},
            sampling={"energies": [energy], "target_error": share},
            statistics={"temperatures": [kelvin], "chemical_potentials": energy},
        )

    plain = campaign(2000, 0.01, 0.1, 300, 1.44, 0.01)
    for length in ("2 µm", "2 μm", "2um", "2000 nm", "2e4 Å", "2 microns"):
        assert campaign(length, "1 %", "100 meV", "300 K", "0.144 nm", "10 meV/Å") == plain


@given(digits=st.integers(-99999, 99999), blank=st.sampled_from(["", " ", "\u00a0"]))
def test_a_prefix_gives_the_very_number_that_would_be_typed(digits, blank):
    found = small(sampling={"energies": f"{digits}{blank}meV"}).sampling.energies
    assert found == (float(f"{digits}e-3"),)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disorder": {"cells": None, "length": "2 eV"}}, "a number in nm"),
        ({"disorder": {"cells": None, "length": -1}}, "greater than 0 nm"),
        ({"disorder": {"cells": "2 µm"}}, "disorder.length"),
        ({"disorder": {"anderson": "1,5 eV"}}, "in eV.*with a point"),
        ({"sampling": {"energies": ["100 MeV"]}}, "a number in eV"),
        ({"statistics": {"temperatures": ["20 °C"]}}, "a number in K"),
        ({"wire": {"bond": 0.142}}, "at least 1 Å"),
    ],
)
def test_a_message_about_a_number_names_its_unit(changes, message):
    with pytest.raises(InputError, match=message):
        Campaign(**tables(**changes))


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("length = 2 µm", r'length = 2000 \(nm\) or length = "2 µm"'),
        ("anderson = 100meV", r'anderson = 0\.1 \(eV\) or anderson = "100meV"'),
        (
            "probability = 1 %",
            r'probability = 0\.01 \(defects per unit cell\) or probability = "1 %"',
        ),
        ("temperatures = [0, 300 K]", r"300 \(K\)"),
    ],
)
def test_a_unit_without_quotes_gets_advice_that_keeps_the_value(line, advice, tmp_path):
    path = toml(tmp_path / "c.toml")
    path.write_text(path.read_text() + line)
    with pytest.raises(InputError, match=advice):
        Campaign.from_file(path)


@pytest.mark.parametrize(
    ("start", "stop", "step", "expected"),
    [
        (-0.3, 0.3, 0.1, (-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3)),
        ("-20 meV", 0, "10 meV", (-0.02, -0.01, 0)),
        (0, 0.25, 0.1, (0, 0.1, 0.2)),
    ],
)
def test_energies_may_be_given_by_their_step(start, stop, step, expected):
    grid = {"start": start, "stop": stop, "step": step}
    assert small(sampling={"energies": grid}).sampling.energies == expected


@pytest.mark.parametrize("keys", [{"step": 0}, {"step": 1e-9}, {"step": 0.1, "count": 3}, {}])
def test_a_range_that_cannot_be_spanned_is_refused(keys):
    with pytest.raises(InputError, match="step"):
        small(sampling={"energies": {"start": 0, "stop": 1} | keys})


@pytest.mark.parametrize(
    ("wire", "carbons"),
    [({"chirality": [4, 1]}, 28), ({"chirality": None, "kind": "ribbon", "width": 7}, 14)],
)
def test_a_concentration_counts_defects_for_each_atom(wire, carbons, run):
    disorder = {"cells": 5000, "count": None, "concentration": "0.3 %"}
    sampling = {"realizations": 100, "energies": [20], "lengths": 1}
    data = run(wire=wire, disorder=disorder, sampling=sampling, solver={"tile": None})
    # Three standard errors of 21,000 defects.
    assert float(data.defect_count.mean()) == pytest.approx(0.003 * carbons * 5000, rel=0.02)
