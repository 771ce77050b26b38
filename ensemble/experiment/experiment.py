"""A campaign applied to its system: the energies, the lengths, the disorder and the method."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.analysis.lazy import default_potentials
from ensemble.analysis.thermal import BOLTZMANN, SPACING, WINDOW
from ensemble.core.blocks import Array
from ensemble.disorder.placing import Disorder
from ensemble.errors import InputError
from ensemble.experiment.job import Job
from ensemble.models.system import Junction, System
from ensemble.spec.campaign import Campaign, source_of
from ensemble.spec.tables import MOST_ENERGIES
from ensemble.store.format.system import pack, unpack
from ensemble.transport.solver import ANDERSON, DEFAULT_TOLERANCE


def energies_of(campaign: Campaign) -> Array:
    """As given, or an even grid that resolves the lowest temperature and covers the highest."""
    if campaign.sampling.energies:
        return np.array(campaign.sampling.energies)
    potentials = np.array(campaign.statistics.chemical_potentials or [0.0])
    warm = BOLTZMANN * np.array([t for t in campaign.statistics.temperatures if t])
    if not len(warm):
        return np.sort(potentials)
    # A round step, so that round chemical potentials lie on the grid.
    decade = 10.0 ** math.floor(math.log10(SPACING * warm.min()))
    step = decade * max(n for n in (1, 2, 5) if n * decade <= SPACING * warm.min() * (1 + 1e-9))
    low = math.floor((potentials.min() - WINDOW * warm.max()) / step)
    high = math.ceil((potentials.max() + WINDOW * warm.max()) / step)
    if high - low >= MOST_ENERGIES:
        raise InputError(
            f"{source_of(campaign)}: these temperatures would need {high - low:,} energies, and "
            f"the most is {MOST_ENERGIES:,}. Give sampling.energies, or use 0 for the lowest "
            "temperature."
        )
    return np.union1d((step * np.arange(low, high + 1)).round(12), potentials) + 0.0


def length_count(campaign: Campaign) -> int:
    lengths = campaign.sampling.lengths
    return int(campaign.disorder.count or 0) if lengths == "every-defect" else lengths


class Experiment:
    """`system` is a built one, or the bytes that a store kept of it."""

    def __init__(
        self, campaign: Campaign, system: System | Junction | bytes, energies: Any = None
    ) -> None:
        self.campaign = campaign
        self.packed = system if isinstance(system, bytes) else pack(system)
        self.system = unpack(self.packed)
        self.arms = self.system.arms if isinstance(self.system, Junction) else (self.system,)
        self.energies = energies_of(campaign) if energies is None else np.array(energies)
        table, count = campaign.disorder, length_count(campaign)
        self.length = table.length or (table.cells or 0) * self.arms[0].period / 10  # nm
        self.lengths = self.length * (np.arange(1, count + 1) / count)
        self.disorders = tuple(self._disorder(arm) for arm in range(len(self.arms)))

    @property
    def potentials(self) -> tuple[float, ...]:
        given = self.campaign.statistics
        return given.chemical_potentials or default_potentials(self.energies, given.temperatures)

    @cached_property
    def job(self) -> Job:
        solver = self.campaign.solver
        job = Job(
            self.packed,
            self.disorders,
            self.energies,
            self._method(),
            solver.tolerance or DEFAULT_TOLERANCE,
        )
        vars(job)["system"] = self.system  # spares this process a second copy
        return job

    def _method(self) -> str:
        method, disorder = self.campaign.solver.method, self.disorders[0]
        if isinstance(self.system, Junction):
            return "rgf-rda" if method == "auto" else method
        if disorder.anderson:
            return "pivoted" if method == "pivoted" else ANDERSON
        if method != "auto":
            return method
        # Where most defects touch, there is no gap for the modes to shorten.
        spare = disorder.layers / max(disorder.mean_count, 1) - disorder.weights @ disorder.spans
        return "rgf-fis" if disorder.min_gap == 0 and spare < 2 else "bloch"

    def _disorder(self, index: int) -> Disorder:
        campaign, arm = self.campaign, self.arms[index]
        table, amount = campaign.disorder, campaign.contents[index][1]
        per_layer = Fraction(*arm.cells_per_layer)
        cells = (
            Fraction(table.cells)
            if table.cells and index == 0
            else Fraction(10 * self.length / arm.period * (1 + 1e-12))
        )
        total, count = cells / per_layer, len(self.lengths)
        stops = np.array([total * i // count for i in range(1, count + 1)], np.int64)
        disorder = Disorder(
            campaign.sampling.seed,
            int(total),
            arm.wire.spans,
            arm.weights,
            None if campaign.sampling.lengths == "every-defect" else stops,
            amount.count or 0,
            float((amount.probability or 0) * per_layer),
            math.ceil(Fraction(table.min_gap) / per_layer),
            table.anderson,
            index,
        )
        _refuse_misfit(disorder, float(per_layer), source_of(campaign))
        return disorder


def _refuse_misfit(disorder: Disorder, cells_per_layer: float, source: str) -> None:
    if not disorder.layers:
        raise InputError(
            f"{source}: the wire is shorter than one layer ({cells_per_layer:.3g} cells). Lengthen "
            "it."
        )
    if not disorder.mean_count:
        return
    gap = disorder.min_gap
    longest = int(disorder.spans.max())
    mean = disorder.weights @ disorder.spans
    between = f"and {gap * cells_per_layer:.3g} more to the next"
    if disorder.count > (most := (disorder.layers + gap) // (longest + gap)):
        raise InputError(
            f"{source}: disorder.count = {disorder.count} does not fit. A defect takes up to "
            f"{longest * cells_per_layer:.3g} cells {between}, so the most is {most}."
        )
    if disorder.density * (mean + gap) > 1 + 1e-9:
        raise InputError(
            f"{source}: disorder.probability = {disorder.density / cells_per_layer:g} does not "
            f"fit. A defect takes {mean * cells_per_layer:.3g} cells on average {between}, so the "
            f"most is {1 / (mean + gap) / cells_per_layer:.3g}."
        )
    if disorder.layers < longest:
        raise InputError(
            f"{source}: a defect of {longest * cells_per_layer:.3g} cells does not fit the wire. "
            "Lengthen it."
        )
