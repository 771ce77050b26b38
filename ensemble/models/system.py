"""All that a campaign computes from: the blocks, and what they stand for."""

from dataclasses import dataclass

from ensemble.core.blocks import Array, Block, Wire
from ensemble.structures.geometry import Geometry

WARNING = "Warning: "  # begins a note that a run also raises as a warning


def warnings_among(notes: tuple[str, ...]) -> list[str]:
    return [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]


@dataclass(frozen=True, eq=False)
class System:
    wire: Wire
    fermi_energy: float  # eV
    bands: Array  # eV, absolute
    period: float  # Å, of the unit cell
    cells_per_layer: tuple[int, int]  # as a fraction
    labels: tuple[str, ...]  # of each symmetry class of defects
    classes: Array  # of each placement
    weights: Array  # of each placement; they sum to 1
    geometry: Geometry | None = None
    notes: tuple[str, ...] = ()  # approximations that the user should know of


@dataclass(frozen=True, eq=False)
class Junction:
    """A centre with arms. Each runs outwards, from one ideal layer that couples to the centre."""

    centre: Block
    couplings: tuple[Block, ...]  # centre to each arm's first layer
    arms: tuple[System, ...]
    fermi_energy: float
