"""A store as a lazy dataset."""

import numpy as np
import xarray as xr

from ensemble.store import reading
from tests.campaigns import small


def test_one_read_takes_a_bounded_number_of_tiny_tiles(run, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_MOST_TILES", 2)
    logs = run(small(), "s.zarr").log_transmission
    assert logs.chunksizes["realization"] == (10, 2)  # 12 realizations, in tiles of 5
    stored = xr.open_zarr(tmp_path / "s.zarr", consolidated=False).log_transmission
    np.testing.assert_array_equal(logs, stored)
