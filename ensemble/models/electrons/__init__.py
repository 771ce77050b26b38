"""DFTB's ground state, with its charges and forces: in a periodic cell, or between two leads."""
