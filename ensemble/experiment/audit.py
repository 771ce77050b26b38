"""Recomputing a random sample of a store in real space, and saying what its solver had to do."""

import math
import time
from typing import Any

import numpy as np

from ensemble._util.threads import one_thread
from ensemble.core.blocks import Array, Draws
from ensemble.experiment.experiment import Experiment
from ensemble.store.format.layout import LOG_TRANSMISSION
from ensemble.store.results import Inventory, Results

_AGREEMENT = 1e-6  # of max(1, |ln T|), at the default tolerance


def audit(
    experiment: Experiment,
    results: Results,
    inventory: Inventory,
    samples: int,
    seconds: float = math.inf,
    seed: int | None = None,
) -> dict[str, Any]:
    """Recompute random (realization, energy) pairs with the paper's RGF+RDA.

    Within a limit on the `seconds`, only as many lengths as fit. A junction, or disorder on every
    site, is checked by the pivoted forward iteration, which takes every layer in turn.
    """
    job = experiment.job
    rng = np.random.default_rng(seed)
    deadline = time.monotonic() + seconds
    layer_by_layer = bool(job.system.leads or job.disorders[0].terms)
    method = "pivoted" if layer_by_layer else "rgf-rda"
    found: dict[str, Any] = {"method": method, "samples": 0, "values": 0, "largest_difference": 0.0}
    filled, stored = np.flatnonzero(inventory.filled), results.arrays[LOG_TRANSMISSION]
    for _ in range(4 * samples if len(filled) else 0):
        row, energy = map(int, np.unravel_index(rng.choice(filled), inventory.filled.shape))
        index = row * results.rows + int(rng.integers(inventory.filled[row, energy]))
        disorders, columns = job.parts[rng.integers(len(job.parts))]
        where = [np.array([index]), np.array([energy]), columns, *map(np.arange, stored.shape[3:])]
        if np.isneginf(values := stored.read(where)[0, 0]).all():  # a gap checks nothing
            continue
        ((_, draws),) = job.draws(disorders, index, index + 1)
        costs = _costs(experiment, draws, layer_by_layer)
        lengths = int((costs < deadline - time.monotonic()).sum())
        if not lengths or found["samples"] == samples:
            break
        with one_thread():
            solved = job.solver(energy, method).solve([each.up_to(lengths) for each in draws])
        difference = _difference(values[:lengths], expected := solved.log_transmission[0])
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


def _costs(experiment: Experiment, draws: list[Draws], layer_by_layer: bool) -> Array:
    """Roughly, the seconds up to each length."""
    total = np.zeros(draws[0].counts.shape[1])
    for arm, own in zip(experiment.arms, draws, strict=True):
        step, counts = 6e-5 + 7e-10 * arm.wire.lead.size**3, own.counts[0]
        layers = own.batch[0].ends(arm.wire.spans) if own.stops is None else own.stops
        total += step * (80 + (3 * layers if layer_by_layer else 10 * counts))
    return 2 * np.cumsum(total) if experiment.system.leads else total


def _difference(stored: Array, expected: Array) -> float:
    agrees = stored == expected  # also where both are -inf
    if expected.ndim > 1:
        # Where symmetry forbids a path between two leads, both values are rounding noise.
        agrees |= np.maximum(stored, expected) < expected.max(axis=-1, keepdims=True) - 40
    with np.errstate(invalid="ignore"):
        relative = abs(stored - expected) / np.maximum(1, abs(expected))
    return float(np.nan_to_num(np.where(agrees, 0, relative), nan=1e300).max())
