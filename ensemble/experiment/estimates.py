"""The tiles of `rare_wires` and of `thermal = "resolved"`: their sizes, and their work."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble._util.threads import one_thread
from ensemble.analysis.bins import FIRST_REACH, MOST_BINS, ranges_within
from ensemble.averages import bins, populations
from ensemble.core.blocks import Array
from ensemble.core.draws import Draws
from ensemble.core.filling import BOLTZMANN
from ensemble.disorder.placing import Disorder
from ensemble.errors import InputError
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.models.bands import WAVE_NUMBERS
from ensemble.spec.campaign import Campaign
from ensemble.store.format import layout
from ensemble.store.results import Outcome

MORE_WIRES = 1.5  # in all populations, for each realization
_POPULATIONS = 16  # at least, for each such share
_SIZES = (8, 2048)
_POPULATION_BYTES = 3e8
_STREAM = 2**33  # sets the populations' random numbers apart from the realizations'
_WIDEST_BIN, _BIN_IN_KT = 0.032, 4.0  # eV


def _fitting_wires(job: Job) -> float:
    """Those that can grow together."""
    sizes = [arm.wire.lead.size * (1 + arm.wire.is_complex) for arm in job.system.arms]
    for_each = 400 if job.system.leads else 96 if job.disorders[0].terms else 32
    return min(_POPULATION_BYTES / (for_each * sum(size**2 for size in sizes)), _SIZES[1])


def population_size(experiment: Experiment, realizations: int) -> int:
    """A power of two, so that a few more realizations add populations, and keep those there are."""
    size = max(min(realizations / _POPULATIONS, _fitting_wires(experiment.job)), _SIZES[0])
    return 2 ** int(math.log2(size))


def population_count(realizations: int, size: int) -> int:
    return max(_POPULATIONS, math.ceil(MORE_WIRES * realizations / size))


def bin_width(temperatures: Sequence[float]) -> float:
    """In eV: the widest, halved until it suits the lowest temperature above 0."""
    most = _BIN_IN_KT * BOLTZMANN * min(t for t in temperatures if t)
    return _WIDEST_BIN / 2 ** max(0, math.ceil(math.log2(_WIDEST_BIN / most)))


def phases_across(experiment: Experiment, width: float, indices: Array) -> Array:
    """For each of these bins, how far all channels' phases turn along the whole wire."""
    edges = experiment.system.fermi_energy + width * np.array([indices, indices + 1])
    phases = np.zeros(len(indices))
    for arm, disorder in zip(experiment.arms, experiment.job.disorders, strict=True):
        # A band's wave number moves by the share of its points that lie between two energies.
        low, high = np.sort([arm.bands[:-1], arm.bands[1:]], axis=0)
        below = ((edges[..., None, None] - low) / np.maximum(high - low, 1e-9)).clip(0, 1)
        phases += WAVE_NUMBERS[1] * np.diff(below.sum(axis=(2, 3)), axis=0)[0] * disorder.layers
    return phases


def check_bins(campaign: Campaign, count: int, width: float) -> None:
    if count > MOST_BINS:
        raise InputError(
            f'{campaign.source}: thermal = "resolved" would need {count:,} bins of '
            f"{1000 * width:g} meV, and the most is {MOST_BINS:,}. Raise the lowest temperature, "
            "lower the highest or the bias, or move μ nearer to a band."
        )


def refuse_too_many_bins(experiment: Experiment) -> None:
    if experiment.windows:
        width = bin_width(experiment.campaign.statistics.temperatures)
        ranges = ranges_within(experiment.windows, width, FIRST_REACH)
        check_bins(experiment.campaign, sum(span.stop - span.start for span in ranges), width)


def _outcome(values: dict[str, Array], began: float) -> Outcome:
    seconds = time.perf_counter() - began
    return Outcome(values, {}, seconds, seconds)


