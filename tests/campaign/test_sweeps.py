"""Any key can be swept."""

import numpy as np
import pytest
import xarray as xr

import ensemble
from ensemble import Campaign, InputError
from tests.campaigns import matrices_wire, small, toml
from tests.schedulers import assert_reduces_without_the_users_scheduler

QUICK = {"sampling": {"realizations": 4, "energies": [0.4]}, "solver": {"tile": None}}


@pytest.mark.slow
def test_a_dotted_key_gives_a_dimension_with_its_unit(run, cli, tmp_path):
    data = run(sweep={"model.hopping": [-3.0, "-2700 meV"]}, **QUICK)
    assert data.model_hopping.values.tolist() == [-3.0, -2.7] and data.model_hopping.units == "eV"
    alone = run(name="one.zarr", model={"hopping": -3}, **QUICK)
    np.testing.assert_array_equal(data.log_transmission[0], alone.log_transmission)
    assert cli("plot", tmp_path / "store.zarr", "--select", "model.hopping=-3 eV")[0] == 0


def test_a_key_means_the_same_however_it_is_typed(tmp_path):
    def read(line):
        path = toml(tmp_path / "c.toml")
        path.write_text(f"{path.read_text()}[sweep]\n{line} = [1, 2]")
        return Campaign.from_file(path).sweep

    assert read("disorder.min_gap") == read('"Disorder.Min-Gap"') == read('"disorder.min_gap"')
    assert read('"defects[1].weight"') == read("defects.1.weight")


@pytest.mark.slow
def test_a_weight_and_a_file_of_one_defect_are_swept(run, tmp_path):
    for folder, shift in (("weak", 0.1), ("strong", 2.0)):
        (tmp_path / folder).mkdir()
        np.savez(tmp_path / folder / "site.npz", h=[[shift]])
    defects = [{"kind": "matrices", "h": [[0.0]]}, {"kind": "matrices"}]
    sweep = {
        "defects[2].file": ["weak/site.npz", "strong/site.npz"],
        "defects[2].weight": [1e-9, 1e9],
    }
    tables = matrices_wire(tmp_path) | QUICK | {"defects": defects, "disorder": {"count": 1}}
    path = toml(tmp_path / "c.toml", **tables)
    path.write_text(
        path.read_text() + "[sweep]\n" + "".join(f'"{k}" = {v}\n' for k, v in sweep.items())
    )
    found = np.exp(run(path).log_transmission.isel(length=-1, energy=0)).mean("realization")
    assert found.defects_2_file.values.tolist() == sweep["defects[2].file"]
    np.testing.assert_allclose(found, [[1, 3.84 / (3.84 + u**2)] for u in (0.1, 2.0)])


@pytest.mark.slow
def test_keys_in_step_share_a_dimension_and_tubes_carry_their_diameter(run, client, tmp_path):
    sweep = {"chirality": [[3, 3], [5, 5]], "count": [30, 50], "in_step": ["chirality", "count"]}
    data = run(sweep=sweep, **QUICK)
    assert data.log_transmission.dims == ("chirality", "realization", "energy", "length")
    assert (data.defect_count.isel(length=-1) == data["count"]).all()
    np.testing.assert_allclose(data.diameter, [0.4068, 0.678], atol=1e-3)  # 3 n × 0.142 nm / π
    ax = data.ensemble.plot("localization-length", along="diameter")
    assert "diameter (nm)" in ax.get_xlabel()
    np.testing.assert_allclose(ax.lines[0].get_xdata().astype(float), data.diameter)
    stored = xr.open_zarr(tmp_path / "store.zarr", group="summary", consolidated=False)
    np.testing.assert_array_equal(stored.diameter, data.diameter)
    assert_reduces_without_the_users_scheduler(data)


@pytest.mark.slow
def test_a_sweep_resumes_from_its_store_alone(run, cli, client, computed, tmp_path):
    run(sweep={"sampling.seed": [1, 2], "solver.method": ["auto", "rgf-rda"]}, **QUICK)
    tiles = len(computed)
    assert cli("run", tmp_path / "store.zarr", "--scheduler", client.scheduler.address)[0] == 0
    data = ensemble.open(tmp_path / "store.zarr").log_transmission
    assert len(computed) == tiles and (data[0] != data[1]).any()
    np.testing.assert_allclose(data[:, 0], data[:, 1], atol=1e-7)


@pytest.mark.slow
def test_points_may_have_different_energies(cli, client, tmp_path):
    path = toml(tmp_path / "c.toml", **QUICK)
    path.write_text(path.read_text() + "[sweep]\nsampling.energies = [[0.1], [0.2, 0.3]]")
    assert cli("run", path, "--scheduler", client.scheduler.address)[0] == 0
    known = (
        ensemble.open(tmp_path / "c.zarr").log_transmission.notnull().all(["realization", "length"])
    )
    assert known.values.tolist() == [[True, False, False], [False, True, True]]
    assert_reduces_without_the_users_scheduler(ensemble.open(tmp_path / "c.zarr"))


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"model.hoping": [1]}, "Did you mean 'hopping'"),
        ({"statistics.fit_range": [[1, 2]]}, "changes no transport"),
        ({"hopping": [1]}, "dotted path"),
        ({"defects[0].weight": [1]}, "count from 1"),
        ({"disorder.count": [1, 1.0]}, "given twice"),
        ({"disorder.count": []}, "one or more"),
        ({"model.hopping": [-1, "2 nm"]}, "model.hopping = '2 nm'"),
        ({"count": [1], "anderson": [0, 1], "in_step": ["count", "anderson"]}, "as many each"),
        ({"count": [1], "in_step": ["count", "width"]}, "must name swept keys"),
        ({"count": range(40), "sampling.seed": range(40)}, "1,600 points"),
    ],
)
def test_a_sweep_that_is_not_valid_is_refused(sweep, message):
    with pytest.raises(InputError, match=message):
        small(sweep=sweep)
