"""One realization as it was solved, up to a length."""

import numpy as np

from ensemble.core.blocks import Array, Realization
from ensemble.disorder.sites import Sites, SiteTable
from ensemble.errors import InputError
from ensemble.experiment.disorders import layers_in
from ensemble.experiment.experiment import Experiment
from ensemble.models.system import Piece

_MOST_ATOMS = 5 * 10**7


def pieces_of(experiment: Experiment, index: int, length: float | None) -> list[Piece]:
    """For each arm, the defects that lie wholly within `length` (nm), as for a stored T."""
    job, found = experiment.job, []
    if length and length > experiment.length * (1 + 1e-6):
        raise InputError(f"length = {length:g} nm is beyond the wire's {experiment.length:g} nm.")
    disorders = job.disorders
    for part in job.parts:  # a stored length may be typed with fewer digits
        stored = experiment.lengths[part.columns]
        if length and (same := stored[abs(stored / length - 1) < 1e-6]).size:
            disorders, length = part.disorders, same[0]
    ((_, draws),) = job.draws(disorders, index, index + 1)
    for arm, disorder, own in zip(experiment.arms, disorders, draws, strict=True):
        drawn, ends = own.batch[0], own.batch[0].ends(disorder.spans)
        layers = min(int(layers_in(arm, length)), disorder.layers) if length else disorder.layers
        count = int((ends <= layers).sum())
        if own.potential and count < len(ends):  # a defect that is cut is left out with its sites
            layers = min(layers, int(ends[count] - disorder.spans[drawn.placements[count]]))
        elif own.potential and own.stops is None and not length:  # T ends with the last defect
            layers = int(ends[-1])
        if (
            arm.geometry
            and (size := layers * arm.geometry.units_per_layer * len(arm.geometry.lattice.unit))
            > _MOST_ATOMS
        ):
            raise InputError(
                f"A realization has {size:,} atoms, and the most to export is {_MOST_ATOMS:,}. "
                "Give a shorter `length`."
            )
        defects = Realization(drawn.placements[:count], drawn.gaps[:count])
        piece = Piece(defects, layers, own.potential and own.potential(0))
        found.append(
            _with_cap(piece, own.cap(0, layers), job.sites(disorder.arm)) if own.cap else piece
        )
    return found


def _with_cap(piece: Piece, cap: Array, table: SiteTable) -> Piece:
    assert piece.potential is not None
    energies = np.append(piece.potential(0, Sites(table, piece.defects, piece.layers).count), cap)
    layers = piece.layers + len(cap) // table.sizes[-1]
    return Piece(piece.defects, layers, lambda first, count: energies[first : first + count])
