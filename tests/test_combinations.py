"""Every pair of features, on tiny wires, against a dense inverse of the exported atoms.

A new feature is one entry in FEATURES. Each campaign of CAMPAIGNS holds many at once, and together
they hold every pair that is not refused.
"""

import re
from itertools import combinations

import ase.io
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ensemble
from ensemble import Campaign, InputError
from ensemble.experiment.estimates import PopulationJob
from ensemble.models.pi import PiModel
from ensemble.planning.resuming import stored_experiment
from ensemble.spec.combinations import REFUSED
from ensemble.store.files import Folder
from ensemble.store.format.manifest import read_manifest
from tests.dense import Exported
from tests.estimates.references import chased_integral
from tests.schedulers import assert_reduces_without_the_users_scheduler
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")

ENERGY, TEMPERATURE = 1.1, 12
STRUCTURES = ROOT / "workflows/structures"
METAL, DOPED = {"kind": "metal", "length": 0.8, "broadening": 0.5}, {"kind": "doped"}
ARMS = [{"file": STRUCTURES / f"t-{name}.extxyz"} for name in ("left", "right", "stem")]


def term(**keys):
    return {"disorder": {"terms": [keys]}}


def wavy(positions, rng):
    return 0.4 * np.sin(positions.sum(axis=1) / 3 + rng.random())


FEATURES = {
    "junction": {"wire": None, "junction": {"file": STRUCTURES / "t-centre.extxyz", "arms": ARMS}},
    "overlap": {},  # see `with_overlap`
    "field": {"field": {"magnetic": [0, 300, 40]}},
    "spin": {"field": {"magnetic": [0, 300, 40], "zeeman": True}},
    "probability": {"defects": {"kind": "vacancy"}, "disorder": {"probability": 0.2}},
    "count": {"defects": {"kind": "vacancy"}, "disorder": {"count": 2}},
    "touching": {"disorder": {"min_gap": 0}},
    "every-defect": {"sampling": {"lengths": "every-defect"}},
    "anderson": {"disorder": {"anderson": 1.0}},
    "hopping": term(kind="hopping", width=0.4),
    "gaussian": term(kind="gaussian", density=0.1, strength=0.7, range=1.0),
    "function": term(kind="function", function=wavy),
    "alloy": term(kind="alloy", fraction=0.1, onsite=1.0),
    "vacancies": term(kind="vacancies", fraction=0.02),
    "rough": term(kind="rough-edge", depth=1.2, correlation_length=3.0),
    "observables": {"sampling": {"observables": ["fano", "eigenvalues"]}},
    "rare": {"sampling": {"rare_wires": True}},
    "resolved": {"sampling": {"thermal": "resolved"}, "statistics": {"temperatures": TEMPERATURE}},
    "inelastic": {"inelastic": {"dephasing_length": 2.0, "mean_free_path": 9.0}},
    "contacts": {
        "contacts": {"shift": -0.4, "screening_length": 0.1, "left": METAL, "right": DOPED}
    },
    "gate": {"gate": {"voltages": [-0.2, 0.0, 0.3], "capacitance": 0.2}},
}
APART = [
    {"junction", "every-defect"},
    {"probability", "every-defect"},
    {"probability", "count"},
    {"rare", "function"},
    *({"junction", name} for name in ("inelastic", "contacts", "gate")),
    *({one, other} for one in ("inelastic", "contacts") for other in ("rare", "resolved")),
    {"inelastic", "observables"},
]
TERMS = "anderson hopping gaussian alloy vacancies rough"
CAMPAIGNS = [
    # Each estimate on each engine, by itself and in a junction.
    "count every-defect rare resolved observables",
    "probability field overlap rare resolved observables",
    "junction probability rare resolved observables",
    "junction count field overlap rare resolved",
    "probability touching observables field",
    "anderson rare resolved",
    "hopping",
    "gaussian overlap",
    f"{TERMS} count every-defect touching overlap spin field rare resolved observables",
    f"{TERMS} junction probability touching overlap field rare resolved observables",
    f"{TERMS} function junction count touching overlap spin field observables",
    "function count every-defect resolved",
    "function probability spin",
    "probability contacts gate overlap",
    "count every-defect contacts spin field",
    "probability touching contacts observables",
    f"{TERMS} function count every-defect touching overlap spin field inelastic contacts gate",
    f"{TERMS} function probability overlap contacts",
    "probability inelastic contacts gate",
    "anderson gate rare resolved observables",
]


def with_overlap(monkeypatch, overlap):
    """Between the π band's neighbours. DFTB has one too, but needs its parameter files."""
    plain = PiModel.pair_blocks

    def pair_blocks(*arguments):
        hoppings = plain(*arguments)[0]
        return np.array([hoppings, overlap * (hoppings != 0)])

    monkeypatch.setattr(PiModel, "pair_blocks", pair_blocks)


def campaign_of(names, **changes):
    tables = {
        "wire": {"kind": "ribbon", "edge": "zigzag", "width": 3},
        "disorder": {"length": 2.6, "terms": []},
        "sampling": {"realizations": 2, "energies": [ENERGY], "lengths": 2},
        "statistics": {"chemical_potentials": ENERGY},
    }
    for feature in (*map(FEATURES.get, names), changes):
        for name, table in feature.items():
            terms = tables.get(name, {}).get("terms", []) + (table or {}).get("terms", [])
            tables[name] = table and tables.get(name, {}) | table | (
                {"terms": terms} if terms else {}
            )
    return Campaign(**tables)


