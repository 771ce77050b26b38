"""The highest peak of one wire's T(E) near an energy."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from ensemble.experiment.experiment import Experiment
from ensemble.store.format.layout import LOG_TRANSMISSION

_LEVELS, _SAMPLES = 8, 4  # of the wire's levels to each side, and energies for each of them
_FURTHEST = 0.05  # eV
_SEARCH = {"xatol": 1e-9, "maxiter": 40}
_SMOOTHING = 30.0  # K, for the density of states


def log_transmission_of(
    experiment: Experiment, realization: int, column: int, voltage: int
) -> Callable[[float], float]:
    """At the stored length in this column."""
    job = experiment.job.at_voltage(voltage)

    def at(energy: float) -> float:
        one = job.with_system(job.system, energies=np.array([energy]), observables=())
        values = one.compute(realization, realization + 1, [0]).values
        return float(values[LOG_TRANSMISSION][0, 0, column])

    return at


def reach_at(experiment: Experiment, energy: float, length: float) -> float:
    """In eV: so far, that a few levels of the wire lie within."""
    states = experiment.reservoirs.filling(np.array([energy])).density(energy, _SMOOTHING) * length
    return _LEVELS / max(states / experiment.system.spin_degeneracy, _LEVELS / _FURTHEST)


def highest_peak(log_at: Callable[[float], float], energy: float, reach: float) -> float:
    """Or the energy itself, if no peak is higher. 1/T is a parabola around a resonance, however
    narrow that is, so each one shows between the samples, and is found in a few steps."""
    samples, step = np.linspace(
        energy - reach, energy + reach, 2 * _LEVELS * _SAMPLES + 1, retstep=True
    )
    logs = np.array([log_at(sample) for sample in samples])
    best = logs[len(logs) // 2] + 1e-9, energy

    def inverse(x: float, index: int) -> float:
        return float(np.exp(min(logs[index] - log_at(samples[index] + x * step), 300)))

    for index in np.flatnonzero((logs[1:-1] > logs[:-2] + 1e-9) & (logs[1:-1] >= logs[2:])) + 1:
        found = minimize_scalar(inverse, bounds=(-1, 1), args=(index,), options=_SEARCH)
        best = max(best, (logs[index] - np.log(found.fun), samples[index] + found.x * step))
    return float(best[1])
