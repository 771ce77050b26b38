"""Checking a store's bins and populations against the plain solver, which the audit has checked."""

import time
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ensemble._util.threads import one_thread
from ensemble._util.words import counted
from ensemble.core.blocks import Array
from ensemble.core.moments import MOMENTS
from ensemble.experiment.chasing import Spectrum, chased
from ensemble.experiment.estimates import PopulationJob, phases_across
from ensemble.experiment.experiment import Experiment
from ensemble.store.format import layout
from ensemble.store.format.manifest import Estimate
from ensemble.store.results import Inventory, Results
from ensemble.transport.solver import solver_at

_BINS_AGREE = 0.02  # in ln of the mean and in the moments: twice what either quadrature is made for
_WORST_BIN = 0.1  # its own bound on its error, beyond which the run has warned
_SECONDS = 2.0  # for a sample, after its shortest length or its fewest wires
_PLAIN_WIRES = (128, 4096)
_SOUND = 0.1  # the relative error of a plain mean whose error can be trusted
_SIGNIFICANT = 6.0  # standard errors. The means are skewed, and many lengths are compared.
_UNDERFLOW = -600.0  # a logarithm
_REPEATED = 1e-6


class Sampling(NamedTuple):
    samples: int
    seconds: float
    rng: np.random.Generator


def stored_row(results: Results, inventory: Inventory, rng: np.random.Generator) -> tuple[int, int]:
    """A random row that is stored, and its energy."""
    filled = inventory.filled
    chunk, energy = np.unravel_index(rng.choice(np.flatnonzero(filled)), filled.shape)
    return int(chunk * results.rows + rng.integers(filled[chunk, energy])), int(energy)


def audit_bins(
    experiment: Experiment,
    estimate: Estimate,
    results: Results,
    inventory: Inventory,
    asked: Sampling,
) -> dict[str, Any]:
    """By a quadrature that sets the solver up at every energy, and knows nothing of poles."""
    deadline, differences, samples = time.monotonic() + asked.seconds, list[float](), 0
    for _ in range(4 * asked.samples if inventory.filled.any() else 0):
        if samples == asked.samples or time.monotonic() > deadline:
            break
        row, energy = stored_row(results, inventory, asked.rng)
        names = (layout.LOG_TRANSMISSION, layout.MOMENTS, layout.ERROR)
        stored = [results.read(name, [row], energy)[0] for name in names]
        # Of a junction, one pair of leads.
        pair = tuple(asked.rng.integers(len(experiment.arms), size=stored[0].ndim - 1))
        stored = [values[:, *pair] for values in stored]
        with one_thread():
            in_this_bin = _differences_in_a_bin(
                experiment, estimate, (row, energy, *pair), stored, deadline, asked.rng
            )
        differences, samples = differences + in_this_bin, samples + bool(in_this_bin)
    if not differences:
        return {"passed": True, "report": "Bins: none recomputed."}
    passed = max(differences) <= _BINS_AGREE
    report = (
        f"Bins {'passed' if passed else 'FAILED'}: {counted(len(differences), 'mean')} and their "
        f"moments recomputed by adaptive quadrature. The largest difference is "
        f"{max(differences):.1e}."
    )
    return {"passed": passed, "report": report}


def _differences_in_a_bin(
    experiment: Experiment,
    estimate: Estimate,
    place: tuple[int, ...],
    stored: list[Array],
    deadline: float,
    rng: np.random.Generator,
) -> list[float]:
    """Beyond the stored bound: at the shortest length, the longest and one more, as time allows."""
    job, (row, energy, *pair), (log_means, moments, errors) = experiment.job, place, stored
    draws = [next(job.draws(part.disorders, row, row + 1))[1] for part in job.parts]
    centre = job.system.fermi_energy + estimate.centres[energy]

    @cache
    def logs_at(x: float) -> Array:
        if time.monotonic() > deadline:
            raise TimeoutError
        solver = solver_at(job.problem, centre + x * estimate.size / 2, job.method, job.tolerance)
        logs = np.empty(len(log_means))
        for part, drawn in zip(job.parts, draws, strict=True):
            logs[part.columns] = np.moveaxis(solver.solve(drawn).log_transmission[0], 0, -1)[*pair]
        return logs

    def log_at(column: int, x: float) -> float:
        return float(logs_at(x)[column])

    def difference(column: int, expected: Spectrum) -> float:
        if max(expected.log_mean, log_means[column]) < _UNDERFLOW:
            return 0.0
        both = np.r_[log_means[column] - expected.log_mean, moments[column] - expected.moments]
        return float(np.nan_to_num(abs(both).max() - errors[column], nan=np.inf).clip(0))

    phase = phases_across(experiment, estimate.size, np.array([estimate.bins[energy]]))[0]
    lengths, differences = experiment.lengths, list[float]()
    for column in dict.fromkeys(
        map(int, [lengths.argmin(), lengths.argmax(), rng.integers(len(lengths))])
    ):
        if errors[column] > _WORST_BIN:
            continue
        panels = 8 * 2 ** int(np.log2(1 + phase * lengths[column] / lengths.max() / 4))
        try:
            for finer in (1, 4):  # the first may have missed a resonance
                expected = chased(partial(log_at, column), finer * panels, MOMENTS, 5e-4 / finer)
                if difference(column, expected) <= _BINS_AGREE:
                    break
                deadline += 4 * _SECONDS  # a doubt is worth the time
        except TimeoutError:
            break
        if max(expected.log_mean, log_means[column]) < _UNDERFLOW:  # a gap checks nothing
            break
        differences.append(difference(column, expected))
        deadline = min(deadline, time.monotonic() + _SECONDS)
    return differences


