"""Where a campaign's chemical potential lies in the wire's bands: as given, by doping, by a gate.

A gate moves the bands by U. With n the ideal wire's excess electrons for each length,

    e V_g = -U + e² n(μ - U) / C
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from ase.data import atomic_numbers
from scipy import constants

from ensemble.analysis.options import DOPANTS, Electrons, Options
from ensemble.analysis.thermal import Window
from ensemble.core.blocks import Array, Covering
from ensemble.core.filling import BOLTZMANN, Filling
from ensemble.disorder.hosts import Hosts
from ensemble.disorder.terms.alloy import Alloy
from ensemble.errors import InputError
from ensemble.experiment import disorders
from ensemble.models import filling
from ensemble.models.system import Junction, System
from ensemble.spec.campaign import Campaign
from ensemble.spec.gate import GateTable
from ensemble.store.format.manifest import Grid

_VACUUM = constants.epsilon_0 * 1e9  # aF/nm
_ELECTRON = constants.e * 1e18  # aC
_REACH = 0.5, 20.0  # eV and kT, to which states are counted beyond any μ


class Reservoirs:
    def __init__(self, campaign: Campaign, system: System | Junction, grid: Grid) -> None:
        self.campaign, self.system, self._grid = campaign, system, grid
        self._wire, given = system.arms[0], campaign.statistics
        potentials, densities = given.chemical_potentials or (), given.carrier_densities or ()
        self.options = Options(given.temperatures, potentials, None, given.biases, densities)

    def filling(self, potentials: Array, temperature: float = 0.0) -> Filling:
        """Of the states that matter at these μ. Its ends are round, so that it can be shared."""
        warmest = max(temperature, *self.options.temperatures)
        reach = max(_REACH[0], _REACH[1] * BOLTZMANN * warmest)
        low, high = min(0, *potentials) - reach, max(0, *potentials) + reach
        return filling.filling_of(self._wire, np.floor(4 * low) / 4, np.ceil(4 * high) / 4)

    def _solved(
        self, solve: Callable[[Filling], list[float]], what: str, kelvin: float = 0
    ) -> Filling:
        """The states around the μ that a rough count gives."""
        if np.isnan(rough := np.array(solve(filling.whole_filling(self._wire)))).any():
            raise InputError(
                f"{self.campaign.source}: {what} would empty or fill all of the wire's bands. "
                "Lower it."
            )
        return self.filling(rough, kelvin)

    @cached_property
    def channel_potentials(self) -> tuple[float, ...]:
        """U for each of the gate's voltages, in rising order of those."""
        if not (gate := self.campaign.gate):
            return ()
        (mu,), kelvin = self.options.potentials or (0.0,), self.campaign.gate_temperature
        volts = _ELECTRON / self.capacitance  # for an electron in each nm

        def levels(states: Filling) -> list[float]:
            def at(voltage: float) -> float:
                return states.potential_where(
                    lambda level: level - mu + volts * states.excess(level, kelvin) - voltage
                )

            return list(map(at, sorted(gate.voltages)))

        inside = levels(self._solved(levels, "gate.voltages", kelvin))
        return tuple(round(mu - level, 11) + 0.0 for level in inside)

    @cached_property
    def capacitance(self) -> float:
        """In aF/nm."""
        assert self.campaign.gate is not None
        return self.campaign.gate.capacitance or self._of_oxide(self.campaign.gate)

    def _of_oxide(self, gate: GateTable) -> float:
        thickness, geometry, radius = gate.oxide_thickness or 0.0, self._wire.geometry, gate.radius
        whole_circle = 2 * np.pi * _VACUUM * gate.permittivity
        if geometry and not radius:
            across = (
                geometry.lattice.units(0, geometry.lattice.units_per_cell).positions[:, :2] / 10
            )
            sizes, directions = np.linalg.eigh(np.cov(across.T, bias=True))
            if sizes[0] > 1e-4 * sizes[1] > 0:
                radius = np.linalg.norm(across - across.mean(axis=0), axis=1).max()
            elif gate.geometry == "planar" and sizes[1] > 0:
                return whole_circle / _of_a_strip(np.ptp(across @ directions[:, 1]) / thickness)
        if not radius:
            raise InputError(
                f"{self.campaign.source}: a {gate.geometry} oxide needs the wire's radius, and "
                "this wire is not round, or has no atoms. Give gate.radius, or gate.capacitance."
            )
        distance = np.log if gate.geometry == "coaxial" else np.arccosh
        return float(whole_circle / distance(1 + thickness / radius))

    @property
    def polarity(self) -> int:
        """1 if the transistor is on at positive voltages. By default, as its contacts favour."""
        gate, ends = self.campaign.gate, self._wire.wire.ends
        if gate and gate.carriers:
            return 1 if gate.carriers == "electrons" else -1
        shift = sum(end.shift for end in ends if isinstance(end, Covering))
        lean = shift or round(min(self.channel_potentials) + max(self.channel_potentials), 2)
        return -1 if lean > 0 else 1

    @cached_property
    def donated(self) -> float:
        """The dopants' electrons in each nm."""
        wire, campaign, grid = self._wire, self.campaign, self._grid
        length = grid.nm or (grid.cells or 0) * wire.period / 10
        (disorder,) = disorders.of_arms(campaign, [wire], grid._replace(steps=1), length)
        per_layer = disorder.mean_count / disorder.layers * filling.donated_by_defects(wire)
        for term in campaign.disorder.terms or ():
            if isinstance(term, Alloy) and term.element and (geometry := wire.geometry):
                hosts, number = Hosts.of(geometry.lattice, 1, ()), atomic_numbers[term.element]
                replaced = hosts.lattice.unit.numbers[term.added_atoms(hosts)[number]]
                surplus = filling.valence(np.array(number)) - filling.valence(replaced)
                per_layer += term.fraction * geometry.units_per_layer * surplus.sum()
        return float(per_layer / wire.layer_length)

    @cached_property
    def electrons(self) -> Electrons:
        if not self.options.densities:
            return Electrons(gate=self.channel_potentials)
        if self.options.densities == DOPANTS and not self.donated:
            raise InputError(
                f'{self.campaign.source}: carrier_densities = "{DOPANTS}", but no defect or alloy '
                "replaces atoms by others with another valence. Add one, or give the density."
            )

        def levels(states: Filling) -> list[float]:
            return self.options.levels(Electrons(states, self.donated)).ravel().tolist()

        return Electrons(self._solved(levels, "statistics.carrier_densities"), self.donated)

    @property
    def are_given(self) -> bool:
        """Whether the campaign's own chemical potentials are those in the wire."""
        return not (self.campaign.gate or self.options.densities)

    @cached_property
    def windows(self) -> list[Window]:
        """With μ = 0 where the campaign names none."""
        return list(dict.fromkeys(self.options.windows(self.electrons)))


def _of_a_strip(width: float) -> float:
    """Above a plane at a height of 1, in place of the logarithm: Hammerstad and Jensen's fit."""
    factor = 6 + (2 * np.pi - 6) * np.exp(-((30.666 / width) ** 0.7528))
    return float(np.log(factor / width + np.sqrt(1 + 4 / width**2)))
