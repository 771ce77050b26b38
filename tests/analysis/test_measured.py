"""What a laboratory measures, against closed forms: R(L), a transistor, doping, and heat."""

import numpy as np
import pytest
import xarray as xr
from scipy import constants
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit

import ensemble
from ensemble import Campaign, EnsembleWarning, InputError
from ensemble.analysis.decay import Verdict
from ensemble.analysis.free_path import PathStatus
from ensemble.analysis.ohmic import Lines
from ensemble.analysis.transistor import Gate
from tests.campaigns import experiment_of
from tests.schedulers import assert_reduces_without_the_users_scheduler

QUANTUM = constants.h / (2 * constants.e**2)
KT = constants.k * 300 / constants.e
LORENZ = (np.pi * constants.k / constants.e) ** 2 / 3
CHAIN = {"kind": "matrices", "h0": [[0.0]], "h1": [[-1.0]], "period": 10.0}
# Its bands are ±√(0.3² + 4 cos²(k/2)), for a period of 1 nm.
GAPPED = CHAIN | {"h0": [[0.3, -1], [-1, -0.3]], "h1": [[0, 0], [-1, 0]]}
IMPURITY = {"kind": "matrices", "h": [[1.0]]}
WARM = {"temperatures": 300}
METAL = {"kind": "metal", "length": 5, "broadening": 0.3, "shift": -0.4, "screening_length": 1}


def ideal(wire=CHAIN, **tables):
    usual = {"disorder": {"cells": 100}, "sampling": {"realizations": 1, "lengths": 2}}
    return Campaign(wire=wire, **usual | {"statistics": WARM} | tables)


def summary_of(data, **options):
    return ensemble.reduce(data, **options).compute().squeeze()


def excess_of_gapped(level):
    def filled(k):
        energy = np.hypot(0.3, 2 * np.cos(k / 2))
        return expit((level - energy) / KT) - expit((-level - energy) / KT)

    return 2 / np.pi * quad(filled, 0, np.pi, epsabs=0, limit=200)[0] if level else 0.0


def conductance_of_gapped(level):
    top = np.hypot(0.3, 2)
    return sum(expit((x - 0.3) / KT) - expit((x - top) / KT) for x in (level, -level))


@pytest.mark.slow
def test_the_resistivity_is_that_of_the_defects_and_phonons_in_series(run):
    tables = {"defects": IMPURITY, "disorder": {"cells": 4000, "probability": 0.01}}
    tables["inelastic"] = {"dephasing_length": "1 pm", "mean_free_path": "0.5 µm"}
    sampling = {"realizations": 200, "lengths": 20, "energies": [0.0]}
    summary = summary_of(run(Campaign(wire=CHAIN, sampling=sampling, **tables)))
    expected = {"resistivity": QUANTUM * (1 / 500 + 0.01 / 4), "contact_resistance": QUANTUM}
    for name, value in expected.items():
        assert abs(summary[name] - value) < 4 * summary[f"{name}_error"] < 0.6 * value
    assert summary.localization_status == summary.thermal_localization_status == Verdict.OHMIC
    assert np.isnan(summary.localization_length) and summary.mean_free_path == pytest.approx(400)


@pytest.mark.slow
def test_xi_is_given_only_while_dephasing_leaves_it_alone(run):
    tables = {"disorder": {"cells": 1200, "anderson": 0.8}}
    tables["sweep"] = {"inelastic.dephasing_length": [3e4, 1e14, np.inf]}
    sampling = {"realizations": 30, "lengths": 12, "energies": [0.5]}
    summary = summary_of(run(Campaign(wire=CHAIN, sampling=sampling, **tables)))
    assert summary.localization_status.values.tolist() == [Verdict.DEPHASED, 0, 0]
    np.testing.assert_allclose(*summary.localization_length[1:], rtol=1e-4)
    assert summary.mean_free_path_status[0] == PathStatus.NOT_THE_BARE_WIRE
    assert summary.resistivity.isnull().all()


def test_a_resistance_that_bends_has_no_resistivity():
    lengths = np.arange(1.0, 21)
    for resistance, expected in (
        (2 + 3 * lengths, 3),
        (np.exp(lengths / 8), np.nan),
        (5 + 0 * lengths, 0),
    ):
        lines = Lines(lengths, [lengths > 2, lengths >= 10])
        lines.add(-np.log([resistance] * 3))
        assert lines.best().slope == pytest.approx(expected, nan_ok=True)


