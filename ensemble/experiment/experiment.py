"""A campaign applied to its system: the energies, the lengths, the disorder and the method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ensemble.analysis.lazy import default_potentials
from ensemble.analysis.thermal import Window
from ensemble.core.blocks import Array
from ensemble.experiment import disorders
from ensemble.experiment.job import Job, Part
from ensemble.models.system import Junction, System
from ensemble.observables import OBSERVABLES
from ensemble.spec.campaign import Campaign
from ensemble.spec.grids import energies_of, length_count
from ensemble.spec.tables import AUTO
from ensemble.store.format.manifest import Grid
from ensemble.store.format.system import pack, unpack
from ensemble.transport.solver import DEFAULT_TOLERANCE

_SAME_LENGTH = 1e-11  # relative
_BEFORE_THE_PILOT = 1000.0  # nm


def grid_of(campaign: Campaign) -> Grid:
    table = campaign.disorder
    length = _BEFORE_THE_PILOT if table.length == AUTO else table.length
    return Grid(table.cells, length, length_count(campaign))


@dataclass(frozen=True, eq=False)
class Experiment:
    """Its axes are those of its store, which may hold more than the campaign asks for."""

    campaign: Campaign
    packed: bytes  # the system
    energies: Array
    grids: Sequence[Grid]
    observables: Sequence[str]

    @classmethod
    def of(cls, campaign: Campaign, system: System | Junction | bytes) -> "Experiment":
        packed = system if isinstance(system, bytes) else pack(system)
        observables = list(dict.fromkeys(campaign.sampling.observables or ()))
        return cls(campaign, packed, energies_of(campaign), [grid_of(campaign)], observables)

    @cached_property
    def system(self) -> System | Junction:
        return unpack(self.packed)

    @property
    def arms(self) -> tuple[System, ...]:
        return self.system.arms

    @property
    def potentials(self) -> tuple[float, ...]:
        given = self.campaign.statistics
        return given.chemical_potentials or default_potentials(
            self.energies, given.temperatures, self._is_resolved
        )

    @property
    def _is_resolved(self) -> bool:
        return self.campaign.sampling.thermal == "resolved"

    @property
    def every_window(self) -> list[Window]:
        given = self.campaign.statistics
        triples = product(given.temperatures, self.potentials, dict.fromkeys((0.0, *given.biases)))
        return [Window(*triple) for triple in triples]

    @property
    def windows(self) -> list[Window]:
        """Those that are integrated with every resonance."""
        return [each for each in self.every_window if each.temperature and self._is_resolved]

    def whole_length(self, grid: Grid) -> float:
        """In nm."""
        return grid.nm or (grid.cells or 0) * self.arms[0].period / 10

    @cached_property
    def _added(self) -> list[tuple[Grid, Array, Array]]:
        """For each grid: which of its lengths no earlier one has, and those lengths."""
        found, known = [], np.zeros(1)
        for grid in self.grids:
            own = self.whole_length(grid) * (np.arange(1, grid.steps + 1) / grid.steps)
            ends = (np.searchsorted(known, own * (1 + sign * _SAME_LENGTH)) for sign in (-1, 1))
            is_new = np.equal(*ends)
            found.append((grid, is_new, own[is_new]))
            known = np.union1d(known, own)
        return found

    @property
    def lengths(self) -> Array:
        """In nm, in the order in which they were added."""
        return np.concatenate([lengths for *_, lengths in self._added])

    @property
    def length(self) -> float:
        return max(map(self.whole_length, self.grids))

    def bytes_per_result(self, channels: int) -> int:
        """For one realization at one energy."""
        numbers = sum(channels if OBSERVABLES[name].by_channel else 1 for name in self.observables)
        return 8 * len(self.lengths) * len(self.arms) ** 2 * (1 + numbers)

    @cached_property
    def job(self) -> Job:
        solver, parts = self.campaign.solver, self._parts()
        method, first = solver.method, parts[-1].disorders[0]
        # Where most defects touch, there is no gap for the modes to shorten.
        spare = first.layers / max(first.mean_count, 1) - first.weights @ first.spans
        if method == "auto" and first.min_gap == 0 and spare < 2 and not first.terms:
            method = "rgf-fis"
        tolerance = solver.tolerance or DEFAULT_TOLERANCE
        job = Job(self.packed, parts, self.energies, method, tolerance, tuple(self.observables))
        vars(job)["system"] = self.system  # spares this process a second copy
        return job

    def _parts(self) -> tuple[Part, ...]:
        parts, first = [], 0
        for grid, is_new, lengths in self._added:
            own = disorders.of_arms(self.campaign, self.arms, grid, self.whole_length(grid))
            own = [d if d.stops is None else replace(d, stops=d.stops[is_new]) for d in own]
            parts += [Part(tuple(own), first + np.arange(len(lengths)))] * bool(len(lengths))
            first += len(lengths)
        parts.sort(key=lambda part: part.disorders[0].layers)
        # Where a wire's end leaves out a defect, ideal sites with their own energies stand in its
        # place. A longer wire has that defect, and so does not begin with this very wire.
        if len(parts) == 1 or any(each.terms and each.density for each in parts[0].disorders):
            return tuple(parts)
        columns = np.concatenate([part.columns for part in parts])
        order = np.argsort(self.lengths[columns])
        merged = (
            replace(same[-1], stops=np.concatenate([each.stops for each in same])[order])
            for same in zip(*(part.disorders for part in parts), strict=True)
        )
        return (Part(tuple(merged), columns[order]),)

    def grown(self, energies: Array, grid: Grid | None, observables: Sequence[str]) -> "Experiment":
        """With those of these that it lacks, at the ends of its axes."""
        known = set(self.energies.round(11).tolist())
        new = [energy for energy in energies if round(energy, 11) not in known]
        found = replace(
            self,
            energies=np.append(self.energies, new),
            observables=list(dict.fromkeys([*self.observables, *observables])),
        )
        longer = replace(found, grids=[*self.grids, grid] if grid else self.grids)
        return longer if len(longer.lengths) > len(self.lengths) else found

    def has_length(self, grid: Grid) -> bool:
        return math.isclose(self.whole_length(grid), self.length, rel_tol=_SAME_LENGTH)
