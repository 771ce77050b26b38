"""What the ideal half-wires do to a device, in the limit η → 0, taken from their modes."""

from dataclasses import dataclass

import numpy as np

from ensemble.core.blocks import Array, Lead, dagger, largest
from ensemble.core.sectors import sectors_of
from ensemble.errors import InputError
from ensemble.transport.algebra import Breakdown
from ensemble.transport.modes import Modes, find_modes

STEPS = (0.0, 1e-7, -1e-7, 1e-6, -1e-6)  # eV
_POLE = 3e3  # Σ over the coupling. The forward iteration loses digits as its square.


@dataclass(frozen=True, eq=False)
class Waves:
    """States (ψ, φ) that leave a layer to each side: the open channels, then those that die out."""

    leftward: Array
    rightward: Array
    channels: int
    scale: float


@dataclass(frozen=True, eq=False)
class Terminal:
    """A half-wire, as seen from the ideal layer next to it."""

    self_energy: Array  # Σ
    channels: Array  # w, a column for each channel: Γ = i (Σ - Σ†) = w w†


def coupling_scale(lead: Lead, energy: float) -> float:
    return float(abs(lead.coupling.h).max() + (abs(energy) + 1) * abs(lead.coupling.s).max())


def lead_modes(lead: Lead, energy: float) -> list[Modes]:
    return [find_modes(sector, energy, coupling_scale(lead, energy)) for sector in sectors_of(lead)]


def offset_with_modes(leads: list[Lead], energy: float) -> tuple[float, list[list[Modes]]]:
    """The smallest step to an energy where T is defined, and each lead's modes there."""
    for step in STEPS:
        try:
            return step, [lead_modes(lead, energy + step) for lead in leads]
        except Breakdown as error:
            cause = error
    raise InputError(
        f"The ideal wire has {cause} at {energy:.9g} eV (absolute), and 1e-6 eV to either side "
        "too, so T is not defined there. Leave this energy out, or move it by 1e-4 eV."
    )


def waves_of(modes: list[Modes]) -> Waves:
    left, right, growing, decaying = [], [], [], []
    for each in modes:
        left.append(each.in_full(each.waves[:, ~each.rightward]))
        right.append(each.in_full(each.waves[:, each.rightward]))
        growing.append(each.in_full(each.growing))
        decaying.append(each.in_full(each.decaying))
        if each.sector.paired:  # time reversal turns a wave around, and keeps its decay
            left, right = [*left, right[-1].conj()], [*right, left[-1].conj()]
            growing.append(growing[-1].conj())
            decaying.append(decaying[-1].conj())
    channels = sum(each.channels for each in modes)
    return Waves(np.hstack(left + growing), np.hstack(right + decaying), channels, modes[0].scale)


def terminal(
    states: Array, waves: Waves, onsite: Array | None = None, pole: float = _POLE
) -> Terminal:
    """Σ_R = -φ ψ⁻¹ over the rightward states. With `onsite`, Σ_L = A0 + φ ψ⁻¹ over the others."""
    psi, phi = np.split(states, 2)
    try:
        amplitudes = np.linalg.inv(psi)
    except np.linalg.LinAlgError:
        raise Breakdown("the lead holds an end state") from None
    force = waves.scale * phi @ amplitudes
    if not largest(force) < pole * waves.scale:
        raise Breakdown("the lead holds an end state")
    channels = np.sqrt(2 * waves.scale) * dagger(amplitudes[: waves.channels])
    return Terminal(-force if onsite is None else onsite + force, channels)