def test_the_campaigns_hold_every_pair_that_is_not_refused():
    held = {frozenset(pair) for own in CAMPAIGNS for pair in combinations(own.split(), 2)}
    assert {frozenset(pair) for pair in combinations(FEATURES, 2)} - held == set(
        map(frozenset, APART)
    )


@pytest.mark.parametrize("pair", APART, ids=lambda pair: " ".join(sorted(pair)))
def test_the_other_pairs_are_refused_with_their_cause(pair):
    with pytest.raises(InputError, match=r"does not go with .*: \w|both given"):
        campaign_of(pair)


def test_the_manual_shows_the_table_of_refusals():
    others = {one.name: [x.name for own, x, _ in REFUSED if own == one] for one, *_ in REFUSED}
    rows = [f"| {name} | {'; '.join(names)} |" for name, names in others.items()]
    assert "\n".join(rows) in (ROOT / "docs/campaign.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("names", CAMPAIGNS, ids=lambda names: re.sub(TERMS, "terms", names))
def test_features_combine(names, run, tmp_path, monkeypatch):
    features, store = names.split(), tmp_path / "store.zarr"
    with_overlap(monkeypatch, overlap := 0.1 * ("overlap" in features))
    data = run(campaign := campaign_of(features)).load()
    assert not data.fallback.any() and data.method.values[0] in (0, 7)  # a fast engine

    for column, length in enumerate(data.length.values):
        if "every-defect" in features and not column:
            continue
        cut = None if "every-defect" in features else length
        atoms = ensemble.export(store, 1, length=cut, campaign=campaign, gate_voltage=0.0)
        stored = data.isel(realization=1, energy=0, length=column)
        if "gate_voltage" in stored.log_transmission.dims:
            stored = stored.isel(gate_voltage=1)
        wire, energy = Exported(atoms, campaign, overlap), ENERGY + data.fermi_energy
        if "inelastic" not in features:  # which tests/transport/test_dephasing.py takes on
            assert_matches_a_dense_inverse(stored, wire.eigenvalues(energy))
    if "resolved" in features:
        assert_bins_match(data.isel(realization=1, length=-1), wire)
    if "rare" in features:
        assert_populations_match_plain_wires(store, campaign)
    is_plain = not {"junction", "inelastic"} & set(features)
    if is_plain and np.isfinite(stored.log_transmission):  # not cut
        atoms = atoms[np.random.default_rng(0).permutation(len(atoms))]
        ase.io.write(path := tmp_path / "wire.extxyz", atoms)
        alone = ensemble.transmit(path, ENERGY)
        # The file has eight decimals.
        np.testing.assert_allclose(alone.transmission, np.exp(stored.log_transmission), 1e-5, 1e-9)

    summaries = ensemble.reduce(data), xr.open_zarr(store, group="summary")
    xr.testing.assert_allclose(*(summary.reset_coords() for summary in summaries))
    assert_reduces_without_the_users_scheduler(data)
    assert ensemble.verify(store, samples=int("function" not in features), seed=0).passed
    more = {"sampling": {"realizations": 3, "energies": [ENERGY, 0.9]}}
    if not {"count", "function"} & set(features):
        more |= {"disorder": {"length": 3.9}, "sampling": more["sampling"] | {"lengths": 3}}
    features = [name for name in features if name != "resolved" or "junction" not in features]
    grown, fresh = (run(campaign_of(features, **more), x) for x in ("store.zarr", "fresh.zarr"))
    for name in {"log_transmission", "log_population_transmission", "log_conductance"} & set(fresh):
        ends = (dataset[name].isel(length=-1) for dataset in (grown, fresh))
        xr.testing.assert_allclose(*xr.align(*ends), atol=1e-6)


def assert_matches_a_dense_inverse(stored, eigenvalues):
    for pair, expected in eigenvalues.items():
        own = stored.isel(target=pair[0], source=pair[1]) if "target" in stored.dims else stored
        assert np.exp(own.log_transmission.item()) == pytest.approx(expected.sum(), 1e-6, 1e-10)
        if "fano_factor" in own and expected.sum() > 1e-6:
            found = np.exp(own.log_transmission_eigenvalue.dropna("channel").values)
            np.testing.assert_allclose(found, expected[: len(found)], atol=1e-7)
            fano = 1 - (expected**2).sum() / expected.sum()
            assert own.fano_factor.item() == pytest.approx(fano, abs=1e-5)


def assert_bins_match(stored, wire):
    """The bin at μ, for the last pair of leads."""
    own, pair = stored.sel(bin=ENERGY, method="nearest"), wire.pairs[-1]
    own = own.isel(target=pair[0], source=pair[1]) if "target" in own.dims else own
    width, middle = own.bin_width.item(), own.bin.item() + stored.fermi_energy

    def transmission(energies):
        return np.array([wire.eigenvalues(energy, [pair])[pair].sum() for energy in energies])

    ends = middle - width / 2, middle + width / 2
    expected = chased_integral(transmission, np.ones_like, *ends, 2) / width
    # What the reference quadrature is made for.
    assert np.exp(own.log_bin_transmission.item()) == pytest.approx(expected, rel=1e-3)
    assert own.bin_error < 1e-3


def assert_populations_match_plain_wires(store, campaign):
    job = stored_experiment(Folder(store), read_manifest(Folder(store)), campaign).job
    plain = np.exp(job.compute(0, 120, [0]).values["log_transmission"])
    found = np.exp(PopulationJob(job, 12).compute(0, 10, [0]).values["log_transmission"])
    errors = np.hypot(stats.sem(plain), np.maximum(stats.sem(found), stats.sem(plain))) + 1e-9
    assert (abs(found.mean(axis=0) - plain.mean(axis=0)) < 4 * errors).all()
