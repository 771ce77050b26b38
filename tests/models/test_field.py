"""A magnetic field, against closed forms, symmetries, and a sparse solve in another gauge."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, sparse

import ensemble
from ensemble import Campaign, InputError
from ensemble.models.bands import levels_at
from ensemble.spec.toml_files import read_toml
from ensemble.structures.lattice import rotation_about_z
from tests.campaigns import atoms_of, experiment_of, small, solved_by
from tests.support import ROOT, caroli, self_energy

FLUX_QUANTUM = constants.h / constants.e * 1e20  # T Å²
MAGNETON = constants.value("Bohr magneton in eV/T")
TUBE, ZIGZAG = {"chirality": (3, 3)}, {"kind": "ribbon", "edge": "zigzag", "width": 12}
CHAIN = {"kind": "matrices", "h0": [[0.0]], "h1": [[-1.0]], "period": 10.0}


def in_field(field, wire=TUBE, energies=(0.9,), defects=({"kind": "vacancy"},), **more):
    disorder = {"cells": 40, "count": 4 if defects else None} | more.pop("disorder", {})
    return experiment_of(
        wire=wire,
        field=field if isinstance(field, dict | None) else {"magnetic": field},
        defects=list(defects),
        disorder=disorder,
        sampling={"energies": list(energies), "lengths": 1},
        **more,
    )


def logs(experiment, realizations=3, method="auto", energy=0):
    return solved_by(experiment, method, realizations, energy).log_transmission[:, -1]


@pytest.mark.parametrize(("n", "flux"), [(5, 0.1), (8, 0.35)])
def test_a_flux_through_an_armchair_tube_opens_the_aharonov_bohm_gap(n, flux):
    # The bonds enclose a polygon, whose corners lie a third and two thirds of 2π/n apart.
    radius, angles = 3 * n * 1.42 / (2 * np.pi), 2 * np.pi / n * np.array([1 / 3, 1 / 6])
    area = n * radius**2 * (np.sin(angles[0]) + np.sin(angles[1]))
    gap = 2 * 2.7 * np.sin(np.pi * flux / n)
    energies = [-0.505 * gap, -0.495 * gap, 0.495 * gap, 0.505 * gap]
    job = in_field(flux * FLUX_QUANTUM / area, {"chirality": (n, n)}, energies).job
    assert [int(job.solver(i).channels) for i in range(4)] == [2, 0, 0, 2]
    assert job.system.wire.lead.order == n and job.solver(0).method == "bloch"


@given(st.tuples(*[st.floats(-500, 500)] * 3))
@pytest.mark.slow
def test_reversing_the_field_keeps_each_wires_transmission(field):
    there, back = (logs(in_field([sign * x for x in field], energies=[1.3])) for sign in (1, -1))
    np.testing.assert_allclose(there, back, atol=1e-6)


def in_another_gauge(atoms, model, field, energy):
    """A = (0, Bz x, Bx y - By x), about another origin."""

    def blocks(left, right, block):
        ends = [np.repeat(x.positions, model.counts(x), axis=0) for x in (left, right)]
        i, j = np.indices(block.h.shape)
        middle, step = (ends[0][i] + ends[1][j]) / 2 + [7, -3, 0], ends[1][j] - ends[0][i]
        (x, y), (bx, by, bz) = np.moveaxis(middle[..., :2], -1, 0), field
        flux = bz * x * step[..., 1] + (bx * y - by * x) * step[..., 2]
        return [m.toarray() * np.exp(2j * np.pi * flux / FLUX_QUANTUM) for m in (block.h, block.s)]

    count, sides = atoms.info["lead_atoms"], []
    for layer, sign in ((atoms[:count], -1), (atoms[-count:], 1)):
        beyond = layer.copy()
        beyond.positions[:, 2] += sign * atoms.info["period"]
        own, onward = model.onsite(layer), model.coupling(layer, beyond)
        sides.append(
            self_energy(*blocks(layer, layer, own), *blocks(layer, beyond, onward), energy)
        )
    h, s = blocks(atoms, atoms, model.onsite(atoms))
    return caroli(sparse.csr_array(energy * s - h), *sides)


@pytest.mark.slow
@pytest.mark.parametrize("field", [[0, 0, 900], [400, -700, 300]])
@pytest.mark.parametrize("chirality", [(3, 3), (4, 1)])
def test_dftb_with_its_overlap_does_not_depend_on_the_gauge(chirality, field, skf):
    disorder = {"cells": 14 if chirality == (3, 3) else 6, "count": 2}
    experiment = in_field(
        field, {"chirality": chirality}, model={"kind": "dftb"}, disorder=disorder
    )
    model, energy = (
        experiment.campaign.model.model({"C"}, 1.42),
        experiment.system.fermi_energy + 0.9,
    )
    expected = in_another_gauge(atoms_of(experiment), model, field, energy)
    assert experiment.job.solver(0).method == "bloch"
    assert np.exp(logs(experiment, 1)[0]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_ribbons_edge_channels_are_quantized_and_survive_disorder():
    ribbon, energies = ZIGZAG | {"width": 40}, [0.3, 0.85]  # Landau levels at 0.66 and 0.93 eV
    disorder = {"cells": 200, "anderson": 0.4}
    in_400_tesla, without = (
        in_field(b, ribbon, energies, (), disorder=disorder) for b in ([0, 400, 0], None)
    )
    for index, channels in enumerate((1, 3)):
        found = np.exp(logs(in_400_tesla, energy=index))
        # The two edges are 7 magnetic lengths apart, so a little tunnels across.
        np.testing.assert_allclose(found, channels, atol=0.02)
    assert (without.job.solver(1).channels - np.exp(logs(without, energy=1)) > 0.3).all()


@pytest.mark.slow
def test_edge_currents_of_electrons_run_clockwise_about_the_field():
    """Seen from +z, the left arm is followed by the right one, and the stem points down."""
    tables = read_toml(ROOT / "workflows/t-junction.toml")
    del tables["junction"]["arms"][2]["probability"], tables["defects"]
    more = {"disorder": {"length": 1}, "sampling": {"energies": [1.0], "lengths": 1}}
    (found,) = np.exp(logs(experiment_of(**tables | more, field={"magnetic": 15000}), 1))
    # The ribbons are a few magnetic lengths wide. This checks the sense of rotation.
    np.testing.assert_allclose(found, [[0, 0, 1], [1, 0, 0], [0, 1, 0]], atol=0.15)


@pytest.mark.slow
def test_breaking_time_reversal_lengthens_xi_by_2n_over_n_plus_1():
    """By DMPK, for N channels that weak disorder mixes."""
    found = []
    for field in (None, [0, 0, 1500]):
        experiment = experiment_of(
            wire={"chirality": (7, 0)},
            field=field and {"magnetic": field},
            disorder={"cells": 3000, "anderson": 1.2},
            sampling={"energies": [1.9], "lengths": 4},
        )
        every = solved_by(experiment, "auto", 200).log_transmission
        found.append(((every[:, 0] - every[:, -1]).mean(), int(experiment.job.solver(0).channels)))
    (without, channels), (within, same) = found
    assert channels == same and within > 5
    # DMPK holds for channels that mix completely, and the ratio has a standard error of 5%.
    assert without / within == pytest.approx(2 * channels / (channels + 1), rel=0.1)


@pytest.mark.parametrize("g_factor", [2.0, -0.44])
def test_zeeman_adds_the_two_spins_at_their_own_energies(g_factor):
    shift, defects = g_factor * MAGNETON * 300 / 2, [{"kind": "divacancy"}]
    field = {"magnetic": [0, 180, 240], "zeeman": True, "orbital": False, "g_factor": g_factor}
    apart = in_field(None, energies=[0.9 - shift, 0.9 + shift], defects=defects)
    expected = np.logaddexp(logs(apart), logs(apart, energy=1))
    np.testing.assert_allclose(logs(in_field(field, defects=defects)), expected, atol=1e-7)


@pytest.mark.slow
def test_a_sweep_of_the_field_has_its_tesla_and_one_conductance_with_or_without_spin(run):
    sweep = {"field.magnetic": ["-100 mT", 0, 50], "field.zeeman": [False, True]}
    data = run(sweep=sweep, sampling={"realizations": 3, "energies": [0.4], "lengths": 1})
    assert data.field_magnetic.values.tolist() == [-0.1, 0, 50] and data.field_magnetic.units == "T"
    assert data.channels.values.ravel().tolist() == [2, 4] * 3
    at_zero = data.sel(field_magnetic=0)
    expected = np.exp(at_zero.log_transmission[0].values).mean()
    np.testing.assert_allclose(ensemble.reduce(at_zero).mean_conductance, expected, rtol=1e-6)
    with_spin = ensemble.reduce(at_zero.log_transmission[1])
    np.testing.assert_allclose(with_spin.mean_conductance, expected, rtol=1e-6)


@pytest.mark.slow
def test_transmit_takes_the_field_in_the_devices_own_frame():
    experiment = in_field([300, 500, 100])
    atoms, turn = atoms_of(experiment), rotation_about_z(0.7)
    lead = atoms[: atoms.info["lead_atoms"]]
    lead.cell, lead.pbc = [0, 0, atoms.info["period"]], (False, False, True)
    atoms.positions = atoms.positions @ turn.T + [3, 1, 2]
    found = ensemble.transmit(atoms, [0.9], lead=lead, field=turn @ [300, 500, 100])
    assert found.log_transmission.item() == pytest.approx(logs(experiment)[0], abs=1e-6)


@pytest.mark.slow
def test_a_wire_that_its_defects_bend_counts_as_straight(run, cli, tmp_path):
    defects = [{"kind": "divacancy", "relax": "dftb", "relax_margin": "converged"}]
    tables = {"wire": {"chirality": (4, 4)}, "disorder": {"cells": 120, "count": 3}}
    data = run(small(**tables, defects=defects, field={"magnetic": [200, 0, 100]}))
    atoms = ensemble.export(tmp_path / "store.zarr", 1)
    assert "right_lead_motion" in atoms.info
    found = ensemble.transmit(atoms, [0.4]).log_transmission.item()
    assert found == pytest.approx(float(data.log_transmission[1, -1, -1]), abs=1e-6)


def test_the_bands_of_a_wire_without_time_reversal_cover_the_whole_zone(run):
    data = run(wire={"chirality": (4, 1)}, field={"magnetic": 2000}, disorder={"count": 1})
    lead = in_field(2000, {"chirality": (4, 1)}).system.wire.lead
    np.testing.assert_allclose(data.band_energy.sel(k=-0.5), levels_at(lead, -np.pi / 2), atol=1e-9)
    assert abs(data.band_energy.sel(k=-0.5) - data.band_energy.sel(k=0.5)).max() > 0.01


@pytest.mark.parametrize(
    ("wire", "field", "words"),
    [
        (CHAIN, {"magnetic": 1}, "orbital = false"),
        (
            CHAIN | {"spin_degeneracy": 1},
            {"magnetic": 1, "zeeman": True, "orbital": False},
            "already",
        ),
        (TUBE, {"magnetic": [1, 2]}, r"\[Bx, By, Bz\]"),
        (TUBE, {"magnetic": "5 eV"}, "number in T"),
        (TUBE, {"magnetic": 1, "orbital": False}, "zeeman = true"),
    ],
)
def test_what_cannot_be_done_right_is_refused(wire, field, words):
    with pytest.raises(InputError, match=words):
        ensemble.plan(Campaign(wire=wire, field=field, disorder={"cells": 10}))


def test_a_field_across_a_long_chiral_cell_is_refused_with_the_reason(skf):
    with pytest.raises(InputError, match="whole unit cell"):
        in_field([1, 0, 0], {"chirality": (13, 12)}, model={"kind": "dftb"})
