"""Checking a store: every checksum, and a sample recomputed in real space."""

import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.campaign.experiment import Experiment
from ensemble.campaign.inspection import audit_in_words, stored_experiment, stores_in
from ensemble.campaign.job import draws, one_thread
from ensemble.errors import InputError
from ensemble.store import groups
from ensemble.store.files import Folder
from ensemble.store.results import Results, Survey

AGREEMENT = 1e-6  # of max(1, |ln T|), at the default tolerance


def allowed_difference(experiment: Experiment) -> float:
    return max(AGREEMENT, 1e4 * (experiment.campaign.solver.tolerance or 0))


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
    layer_by_layer = experiment.campaign.junction or experiment.disorders[0].anderson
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
        lengths = int(
            (
                _costs(experiment, draw.counts, bool(layer_by_layer)) < deadline - time.monotonic()
            ).sum()
        )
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
    return found | {"passed": found["largest_difference"] <= allowed_difference(experiment)}


def _costs(experiment: Experiment, counts: list[Any], layer_by_layer: bool) -> Any:
    """Roughly, the seconds for the first so many lengths."""
    total = np.zeros(len(experiment.lengths))
    for arm, disorder, own in zip(experiment.arms, experiment.disorders, counts, strict=True):
        step = 6e-5 + 7e-10 * arm.wire.lead.size**3
        layers = disorder.layers * experiment.lengths / experiment.length
        total += step * (80 + (3 * layers if layer_by_layer else 10 * own[0]))
    return 2 * np.cumsum(total) if experiment.campaign.junction else total


def _difference(stored: Any, expected: Any) -> float:
    # Where symmetry forbids a path between two leads, both values are rounding noise.
    noise = (np.maximum(stored, expected) < expected.max(axis=-1, keepdims=True) - 40) & (
        expected.ndim > 1
    )
    with np.errstate(invalid="ignore"):
        relative = abs(stored - expected) / np.maximum(1, abs(expected))
    return float(
        np.nan_to_num(np.where((stored == expected) | noise, 0, relative), nan=1e300).max()
    )


@dataclass(frozen=True)
class Verification:
    """`print` it to read it."""

    damaged: tuple[str, ...]  # chunks with a wrong checksum
    missing_tiles: int
    largest_difference: float  # in units of max(1, |ln T|)
    passed: bool  # nothing damaged, nothing missing, and the sample agrees
    report: str

    def __str__(self) -> str:
        return self.report


def verify(store: str | Path, *, samples: int = 5, seed: int | None = None) -> Verification:
    """Check every checksum, and recompute a random sample in real space. Changes nothing."""
    if samples < 0 or (seed or 0) < 0:
        raise InputError(f"samples = {samples} and seed = {seed} cannot be negative.")
    damaged, missing, audits, lines = [], 0, [], []
    for name, folder, manifest in stores_in(Folder(store)):
        if manifest is None:
            missing += 1
            continue
        results = Results(folder, manifest)
        survey = results.survey()
        whole = groups.damaged_arrays(folder)
        damaged += [f"{name}/{key}".lstrip("/") for key in (*survey.damaged, *whole)]
        missing += len(results.missing(survey, manifest.realizations))
        if groups.read_system(folder):
            audits.append(
                audit(stored_experiment(folder, manifest), results, survey, samples, seed=seed)
            )
            lines.append(f"{name}{': ' * bool(name)}{audit_in_words(audits[-1])}")
    lines.insert(
        0,
        f"Damaged: {', '.join(damaged[:10])}{', ...' * (len(damaged) > 10)}"
        if damaged
        else "All checksums are right.",
    )
    if damaged or missing:
        lines.append(
            f"{missing:,} tiles are missing or damaged. Run the campaign again to mend the store."
        )
    largest = max((each["largest_difference"] for each in audits), default=0.0)
    passed = not damaged and not missing and all(each["passed"] for each in audits)
    return Verification(tuple(damaged), missing, largest, passed, "\n".join(lines))
