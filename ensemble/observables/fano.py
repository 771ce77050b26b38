"""The Fano factor of the shot noise: F = Σ Tₙ (1 - Tₙ) / Σ Tₙ."""

import numpy as np

from ensemble.core.blocks import Array
from ensemble.core.scattering import Scattering
from ensemble.observables.base import Observable


def _fano_factor(scattering: Scattering) -> Array:
    logs, total = scattering.log_eigenvalues, scattering.log_transmission
    with np.errstate(invalid="ignore"):
        terms = np.exp(logs - total[..., None]) * -np.expm1(logs)
    return np.where(total > -np.inf, np.nansum(terms, axis=-1) + 0.0, np.nan)


FANO = Observable("fano_factor", "Fano factor", _fano_factor)