@dataclass(frozen=True, eq=False)
class PopulationJob:
    """A tile's rows are populations."""

    job: Job
    size: int

    @property
    def energies(self) -> Array:
        return self.job.energies

    def compute(self, start: int, stop: int, energies: Sequence[int]) -> Outcome:
        job, began = self.job, time.perf_counter()
        ((disorders, lengths),), shape = job.parts, job.shape(stop - start, len(energies))
        logs, effective = np.full(shape, -np.inf), np.full(shape, float(self.size))
        arms = [
            (disorder, job.sites(disorder.arm) if disorder.terms else None)
            for disorder in disorders
        ]
        sites = max(table.sizes[-1] if table else 1 for _, table in arms)
        at_once = max(1, int(min(_fitting_wires(job), _SIZES[1] / sites) // self.size))
        with one_thread():
            for column, energy in enumerate(energies):
                circuit = job.solver(energy, selects=True).circuit
                for first in range(start, stop, at_once) if circuit else ():
                    rows = np.arange(first, min(first + at_once, stop))
                    keys = np.array([self._key(row, energy) for row in rows.tolist()])
                    means = populations.means(circuit, arms, keys, self.size)  # type: ignore[arg-type]
                    place = rows[:, None] - start, column, lengths
                    logs[place], effective[place] = means
        return _outcome({layout.LOG_TRANSMISSION: logs, layout.EFFECTIVE: effective}, began)

    def _key(self, population: int, energy: int) -> np.uint64:
        """Its own for each energy, so that errors average out in a thermal mean."""
        digits = round(float(self.energies[energy]) * 1e11) % 2**64
        entropy = [_STREAM, self.job.disorders[0].seed, int(population), digits]
        return np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]


@dataclass(frozen=True, eq=False)
class BinJob:
    """A tile's energies are the centres of bins."""

    job: Job
    energies: Array
    width: float

    def compute(self, start: int, stop: int, energies: Sequence[int]) -> Outcome:
        job, began = self.job, time.perf_counter()
        values, shape = dict[str, Array](), job.shape(stop - start, len(energies))
        names = (layout.LOG_TRANSMISSION, layout.MOMENTS, layout.ERROR)
        with one_thread():
            for column, energy in enumerate(energies):
                low = job.system.fermi_energy + self.energies[energy] - self.width / 2
                for disorders, lengths in job.parts:
                    batches = partial(self._batches, disorders, start, stop)
                    contents = list(map(self._contents, disorders))
                    wires = bins.Wires(batches, (shape[0], len(lengths), *shape[3:]), contents)
                    spectrum = bins.spectrum(job.problem, job.method, low, low + self.width, wires)
                    for name, array in zip(names, spectrum, strict=True):
                        values.setdefault(name, np.empty((*shape[:3], *array.shape[2:])))
                        values[name][:, column, lengths] = array
        return _outcome(values, began)

    def _contents(self, disorder: Disorder) -> tuple[int, Array]:
        wire = self.job.system.arms[disorder.arm].wire
        shares = np.bincount(wire.placements[:, 0], disorder.weights, len(wire.scatterers))
        return disorder.layers + self._cap_layers(disorder), shares * disorder.mean_count

    def _cap_layers(self, disorder: Disorder) -> int:
        return disorder.cap_layers(self.job.sites(disorder.arm)) if disorder.terms else 0

    def _batches(
        self, disorders: Sequence[Disorder], start: int, stop: int, size: int
    ) -> Iterator[tuple[slice, list[Draws]]]:
        for disorder in disorders if disorders[0].terms else ():
            layers = disorder.layers // disorder.outputs + self._cap_layers(disorder) + 1
            size += (
                layers
                * self.job.system.arms[disorder.arm].wire.lead.size
                * (1 + 8 * disorder.changes_bonds)
            )
        # A batch may take 16 times the usual memory, because each has every node's set-up to pay.
        return self.job.draws(disorders, start, stop, size // 16 + 1)
