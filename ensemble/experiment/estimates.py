"""The tiles of `rare_wires` and of `thermal = "resolved"`: their sizes, and their work."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ensemble._util.threads import one_thread
from ensemble.analysis.bins import FIRST_REACH, MOST_BINS, ranges_within
from ensemble.analysis.thermal import BOLTZMANN
from ensemble.core.blocks import Array, Draws
from ensemble.disorder.placing import Disorder
from ensemble.errors import InputError
from ensemble.estimates.rare import bloch_wires, transferred_wires, walking_wires
from ensemble.estimates.rare.population import Population
from ensemble.estimates.resolved import bins
from ensemble.experiment.experiment import Experiment
from ensemble.experiment.job import Job
from ensemble.models.bands import WAVE_NUMBERS
from ensemble.spec.campaign import Campaign
from ensemble.store.format import layout
from ensemble.store.results import Outcome
from ensemble.transport.bloch.solver import Bloch
from ensemble.transport.methods.walk import Walk, leads_of
from ensemble.transport.solver import Solver
from ensemble.transport.transfer.method import Transfer

MORE_WIRES = 1.5  # in all populations, for each realization
_POPULATIONS = 16  # at least, for each such share
_SIZES = (8, 2048)
_POPULATION_BYTES = 3e8
_STREAM = 2**33  # sets the populations' random numbers apart from the realizations'
_WIDEST_BIN, _BIN_IN_KT = 0.032, 4.0  # eV


def population_size(experiment: Experiment, realizations: int) -> int:
    """A power of two, so that a few more realizations add populations, and keep those there are."""
    wire = experiment.arms[0].wire
    fitting = _POPULATION_BYTES / (32 * (wire.lead.size * (1 + wire.is_complex)) ** 2)
    size = np.clip(min(realizations / _POPULATIONS, fitting), *_SIZES)
    return 2 ** int(math.log2(size))


def population_count(realizations: int, size: int) -> int:
    return max(_POPULATIONS, math.ceil(MORE_WIRES * realizations / size))


def bin_width(temperatures: Sequence[float]) -> float:
    """In eV: the widest, halved until it suits the lowest temperature above 0."""
    most = _BIN_IN_KT * BOLTZMANN * min(t for t in temperatures if t)
    return _WIDEST_BIN / 2 ** max(0, math.ceil(math.log2(_WIDEST_BIN / most)))


def phases_across(experiment: Experiment, width: float, indices: Array) -> Array:
    """For each of these bins, how far all channels' phases turn along the whole wire."""
    system = experiment.arms[0]
    # Between two energies, a band's wave number moves by the share of its points that lie there.
    edges = system.fermi_energy + width * np.array([indices, indices + 1])[..., None, None]
    low, high = np.sort([system.bands[:-1], system.bands[1:]], axis=0)
    below = ((edges - low) / np.maximum(high - low, 1e-9)).clip(0, 1).sum(axis=(2, 3))
    return WAVE_NUMBERS[1] * (below[1] - below[0]) * experiment.job.disorders[0].layers


def check_bins(campaign: Campaign, count: int, width: float) -> None:
    if count > MOST_BINS:
        raise InputError(
            f'{campaign.source}: thermal = "resolved" would need {count:,} bins of '
            f"{1000 * width:g} meV, and the most is {MOST_BINS:,}. Raise the lowest temperature, "
            "lower the highest or the bias, or move μ nearer to a band."
        )


def refuse_what_cannot_be_estimated(experiment: Experiment) -> None:
    campaign, job = experiment.campaign, experiment.job
    if experiment.windows:
        width = bin_width(campaign.statistics.temperatures)
        ranges = ranges_within(experiment.windows, width, FIRST_REACH)
        check_bins(campaign, sum(each.stop - each.start for each in ranges), width)
    if experiment.arms[0].candidates and (campaign.sampling.rare_wires or experiment.windows):
        raise InputError(
            f'{campaign.source}: sampling.rare_wires and thermal = "resolved" do not take the '
            "atoms that an alloy's element or a passivated edge adds. Remove that key, or give the "
            "alloy as a shift with `onsite`."
        )
    if campaign.sampling.rare_wires and not all(
        term.treats_alike(job.sites(0)) for _, term in job.disorders[0].terms
    ):
        raise InputError(
            f"{campaign.source}: sampling.rare_wires draws every site afresh by itself, and this "
            "disorder term tells the atoms apart, such as hydrogen from carbon. Remove one of them."
        )


