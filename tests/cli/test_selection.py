"""`plot --select` draws what was asked for, or says why it cannot."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import ensemble
from ensemble.analysis.accessor import PLOTS
from tests.campaigns import small


@pytest.fixture(scope="module")
def stores(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("selection")
    tables = {
        "disorder": {"count": 40},
        "sampling": {"energies": {"start": -0.2, "stop": 0.2, "step": 0.04}},
        "statistics": {"chemical_potentials": [0.0]},
        "solver": {"tile": [12, 11]},
    }
    sweep = {"chirality": [[3, 3], [4, 4]]}
    for name, more in (("wire", {}), ("sweep", {"sweep": sweep})):
        ensemble.run(small(**tables, **more), folder / name, client, progress=False)
    return folder


@pytest.fixture
def drawn(monkeypatch):
    """The y values of each curve in the figures that are saved."""
    curves = []

    def save(figure, path, **_):
        curves.extend(np.asarray(line.get_ydata(), float) for line in figure.axes[0].lines)

    monkeypatch.setattr(Figure, "savefig", save)
    return curves


def shows(curves, log_conductance):
    expected = np.exp(log_conductance)
    return any(len(y) == len(expected) and np.allclose(y, expected, atol=0) for y in curves)


def typical(data):
    return data.log_transmission.mean("realization").values


@pytest.mark.parametrize("value", ["0.12", "120 meV"])
def test_an_energy_is_drawn_whatever_chemical_potential_the_campaign_has(value, stores, cli, drawn):
    assert cli("plot", stores / "wire", "--select", f"energy={value}")[0] == 0
    assert shows(drawn, typical(ensemble.open(stores / "wire").sel(energy=0.12)))


@pytest.mark.parametrize("value", ["4,4", "(4, 4)", "[4,4]", "4 4"])
def test_a_tube_is_selected_however_it_is_spelt(value, stores, cli, drawn):
    assert cli("plot", stores / "sweep", "--select", f"chirality={value}")[0] == 0
    assert shows(drawn, typical(ensemble.open(stores / "sweep").isel(chirality=1).sel(energy=0)))


def test_a_temperature_may_be_one_that_the_campaign_lacks(stores, cli, drawn):
    options = ["--temperatures", "0,300", "--select", "temperature=300"]
    assert cli("plot", stores / "wire", *options)[0] == 0
    data = ensemble.open(stores / "wire")
    assert shows(drawn, ensemble.reduce(data, temperatures=300).mean_log_conductance.values.ravel())
    assert not shows(drawn, typical(data.sel(energy=0)))


def test_a_value_that_snaps_far_gets_a_warning(stores, cli, drawn):
    status, text = cli("plot", stores / "wire", "--select", "energy=120")
    assert status == 0 and "Warning: There is no energy of 120 eV" in text and "0.2 eV" in text
    assert "Warning" not in cli("plot", stores / "wire", "--select", "energy=0.1201")[1]


@pytest.mark.parametrize("kind", PLOTS)
@pytest.mark.parametrize("selection", ["energy=0.12", "length=30", "chemical_potential=3"])
def test_no_plot_is_empty_with_exit_status_0(kind, selection, stores, cli, drawn, tmp_path):
    status, text = cli("plot", stores / "wire", "--kind", kind, "--select", selection)
    if status:
        assert status == 2 and "Error: " in text and not list(tmp_path.glob("*.png"))
    else:
        assert kind in ("distribution", "defect") or any(np.isfinite(y).any() for y in drawn)
