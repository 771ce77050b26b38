"""The import path that the first releases had for this class."""

from ensemble.dftb.calculators import DftbCalculator

__all__ = ["DftbCalculator"]
