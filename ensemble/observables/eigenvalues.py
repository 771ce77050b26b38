"""The transmission eigenvalues Tₙ, those of t† t. They lie in [0, 1], and sum to T."""

import numpy as np

from ensemble.observables.base import Observable

EIGENVALUES = Observable(
    "log_transmission_eigenvalue",
    "ln of a transmission eigenvalue",
    lambda scattering: scattering.log_eigenvalues,
    by_channel=True,
    derived={"transmission_eigenvalue": ("transmission eigenvalue", np.exp)},
)
