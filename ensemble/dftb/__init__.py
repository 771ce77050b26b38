"""DFTB: its parameter files, its H and S, and its ground state with charges and forces."""
