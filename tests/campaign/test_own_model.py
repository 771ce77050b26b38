"""A model that is given in Python, with no file in between."""

import numpy as np
import pytest
from ase import build
from scipy import sparse

import ensemble
from ensemble import Campaign, InputError
from ensemble.models.pi import PiModel
from tests.campaigns import contents, small
from tests.support import atoms_transmission

CHAIN = {"kind": "matrices", "h0": 0.0, "h1": sparse.csr_array([[-1.0]]), "period": "1 nm"}
FEW = {"realizations": 3, "energies": [0.4], "lengths": 2}


def chain(shift=0.5, **disorder):
    defects = [{"kind": "matrices", "h": np.array([[shift]])}]
    return Campaign(
        wire=CHAIN, defects=defects, disorder={"cells": 20, "count": 1} | disorder, sampling=FEW
    )


def test_arrays_are_a_wire_and_its_defect_and_a_changed_one_is_noticed(run, cli, client, tmp_path):
    assert np.exp(run(chain()).log_transmission.values[:, 0, -1]) == pytest.approx(3.84 / 4.09)
    with pytest.raises(InputError, match=r"defects\[1\].h is array"):
        run(chain(0.6))
    assert cli("run", tmp_path / "store.zarr", "--scheduler", client.scheduler.address)[0] == 0


def test_a_hopping_function_that_is_the_pi_band_gives_the_pi_band(run):
    def hopping(first, second, vectors):
        return -2.7 * np.exp(-3 * (np.linalg.norm(vectors, axis=1) / 1.42 - 1))

    own = run(model={"hopping": hopping, "cutoff": 2.6}, sampling=FEW)
    built_in = run(name="pi.zarr", model={"decay": 3, "cutoff": 2.6}, sampling=FEW)
    np.testing.assert_allclose(own.log_transmission, built_in.log_transmission, atol=1e-8)


def stiffer_along_x(first, second, vectors):
    return -2.7 - 0.4 * vectors[:, 0] ** 2


class StifferAlongX(PiModel):
    def pair_blocks(self, first, second, vectors):
        values = stiffer_along_x(first, second, vectors)
        return np.array([values, 0 * values])[:, :, None, None]


def test_hoppings_that_depend_on_direction_do_not_use_the_tubes_symmetry(run, tmp_path):
    model = {"hopping": stiffer_along_x, "cutoff": 1.9}
    data = run(model=model, sampling=FEW, wire={"fermi_energy": 0})
    atoms = ensemble.export(tmp_path / "store.zarr", 1)
    stored = float(data.log_transmission[1, 0, -1])
    assert np.log(atoms_transmission(atoms, StifferAlongX(), 0.4)) == pytest.approx(stored)
    again = ensemble.transmit(atoms, 0.4, model=model, fermi_energy=0)
    assert again.log_transmission.item() == pytest.approx(stored)
    with pytest.raises(InputError, match="chiral"):
        run(name="b.zarr", model=model, wire={"chirality": [4, 1]})


def test_a_boron_nitride_tube_has_the_gap_of_its_two_levels():
    cell = build.nanotube(6, 0, bond=1.45)
    rings = np.unique(cell.positions[:, 2].round(3), return_inverse=True)[1]
    cell.numbers = np.where(rings % 2, 7, 5)
    model = {"hopping": lambda a, b, v: -2.5, "cutoff": 1.7, "onsite": {"B": 2.3, "N": -2.3}}
    found = ensemble.transmit(cell * (1, 1, 3), [2.29, 2.31], lead=cell, model=model)
    assert found.transmission.values == pytest.approx([0, 2])


@pytest.mark.parametrize(
    ("hopping", "message"),
    [
        (lambda a, b, v: -2.7 + v[:, 2], "not Hermitian"),
        (lambda a, b, v: v, "one real number in eV for each pair"),
        (lambda a, b, v: 1j, "one real number"),
        (lambda a, b: 0, "fails with TypeError"),
    ],
)
def test_a_hopping_function_that_is_wrong_is_refused(hopping, message, run):
    with pytest.raises(InputError, match=message):
        run(model={"hopping": hopping, "cutoff": 1.9})


