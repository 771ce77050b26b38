"""The import path that the first release had for this class."""

from ensemble.spec.campaign import Campaign

__all__ = ["Campaign"]
