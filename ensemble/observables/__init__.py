"""What a campaign can record beside ln T, by the name that `sampling.observables` gives."""

from ensemble.observables.base import Observable
from ensemble.observables.eigenvalues import EIGENVALUES
from ensemble.observables.fano import FANO

OBSERVABLES: dict[str, Observable] = {
    "fano": FANO,
    "eigenvalues": EIGENVALUES,
}
