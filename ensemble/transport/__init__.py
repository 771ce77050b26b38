"""From blocks, realizations and an energy to ln T. Knows nothing of atoms, files or Dask."""
