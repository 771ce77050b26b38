"""A given device, as a wire with one realization."""

from dataclasses import dataclass

from ensemble.core.blocks import Array, Wire
from ensemble.core.draws import Realization


@dataclass(frozen=True, eq=False)
class Device:
    wire: Wire
    realization: Realization
    trailing: int  # ideal layers after the last defect
    fermi_energy: float
    places: Array  # for each orbital along the chain, where its density is counted; -1: nowhere
    positions: Array | None  # of those places, in nm; None if they are orbitals
    notes: tuple[str, ...] = ()
    spin_degeneracy: int = 2
