"""Recomputing a random sample of a store, never by the method that gave it."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble._util.threads import one_thread
from ensemble.core.blocks import Array
from ensemble.core.draws import Draws
from ensemble.core.scattering import METHOD_NAMES, Fallback
from ensemble.experiment.audit_estimates import Sampling, audit_bins, audit_populations, stored_row
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.store.format.layout import LOG_TRANSMISSION
from ensemble.store.format.manifest import BINS
from ensemble.store.results import Inventory, Results
from ensemble.transport.choice import can_serve, choose
from ensemble.transport.solver import NUDGES, PROMISED, method_behind

_OF_OBSERVABLES = 100.0  # times ln T's: a channel that a defect nearly blocks loses two digits
_REFERENCES = ("rgf-rda", "pivoted", "rgf-fis", "anderson", "transfer")  # the first that can serve
# Far below the largest value of its kind, one may be rounding noise: where symmetry forbids a path
# between two leads, or a defect blocks a channel.
_NOISE = 30.0
_SCATTERS = 10.0  # a difference of fewer than these may be the reference's own error


def audit(
    experiment: Experiment,
    results: Results,
    inventory: Inventory,
    samples: int,
    seconds: float = math.inf,
    seed: int | None = None,
) -> dict[str, Any]:
    """The plain sample, the bins and the populations each get the `seconds`."""
    asked = Sampling(samples, seconds, np.random.default_rng(seed))
    outcome = _audit_sample(experiment, results, inventory, asked)
    for estimate in (
        estimate for estimate in results.manifest.estimates.values() if estimate.in_use
    ):
        tiles = Results.of_estimate(results.folder, results.manifest, estimate)
        check = audit_bins if estimate.kind == BINS else audit_populations
        outcome["others"].append(check(experiment, estimate, tiles, tiles.inventory(), asked))
    return outcome | {
        "passed": outcome["sample_passed"] and all(x["passed"] for x in outcome["others"])
    }


def _audit_sample(
    experiment: Experiment, results: Results, inventory: Inventory, asked: Sampling
) -> dict[str, Any]:
    """Random (realization, energy) pairs, at as many lengths as there is time for."""
    job, deadline = experiment.job, time.monotonic() + asked.seconds
    outcome: dict[str, Any] = {"samples": 0, "values": 0, "largest_difference": 0.0, "unchecked": 0}
    methods, observed = dict[str, None](), dict[str, float]()
    allowed = max(PROMISED, 1e4 * job.tolerance)
    for _ in range(4 * asked.samples if inventory.filled.any() else 0):
        index, energy = stored_row(results, inventory, asked.rng)
        disorders, columns = job.parts[asked.rng.integers(len(job.parts))]
        logs = results.read(LOG_TRANSMISSION, [index], energy)[0, columns]
        # One of a gate's voltages, with its contacts taken by the engine itself.
        voltage = asked.rng.integers(len(job.potentials)) if len(job.potentials) > 1 else None
        logs = logs if voltage is None else logs[:, voltage]
        if np.isneginf(logs).all():  # a gap checks nothing
            continue
        ((_, draws),) = job.draws(disorders, index, index + 1)
        used = _methods_used(job, results, index, energy)
        by_layer = bool(disorders[0].terms) or "rgf-rda" in used
        lengths = int((_costs(experiment, draws, by_layer) < deadline - time.monotonic()).sum())
        # Up to its first defect a wire is ideal, and that checks nothing either.
        has_disorder = np.sum([x.counts[0] for x in draws], axis=0) + len(disorders[0].terms) > 0
        fewest = 1 + int(has_disorder.argmax())
        if lengths < (fewest if outcome["samples"] else 1) or outcome["samples"] == asked.samples:
            break
        lengths = max(lengths, fewest)
        one, logs = job.at_voltage(int(voltage or 0)), logs[:lengths]
        draws = [drawn.up_to(lengths) for drawn in draws]
        again = _by_another_method(one, energy, draws, used)
        if again is None or _is_reference_at_fault(one, energy, draws, again, logs, allowed):
            outcome["unchecked"] += 1
            continue
        method, expected = again
        methods[method], reference = None, expected.pop(LOG_TRANSMISSION)
        is_noise = _is_noise(logs, reference)
        if (difference := _difference(logs, reference, is_noise)) >= outcome["largest_difference"]:
            place = {"realization": index, "energy": float(job.energies[energy])}
            outcome |= {"largest_difference": difference, **place}
        for name, values in expected.items():
            stored = results.read(name, [index], energy)[0, columns[:lengths]]
            observable_difference = _observable_difference(stored, values, is_noise)
            observed[name] = max(observable_difference, observed.get(name, 0.0))
        outcome["samples"] += 1
        outcome["values"] += reference.size
    others = [
        _verdict(name, recomputed, _OF_OBSERVABLES * allowed)
        for name, recomputed in observed.items()
    ]
    passed = outcome["largest_difference"] <= allowed
    return outcome | {"method": " and ".join(methods), "sample_passed": passed, "others": others}


def _verdict(name: str, difference: float, allowed: float) -> dict[str, Any]:
    passed = difference <= allowed
    words = (
        f"{name} {'passed' if passed else 'FAILED'}: the largest difference is {difference:.1e}."
    )
    return {"passed": passed, "report": words}


def _methods_used(job: Job, results: Results, index: int, energy: int) -> set[str]:
    """That may have given a stored value. An earlier release may have chosen otherwise."""
    recorded, chosen = results.record("method")[energy], choose(job.problem.needs, job.method)
    first = METHOD_NAMES[int(recorded)] if recorded >= 0 else chosen.ladder[0]
    firsts = {first, chosen.ladder[0]} if first == "transfer" else {first}
    fallback = Fallback(results.read("fallback", [index], energy).item())
    return {method_behind(job.problem, name, fallback) for name in firsts}


def _by_another_method(
    job: Job, energy: int, draws: list[Draws], used: set[str]
) -> tuple[str, dict[str, Array]] | None:
    """Its name, and its values. None if each breaks down, and hands over to one that was used."""
    for name in (x for x in _REFERENCES if can_serve(x, job.problem.needs) and x not in used):
        with one_thread():
            solver = job.solver(energy, name)
            values = {key: array[0] for key, array in job.measured(solver, draws).items()}
        method = method_behind(job.problem, solver.method, Fallback(values.pop("fallback")))
        if method not in used:
            return method, values
    return None


def _is_reference_at_fault(
    job: Job,
    energy: int,
    draws: list[Draws],
    again: tuple[str, dict[str, Array]],
    stored: Array,
    allowed: float,
) -> bool:
    """Whether they differ, but only where its own rounding moves the reference about as far."""
    method, reference = again[0], again[1][LOG_TRANSMISSION]
    is_noise = _is_noise(stored, reference)
    if _difference(stored, reference, is_noise) <= allowed:
        return False
    nudged = (replace(job, energies=job.energies + step) for step in NUDGES)
    with one_thread(), np.errstate(invalid="ignore"):
        logs = [x.solver(energy, method).solve(draws).log_transmission[0] for x in nudged]
        is_noise |= abs(stored - reference) < _SCATTERS * abs(logs - reference).max(axis=0)
    return _difference(stored, reference, is_noise) <= allowed


def _costs(experiment: Experiment, draws: list[Draws], by_layer: bool) -> Array:
    """Roughly, the seconds up to each length."""
    total = np.zeros(draws[0].counts.shape[1])
    for arm, drawn in zip(experiment.arms, draws, strict=True):
        step, counts = 6e-5 + 7e-10 * arm.wire.lead.size**3, drawn.counts[0]
        job = experiment.job
        is_costly = job.system.leads or job.observables or job.bare is not job
        closings = np.arange(len(total)) * (10 if is_costly else 0)
        if job.inelastic:  # each section is closed too
            closings = closings + 10 * (drawn.pieces[0] if drawn.sites else counts)
        total += step * (80 + closings + (3 * drawn.pieces[0] if by_layer else 10 * counts))
    return total


def _is_noise(stored: Array, expected: Array) -> Array:
    """Among logarithms, along (lengths, ..., values of one kind)."""
    if expected.ndim == 1:
        return np.zeros(len(expected), bool)
    largest = np.fmax.reduce(expected, axis=-1, keepdims=True)
    return np.maximum(stored, expected) < largest - _NOISE


def _difference(stored: Array, expected: Array, is_noise: Array) -> float:
    agrees = is_noise | (stored == expected) | (np.isnan(stored) & np.isnan(expected))
    with np.errstate(invalid="ignore"):
        relative = abs(stored - expected) / np.maximum(1, abs(expected))
    return float(np.nan_to_num(np.where(agrees, 0, relative), nan=1e300).max())


def _observable_difference(stored: Array, expected: Array, is_noise: Array) -> float:
    if stored.ndim > is_noise.ndim:  # by channel, of which the store may have more
        lacking = [(0, 0)] * is_noise.ndim + [(0, stored.shape[-1] - expected.shape[-1])]
        expected = np.pad(expected, lacking, constant_values=np.nan)
        is_noise = is_noise[..., None] | _is_noise(stored, expected)
    return _difference(stored, expected, is_noise)
