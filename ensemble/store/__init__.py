"""From finished tiles to a Zarr store, and back to a dataset."""
