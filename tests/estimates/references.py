"""What the estimates are compared with. Nothing here shares code with them."""

import numpy as np
from scipy import constants
from scipy.special import expit

from ensemble.core.blocks import Array
from ensemble.experiment.experiment import Experiment
from ensemble.systems.building import build
from ensemble.transport.solver import solver_at

BOLTZMANN = constants.k / constants.e
CHAIN = {"kind": "matrices", "h0": [[0.0]], "h1": [[-1.0]], "period": 10.0}


def chain_transmission(shifts, energies):
    """t = -1, by transfer matrices in extended precision, for energies inside the band."""
    e = np.asarray(energies, np.longdouble)
    wave = -e / 2 + 1j * np.sqrt(1 - e * e / 4)
    before, now = np.ones_like(wave), wave.conj()  # purely outgoing, to the left
    for shift in shifts:
        before, now = now, (shift - e) * now - before
    return np.asarray(abs(2 * wave.imag / (now - wave * before)) ** 2, float)


def direct_transmission(campaign, realization):
    """T(E) of a campaign's wire at its full length, with the solver set up at every energy."""
    job = Experiment.of(campaign, build(campaign)).job
    ((_, draws),) = job.draws(job.disorders, realization, realization + 1)

    def at(energy):
        solver = solver_at(job.problem, job.system.fermi_energy + energy)
        return np.exp(solver.solve(draws).log_transmission[0, -1])

    return lambda energies: np.array([at(energy) for energy in energies])


def thermal_window(temperature, potential=0.0):
    kt = BOLTZMANN * temperature
    return lambda e: expit((e - potential) / kt) * expit((potential - e) / kt) / kt


def chased_integral(transmission, window, low, high, points, accuracy=1e-4):
    """∫ T window dE by Simpson's rule, halving the panels that may hide something.

    However narrow a resonance is, its tails go as 1 / (E - E₀)², so ln T is not smooth on a panel
    that holds it. With T ≤ 2, the area under it is at most about 5 √T × the panel's width.
    """
    x = np.linspace(low, high, 4 * points + 1)
    t = transmission(x)
    x, t = (np.lib.stride_tricks.sliding_window_view(each, 5)[::4] for each in (x, t))
    done = 0.0
    while len(x):
        f, width = t * window(x), x[:, -1] - x[:, 0]
        fine, coarse = width * (f @ [1, 4, 2, 4, 1]) / 12, width * (f @ [1, 0, 4, 0, 1]) / 6
        allowed = accuracy * (done + np.minimum(fine, coarse).sum())
        is_peaked = abs(np.diff(np.log(t + 1e-300), 2)).max(axis=1) > 0.5
        hidden = 3 * width * np.sqrt(t.max(axis=1)) * window(x).max(axis=1)
        is_open = np.where(is_peaked, hidden, abs(fine - coarse) / 5) > allowed
        is_open &= width > 1e-14
        done += fine[~is_open].sum()
        x, t = x[is_open], t[is_open]
        between = (x[:, 1:] + x[:, :-1]) / 2
        new = transmission(between.ravel()).reshape(between.shape)
        x, t = (np.insert(a, [1, 2, 3, 4], b, axis=1) for a, b in ((x, between), (t, new)))
        x, t = (np.vstack([each[:, :5], each[:, 4:]]) for each in (x, t))
    return done


def random_phase_mean(reflection: float, counts: Array, weights=(1.0,)) -> Array:
    """⟨T⟩ of one channel with so many scatterers, and random phases between them.

    ∫ 2πk tanh(πk) / cosh(πk) P^N dk, where P is the Legendre function of degree -1/2 + ik at
    (1 + R) / (1 - R) (Abrikosov, Solid State Commun. 37, 997), averaged over the kinds.
    """
    k, angles = np.linspace(0, 6, 12001), np.pi * (np.arange(200) + 0.5) / 200
    legendre = 0
    for r, weight in zip(np.atleast_1d(reflection), weights, strict=True):
        radii = (1 + r + 2 * np.sqrt(r) * np.cos(angles)) / (1 - r)
        legendre += weight * (np.cos(np.outer(k, np.log(radii))) / np.sqrt(radii)).mean(axis=1)
    density = 2 * np.pi * k * np.tanh(np.pi * k) / np.cosh(np.pi * k)
    return np.trapezoid(density * legendre ** np.reshape(counts, (-1, 1)), k)