@pytest.mark.slow
def test_with_dephasing_the_default_grid_resolves_each_wire_and_a_coarse_one_says_so(run):
    def conductances(name, **sampling):
        tables = {"defects": IMPURITY, "disorder": {"cells": 3000, "count": 30}, "statistics": WARM}
        sampling |= {"realizations": 3, "lengths": 1}
        data = run(
            Campaign(wire=CHAIN, inelastic={"dephasing_length": 1500}, sampling=sampling, **tables),
            name,
        )
        return data.ensemble.wires().conductance.values, np.diff(data.energy).max()

    usual, step = conductances("usual.zarr")
    assert step == pytest.approx(0.001)  # ħv / L_φ is 2 eV nm / 1500 nm
    fine, _ = conductances("fine.zarr", energies={"start": -0.21, "stop": 0.21, "step": step / 3})
    np.testing.assert_allclose(usual, fine, rtol=0.01)
    with pytest.warns(EnsembleWarning, match=r"does not resolve T\(E\).*0.0013 eV"):
        conductances("coarse.zarr", energies={"start": -0.21, "stop": 0.21, "step": 0.005})


@pytest.fixture
def transistor(run):
    gate = {"voltages": {"start": -0.2, "stop": 1, "step": 0.02}, "capacitance": "100 pF/m"}
    return run(ideal(GAPPED, gate=gate))


@pytest.mark.slow
def test_a_clean_channel_follows_its_own_charge_and_the_fermi_function(transistor, tmp_path):
    volts = constants.e * 1e18 / 0.1
    levels = [
        brentq(lambda x, v=v: x + volts * excess_of_gapped(x) - v, -2, 2)
        for v in transistor.gate_voltage.values
    ]
    stored = xr.open_zarr(tmp_path / "store.zarr").channel_potential
    np.testing.assert_allclose(-stored, levels, atol=2e-4)
    summary = summary_of(transistor).isel(length=-1)
    expected = conductance_of_gapped(-stored.values)
    np.testing.assert_allclose(summary.mean_conductance, expected, rtol=0.01)
    steepest = np.diff(np.log10(expected)).max() / 20  # so small a gap lets holes pass too
    assert summary.mean_subthreshold_swing == pytest.approx(1 / steepest, abs=0.05)
    assert summary.mean_log_on_off_ratio == pytest.approx(
        np.log10(expected[-1] / expected.min()), abs=0.01
    )
    assert 0.2 < summary.mean_threshold_voltage < 0.3
    for kind in ("transfer", "seebeck", "carrier-density", "power-factor", "resistance"):
        line = transistor.ensemble.plot(kind, along="gate_voltage").lines[0]
        np.testing.assert_array_equal(line.get_xdata(), transistor.gate_voltage)
    one = summary_of(transistor.sel(gate_voltage=0.4))
    xr.testing.assert_allclose(
        one.mean_conductance[-1], summary.mean_conductance.sel(gate_voltage=0.4)
    )
    with pytest.raises(InputError, match="gate's potentials are those for μ = 0"):
        ensemble.reduce(transistor, chemical_potentials=0.1)


def test_a_long_clean_channel_gives_59_5_millivolts_a_decade(run):
    gate = {"voltages": [0.2, 0.25, 0.3], "capacitance": 0.1}
    data = run(ideal(GAPPED | {"h0": [[0.6, -1], [-1, -0.6]]}, gate=gate))
    swings = summary_of(data).mean_subthreshold_swing
    np.testing.assert_allclose(swings, 1e3 * KT * np.log(10), atol=0.01)


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_figures_of_a_textbook_transistor(polarity):
    """G = μ C (V - V_th) / L above the threshold, and 80 mV a decade far below it."""
    volts, scale, lengths = np.linspace(-1, 3, 401), 0.08 / np.log(10), np.array([500.0])
    siemens = 1000e14 * 0.2e-18 / lengths * scale * np.logaddexp(0, (volts[:, None] - 0.4) / scale)
    figures = Gate(polarity * volts, 0.2, polarity).figures(np.log(QUANTUM * siemens), lengths)
    expected = {
        "threshold": 0.4 * polarity,
        "swing": 80,
        "mobility": 1000,
        "on": QUANTUM * siemens.max(),
    }
    assert {key: figures[key].item() for key in expected} == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("wire", "geometry", "logarithm"),
    [
        ({"chirality": (10, 0)}, "coaxial", np.log(1 + 5 / 0.39145)),
        ({"chirality": (10, 0)}, "planar", np.arccosh(1 + 5 / 0.39145)),
        # A narrow strip is a wire of a quarter of its width.
        ({"kind": "ribbon", "edge": "armchair", "width": 7}, "planar", np.log(8 * 5 / 0.73785)),
    ],
)
def test_an_oxide_has_the_capacitance_of_its_shape(wire, geometry, logarithm):
    gate = {"voltages": 0, "geometry": geometry, "oxide_thickness": 5, "permittivity": 16}
    reservoirs = experiment_of(wire=wire, disorder={"cells": 10}, gate=gate).reservoirs
    expected = 2 * np.pi * 16 * constants.epsilon_0 * 1e9 / logarithm
    assert reservoirs.capacitance == pytest.approx(expected, rel=3e-3)