def audit_populations(
    experiment: Experiment,
    estimate: Estimate,
    results: Results,
    inventory: Inventory,
    asked: Sampling,
) -> dict[str, Any]:
    """Their mean must be that of plain wires, at the lengths where those can tell it.

    That cannot see a small change, or a great length. So with no limit on time, populations are
    also grown again from their seeds, unless an earlier release made them.
    """
    deadline, job = time.monotonic() + asked.seconds, experiment.job_in_one_pass
    deviations, changes, compared = list[float](), list[float](), set[int]()
    for _ in range(asked.samples if inventory.filled.any() else 0):
        row, energy = stored_row(results, inventory, asked.rng)
        if energy not in compared and time.monotonic() < deadline:
            compared.add(energy)
            stored = results.read(layout.LOG_TRANSMISSION, range(estimate.in_use), energy)
            deviations += _deviations(
                stored, _plain_sample(experiment, energy, deadline), estimate.size
            )
        if asked.seconds == np.inf and estimate.lengths == len(experiment.lengths):
            again = PopulationJob(job, int(estimate.size)).compute(row, row + 1, [energy]).values
            pairs = ((results.read(name, [row], energy), x[:, 0]) for name, x in again.items())
            changes.append(max(_relative_change(*pair) for pair in pairs))
    passed = max(deviations, default=0) < _SIGNIFICANT and max(changes, default=0) < _REPEATED
    parts = ["no length is short enough for plain wires to check their mean"]
    if deviations:
        means, most = counted(len(deviations), "mean"), max(deviations)
        parts = [
            f"{means} compared with plain wires, which differ by up to {most:.1f} standard errors"
        ]
    if changes:
        parts.append(f"{len(changes):,} grown again, which differ by up to {max(changes):.1e}")
    verdict = "" if not deviations + changes else " passed" if passed else " FAILED"
    return {"passed": bool(passed), "report": f"Populations{verdict}: {'; '.join(parts)}."}


def _relative_change(stored: Array, again: Array) -> float:
    with np.errstate(invalid="ignore"):
        changes = np.where(stored == again, 0, abs(stored - again) / np.maximum(1, abs(again)))
    return float(np.nan_to_num(changes, nan=np.inf).max())


def _plain_sample(experiment: Experiment, energy: int, deadline: float) -> Array:
    """T, along (wires, lengths)."""
    job, batches, (fewest, most) = experiment.job_in_one_pass, list[Array](), _PLAIN_WIRES
    ((disorders, columns),), began = job.parts, time.monotonic()
    with one_thread():
        solver = job.solver(energy)
        while len(batches) < most and time.monotonic() < deadline:
            if len(batches) >= fewest and time.monotonic() > began + _SECONDS:
                break
            for _, draws in job.draws(
                disorders, len(batches), min(most, 1 + 3 * len(batches) // 2)
            ):
                batches += list(solver.solve(draws).log_transmission[:, np.argsort(columns)])
    return np.exp(batches if len(batches) >= fewest else np.zeros((0, len(columns))))


def _deviations(log_populations: Array, plain: Array, size: float) -> list[float]:
    """In standard errors."""
    means = np.exp(log_populations.reshape(len(log_populations), -1))
    means = means[~np.isnan(means).any(axis=1)]
    if len(means) < 8 or not len(plain):
        return []
    plain = plain.reshape(len(plain), -1)
    expected, variance = plain.mean(axis=0), plain.var(axis=0, ddof=1)
    is_sound = variance / len(plain) < (_SOUND * expected) ** 2
    squared = variance / len(plain) + np.maximum(means.var(axis=0, ddof=1), variance / size) / len(
        means
    )
    # Defects that are rare enough are in none of the wires, and then in no variance.
    unseen = 2 * expected / min(len(plain), size * len(means))
    errors = np.sqrt(squared + unseen**2)
    return list(abs(means.mean(axis=0) - expected)[is_sound] / errors[is_sound])
