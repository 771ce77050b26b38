"""Recomputing a random sample of a store in real space."""

import math
import time
from typing import Any

import numpy as np

from ensemble._util.threads import one_thread
from ensemble._util.words import counted
from ensemble.core.blocks import Array
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import draws
from ensemble.store.results import Results, Survey

_AGREEMENT = 1e-6  # of max(1, |ln T|), at the default tolerance


def audit(
    experiment: Experiment,
    results: Results,
    survey: Survey,
    samples: int,
    seconds: float = math.inf,
    seed: int | None = None,
) -> dict[str, Any]:
    """Recompute random (realization, energy) pairs with the paper's RGF+RDA.

    Within a limit on the `seconds`, only as many lengths as fit. A junction or Anderson disorder
    is checked by the pivoted forward iteration, which takes every layer in turn.
    """
    job = experiment.job
    rng = np.random.default_rng(seed)
    deadline = time.monotonic() + seconds
    layer_by_layer = bool(experiment.campaign.junction or experiment.disorders[0].anderson)
    method = "pivoted" if layer_by_layer else "rgf-rda"
    found: dict[str, Any] = {"method": method, "samples": 0, "values": 0, "largest_difference": 0.0}
    filled = np.flatnonzero(survey.filled)
    for _ in range(4 * samples if len(filled) else 0):
        row, column = map(int, np.unravel_index(rng.choice(filled), survey.filled.shape))
        chunk = results.values.read((row, column))
        offset = rng.integers(min(results.columns, results.energies - column * results.columns))
        if chunk is None or np.isneginf(chunk[0, offset]).all():  # a gap checks nothing
            continue
        own = int(rng.integers(survey.filled[row, column]))
        index = row * results.rows + own
        energy = int(column * results.columns + offset)
        draw = next(draws(job.disorders, index, index + 1))
        costs = _costs(experiment, draw.counts, layer_by_layer)
        lengths = int((costs < deadline - time.monotonic()).sum())
        if not lengths or found["samples"] == samples:
            break
        with one_thread():
            expected = draw.solved_by(job.solver(energy, method), lengths)[0][0]
        difference = _difference(chunk[own, offset, :lengths], expected)
        if difference >= found["largest_difference"]:
            found |= {
                "largest_difference": difference,
                "realization": index,
                "energy": float(job.energies[energy]),
            }
        found["samples"] += 1
        found["values"] += expected.size
    allowed = max(_AGREEMENT, 1e4 * job.tolerance)
    return found | {"passed": found["largest_difference"] <= allowed}


def _costs(experiment: Experiment, counts: list[Array], layer_by_layer: bool) -> Array:
    """Roughly, the seconds for the first so many lengths."""
    total = np.zeros(len(experiment.lengths))
    for arm, disorder, own in zip(experiment.arms, experiment.disorders, counts, strict=True):
        step = 6e-5 + 7e-10 * arm.wire.lead.size**3
        layers = disorder.layers * experiment.lengths / experiment.length
        total += step * (80 + (3 * layers if layer_by_layer else 10 * own[0]))
    return 2 * np.cumsum(total) if experiment.campaign.junction else total


def _difference(stored: Array, expected: Array) -> float:
    agrees = stored == expected  # also where both are -inf
    if expected.ndim > 1:
        # Where symmetry forbids a path between two leads, both values are rounding noise.
        agrees |= np.maximum(stored, expected) < expected.max(axis=-1, keepdims=True) - 40
    with np.errstate(invalid="ignore"):
        relative = abs(stored - expected) / np.maximum(1, abs(expected))
    return float(np.nan_to_num(np.where(agrees, 0, relative), nan=1e300).max())


def audit_in_words(found: dict[str, Any]) -> str:
    if not found["samples"]:
        return "Audit: nothing recomputed. `ensemble verify` does it without a limit on time."
    return (
        f"Audit {'passed' if found['passed'] else 'FAILED'}: {counted(found['values'], 'value')} "
        f"of {counted(found['samples'], 'sample')} recomputed by {found['method']}. The largest "
        f"difference is {found['largest_difference']:.1e} × max(1, |ln T|), in realization "
        f"{found['realization']} at {found['energy']:g} eV."
    )