@pytest.mark.slow
def test_a_gate_with_contacts_is_a_run_for_each_voltage(run):
    """There the contacts' shift and μ are moved by the channel's potential."""
    tables = {"wire": GAPPED, "disorder": {"cells": 12, "anderson": 0.3}}
    tables["sampling"] = {"realizations": 3, "lengths": 2}
    gate = {"voltages": [0.15, 0.6], "capacitance": 0.1}
    data = run(Campaign(**tables, contacts=METAL, gate=gate, statistics=WARM))
    summary, wires = summary_of(data), data.ensemble.wires().squeeze()
    for index, potential in enumerate(data.channel_potential.values):
        tables["sampling"]["energies"] = np.r_[np.arange(-0.701, 0.9, 0.004), 0.29999, 0.30001]
        statistics = WARM | {"chemical_potentials": -potential}
        contacts = METAL | {"shift": -0.4 - potential}
        alone = run(Campaign(**tables, contacts=contacts, statistics=statistics), f"{index}.zarr")
        expected = alone.ensemble.wires().conductance.squeeze()
        np.testing.assert_allclose(wires.conductance[:, index], expected, rtol=0.01)
        np.testing.assert_allclose(
            summary.mean_conductance[index], expected.mean("realization"), rtol=0.01
        )
    np.testing.assert_allclose(
        summary.std_threshold_voltage, wires.threshold_voltage.std("realization", ddof=1)
    )


@pytest.mark.slow
def test_a_grid_that_misses_the_levels_between_two_barriers_says_so(run):
    """Holes pass through resonances of under 1 meV, and a fine grid changes G by up to 20%."""
    tables = {"disorder": {"cells": 12, "anderson": 0.3}, "sampling": {"realizations": 8}}
    with pytest.warns(EnsembleWarning, match="resonances"):
        summary_of(run(ideal(GAPPED, contacts=METAL, **tables)))


@pytest.mark.slow
def test_a_carrier_density_sets_mu_at_each_temperature(run):
    densities = ["1e5 /cm", -0.05]
    statistics = {"temperatures": [77, 300], "carrier_densities": densities}
    data = run(ideal(GAPPED, statistics=statistics))
    assert_reduces_without_the_users_scheduler(data)
    summary = summary_of(data).sel(temperature=300)
    levels = summary.channel_chemical_potential.values
    np.testing.assert_allclose([excess_of_gapped(x) for x in levels], [0.01, -0.05], rtol=3e-3)
    np.testing.assert_allclose(
        summary.mean_conductance[:, -1], conductance_of_gapped(levels), rtol=0.01
    )
    slopes = [(excess_of_gapped(x + 1e-4) - excess_of_gapped(x - 1e-4)) / 2e-4 for x in levels]
    np.testing.assert_allclose(summary.density_of_states, slopes, rtol=3e-3)


@pytest.mark.parametrize(
    ("tables", "per_cell"),
    [
        ({"defects": {"kind": "substitution", "element": "N"}}, 0.02),
        ({"disorder": {"terms": [{"kind": "alloy", "element": "B", "fraction": 0.002}]}}, -0.024),
    ],
    ids=["nitrogen", "boron alloy"],
)
def test_dopants_fill_a_metallic_tubes_two_bands(tables, per_cell, run):
    """Those hold 4 / π ħv states for each eV and nm, with ħv = 3 t a / 2."""
    disorder = {"cells": 100} | tables.get("disorder", {"probability": 0.02})
    campaign = Campaign(
        **tables | {"disorder": disorder},
        wire={"chirality": (3, 3)},
        model={"onsite": {"B": 1.0, "N": -1.0}},
        sampling={"realizations": 2, "lengths": 1},
        statistics={"carrier_densities": "dopants"},
    )
    summary, states = summary_of(run(campaign)), 4 / (np.pi * 1.5 * 2.7 * 0.142)
    assert summary.carrier_density == pytest.approx(per_cell / 0.24595, rel=1e-4)
    assert summary.channel_chemical_potential == pytest.approx(
        per_cell / 0.24595 / states, rel=1e-3
    )
    assert summary.density_of_states == pytest.approx(states, rel=0.01)