@pytest.mark.slow
def test_an_edited_hopping_function_does_not_resume(run, computed):
    table = {"t": -2.7}
    model = {"hopping": lambda a, b, vectors: table["t"], "cutoff": 1.9}
    run(model=model, sampling=FEW)
    run(model=model | {"hopping": lambda *pair: -2.7}, sampling=FEW)
    assert len(computed) == 1
    table["t"] = -2.71
    with pytest.raises(InputError, match=r"model\.hopping has other contents"):
        run(model=model, sampling=FEW)


def wavy(positions, rng):
    return 0.3 * np.sin(positions[:, 2] / 5 + rng.uniform(0, 7)) + 0.1 * positions[:, 0]


def with_function(function, **changes):
    disorder = {"cells": 60, "count": 3, "terms": [{"function": function}]}
    return small(disorder=disorder | changes, sampling=FEW)


@pytest.mark.slow
def test_a_function_gives_each_site_its_energy_and_no_code_is_stored(run, tmp_path):
    data, store = run(campaign := with_function(wavy)), tmp_path / "store.zarr"
    atoms = ensemble.export(store, 2, campaign=campaign)
    expected = np.log(atoms_transmission(atoms, PiModel(), 0.4))
    assert float(data.log_transmission[2, 0, -1]) == pytest.approx(expected)
    inside = atoms[atoms.arrays["onsite"] != 0]
    waves = (inside.arrays["onsite"] - 0.1 * inside.positions[:, 0]) / 0.3
    heights = (inside.positions[:, 2] - atoms.info["wire_start"]) / 5
    fit, residual, *_ = np.linalg.lstsq(np.c_[np.sin(heights), np.cos(heights)], waves)
    assert np.linalg.norm(fit) == pytest.approx(1) and residual < 1e-20

    assert not [raw for raw in contents(store).values() if b"wavy" in raw or b"pickle" in raw]
    assert "Nothing is recomputed" in str(ensemble.verify(store))
    assert "Audit passed" in str(ensemble.verify(store, samples=2, campaign=campaign))
    with pytest.raises(InputError, match="Give the campaign again"):
        ensemble.export(store, 2)


def test_an_edited_disorder_function_does_not_resume_even_if_the_edit_shows_rarely(run):
    def rarely(chance):
        return lambda positions, rng: rng.normal(size=len(positions)) + (rng.random() < chance)

    for _ in range(2):
        run(with_function(rarely(1e-9)))
    with pytest.raises(InputError, match=r"terms\[1\].function.*has other contents"):
        run(with_function(rarely(2e-9)))


def test_a_wire_whose_disorder_is_a_function_is_not_lengthened(run):
    run(with_function(wavy, count=None, probability=0.02))
    with pytest.raises(InputError, match="a longer one is another wire"):
        run(with_function(wavy, count=None, probability=0.02, cells=90))


def test_a_function_with_random_numbers_of_its_own_is_refused(run):
    own = np.random.default_rng(1)
    with pytest.raises(InputError, match="from its second argument"):
        run(with_function(lambda positions, rng: own.normal(size=len(positions))))


def test_a_function_may_return_a_potential_that_fits_this_wire_only(run):
    measured = 0.5 * (np.arange(20) == 15)
    data = run(chain(0.0, terms={"function": lambda *_: measured}))
    assert np.exp(data.log_transmission.values[:, 0, -1]) == pytest.approx(3.84 / 4.09)


def test_sites_of_matrices_lie_at_their_cells(run):
    """One raised site, on a chain whose defect is an ideal site."""
    term = {"function": lambda positions, rng: 0.5 * np.isclose(positions[:, 2], 150)}
    found = np.exp(run(chain(0.0, terms=term)).log_transmission.values[:, 0])
    np.testing.assert_allclose(found, [[1, 3.84 / 4.09]] * 3)