def _is_dilute(job: Job) -> bool:
    disorder = job.disorders[0]
    return bool(disorder.mean_count and disorder.min_gap and not disorder.terms)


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
        shape = (stop - start, len(energies), sum(len(part.columns) for part in job.parts))
        logs, effective = np.full(shape, -np.inf), np.full(shape, float(self.size))
        with one_thread():
            for column, energy in enumerate(energies):
                solver = job.solver(energy, "auto" if _is_dilute(job) else None)
                for (disorder,), lengths in job.parts if solver.channels.any() else ():
                    grow = self._growth(solver, disorder)
                    for row in range(stop - start):
                        own = Population.of(self.size, len(lengths))
                        grow(own, self._generator(start + row, energy))
                        logs[row, column, lengths], effective[row, column, lengths] = own.estimate
        return _outcome({layout.LOG_TRANSMISSION: logs, layout.EFFECTIVE: effective}, began)

    def _generator(self, population: int, energy: int) -> np.random.Generator:
        """Its own for each energy, so that errors average out in a thermal mean."""
        digits = round(float(self.energies[energy]) * 1e11) % 2**64
        return np.random.default_rng([_STREAM, self.job.disorders[0].seed, population, digits])

    def _growth(self, solver: Solver, disorder: Disorder) -> Callable[..., None]:
        (own,) = solver.arms
        if isinstance(solver.first, Bloch) and _is_dilute(self.job):
            return partial(bloch_wires.grow, solver.first, own.wire, disorder)
        if isinstance(first := solver.first, Transfer) and not disorder.mean_count:
            return partial(transferred_wires.grow, first.sweep, first.limits, disorder)
        walk = Walk.of(own.wire, own.energy, leads_of(own.waves, own.a0))
        return partial(walking_wires.grow, walk, disorder)


@dataclass(frozen=True, eq=False)
class BinJob:
    """A tile's energies are the centres of bins."""

    job: Job
    energies: Array
    width: float

    def compute(self, start: int, stop: int, energies: Sequence[int]) -> Outcome:
        job, began = self.job, time.perf_counter()
        system, values = job.system.arms[0], dict[str, Array]()
        shape = (stop - start, len(energies), sum(len(part.columns) for part in job.parts))
        names = (layout.LOG_TRANSMISSION, layout.MOMENTS, layout.ERROR)
        with one_thread():
            for column, energy in enumerate(energies):
                low = system.fermi_energy + self.energies[energy] - self.width / 2
                for (disorder,), lengths in job.parts:
                    wires = self.wires(disorder, start, stop)
                    found = bins.spectrum(system.wire, low, low + self.width, wires)
                    for name, own in zip(names, found, strict=True):
                        values.setdefault(name, np.empty((*shape, *own.shape[2:])))
                        values[name][:, column, lengths] = own
        return _outcome(values, began)

    def wires(self, disorder: Disorder, start: int, stop: int) -> bins.Wires:
        wire = self.job.system.arms[0].wire
        shares = np.bincount(wire.placements[:, 0], disorder.weights, len(wire.scatterers))
        batches, shape = (
            partial(self._batches, disorder, start, stop),
            (stop - start, disorder.outputs),
        )
        layers = disorder.layers + self._cap_layers(disorder)
        return bins.Wires(
            batches, shape, layers, shares * disorder.mean_count, _is_dilute(self.job)
        )

    def _cap_layers(self, disorder: Disorder) -> int:
        return disorder.cap_layers(self.job.sites(0)) if disorder.terms else 0

    def _batches(
        self, disorder: Disorder, start: int, stop: int, size: int
    ) -> Iterator[tuple[slice, Draws]]:
        layers = disorder.layers + disorder.outputs * self._cap_layers(disorder)
        sites = layers * self.job.system.arms[0].wire.lead.size * bool(disorder.terms)
        # A batch may take 16 times the usual memory, because each has every node's set-up to pay.
        per_length = max(size, sites // disorder.outputs) // 16 + 1
        for rows, (draws,) in self.job.draws([disorder], start, stop, per_length):
            yield rows, draws