def test_the_mobility_is_drudes(run):
    """A chain has n = 2 (k - π/2) / π beyond half filling, and ℓ = 4 sin²k / ρ U²."""
    tables = {"defects": IMPURITY, "disorder": {"cells": 100, "probability": 0.01}}
    summary = summary_of(run(ideal(statistics={"chemical_potentials": 1.0}, **tables)))
    expected = 300 / QUANTUM / (constants.e / 3) * 1e-14
    assert summary.mobility == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("thermal", ["grid", pytest.param("resolved", marks=pytest.mark.slow)])
def test_a_metal_obeys_wiedemann_and_franz(thermal, run):
    sampling = {"realizations": 2, "lengths": 1, "thermal": thermal}
    data = run(ideal(sampling=sampling, statistics={"temperatures": [100, 300], "biases": 0.01}))
    summary, wires = summary_of(data), data.ensemble.wires()
    expected = LORENZ * summary.temperature / QUANTUM
    np.testing.assert_allclose(summary.mean_heat_conductance, expected, rtol=5e-4)
    np.testing.assert_allclose(wires.heat_conductance[0].squeeze(), expected, rtol=5e-4)
    np.testing.assert_allclose(wires.current, 0.01 / QUANTUM, rtol=1e-3)


def test_below_a_band_edge_the_lorenz_number_is_boltzmanns(run):
    """With T = 1 above an edge 12 kT away, S = -(k/e) (12 + 1), and the Lorenz number is (k/e)²."""
    statistics = WARM | {"chemical_potentials": -2 - 12 * KT}
    summary, unit = (
        summary_of(run(ideal(statistics=statistics))).isel(length=0),
        constants.k / constants.e,
    )
    siemens = np.exp(-12) / QUANTUM
    assert summary.mean_heat_conductance == pytest.approx(siemens * 300 * unit**2, rel=0.01)
    assert summary.mean_power_factor == pytest.approx(siemens * (13 * unit) ** 2, rel=0.01)


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.slow
def test_each_wires_own_numbers_are_lazy_and_make_up_the_summary(run):
    statistics = {"temperatures": 300, "chemical_potentials": [0.0, 0.02], "biases": 0.02}
    data = run(
        sampling={"energies": None}, statistics=statistics, sweep={"count": [3, 9]}, solver=None
    )
    wires, summary = data.ensemble.wires(), ensemble.reduce(data)
    assert wires.conductance.chunks and "count" in wires.current.dims
    for own, mean in (
        ("conductance", "mean_conductance"),
        ("log_conductance", "mean_log_conductance"),
        ("current", "mean_current"),
        ("seebeck_coefficient", "seebeck_coefficient"),
    ):
        values = wires[own].compute()
        np.testing.assert_allclose(values.mean("realization"), summary[mean], rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(
            values.var("realization", ddof=1), summary[f"var_{own}"], rtol=1e-6, atol=1e-20
        )
    # By hand, with the trapezoid rule.
    weights = 1 / np.cosh(data.energy / (2 * KT)) ** 2
    by_hand = (np.exp(data.log_transmission) * weights).sum("energy") / weights.sum()
    np.testing.assert_allclose(
        wires.conductance.isel(chemical_potential=0).squeeze(), by_hand, rtol=1e-3
    )

    one = data.sel(count=9)
    for variable, options in (("conductance", {"chemical_potentials": 0}), ("transmission", {})):
        histogram = one.ensemble.distribution(variable=variable, bins=5, **options)
        assert histogram.density.sum() * np.diff(histogram[variable])[0] == pytest.approx(1)
        assert 0 < histogram[variable].min() < histogram[variable].max() < 2
    line = one.ensemble.plot("seebeck", along="chemical_potential").lines[0]
    np.testing.assert_allclose(line.get_ydata(), summary.seebeck_coefficient[1, 0, :, -1])
    with pytest.raises(InputError, match=r"does not depend on 'energy'\. Plot it along one of"):
        one.ensemble.plot("seebeck", along="energy")
