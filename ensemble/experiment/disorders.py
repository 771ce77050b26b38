"""From [disorder], in cells and nm, to each arm's disorder in layers."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ensemble.disorder.placing import Disorder
from ensemble.disorder.terms.anderson import Anderson
from ensemble.disorder.terms.base import Term
from ensemble.errors import InputError
from ensemble.models.system import System
from ensemble.spec.campaign import Campaign
from ensemble.spec.limits import check_defects
from ensemble.store.format.manifest import Grid


def layers_in(arm: System, length: float) -> Fraction:
    """`length` is in nm. One that is meant to be whole cells must not fall short by rounding."""
    return Fraction(10 * length / arm.period * (1 + 1e-12)) / Fraction(*arm.cells_per_layer)


def _not_rounded_up(layers: Fraction) -> float:
    return min(float(layers), math.nextafter(layers // 1 + 1, 0))


def has_overlap(arms: Sequence[System]) -> bool:
    return any(arm.wire.has_overlap for arm in arms)


def of_arms(
    campaign: Campaign, arms: Sequence[System], grid: Grid, length: float
) -> list[Disorder]:
    """`length` is the grid's, in nm."""
    table, disorders = campaign.disorder, []
    terms: list[tuple[int | None, Term]] = list(enumerate(table.terms or ()))
    if table.anderson:
        terms.insert(0, (None, Anderson(kind="anderson", width=table.anderson)))
    for index, (arm, (_, amount)) in enumerate(zip(arms, campaign.contents, strict=True)):
        per_layer = Fraction(*arm.cells_per_layer)
        total = grid.cells / per_layer if grid.cells and not index else layers_in(arm, length)
        stops = np.array(
            [_not_rounded_up(total * i / grid.steps) for i in range(1, grid.steps + 1)]
        )
        key, per_cell = (
            ("concentration", _host_atoms(arm)) if amount.concentration else ("probability", 1)
        )
        disorder = Disorder(
            campaign.sampling.seed,
            int(total),
            arm.wire.spans,
            arm.weights,
            None if campaign.sampling.lengths == "every-defect" else stops,
            amount.count or 0,
            float((getattr(amount, key) or 0) * per_cell * per_layer),
            math.ceil(Fraction(table.min_gap) / per_layer),
            tuple(terms),
            index,
            table.smooth != "diagonal" and has_overlap(arms),
        )
        _refuse_misfit(disorder, float(per_layer), key, per_cell, campaign.source, any(arm.details))
        check_defects(campaign, disorder.mean_count)
        disorders.append(disorder)
    return disorders


def _host_atoms(arm: System) -> int:
    """In a unit cell. Hydrogen is never a defect's site."""
    assert arm.geometry is not None
    lattice = arm.geometry.lattice
    return int((lattice.unit.numbers != 1).sum()) * lattice.units_per_cell


def _refuse_misfit(
    disorder: Disorder, cells: float, key: str, per_cell: int, source: str, is_padded: bool
) -> None:
    """A layer has `cells`, and `key` counts defects in a `per_cell`-th of one."""
    if not disorder.layers:
        raise InputError(
            f"{source}: the wire is shorter than one layer ({cells:.3g} cells). Lengthen it."
        )
    if not disorder.mean_count:
        return
    gap = disorder.min_gap
    longest = int(disorder.spans.max())
    mean = disorder.weights @ disorder.spans
    between = f"and {gap * cells:.3g} more to the next"
    hint = " Shorter margins (relax_margin, model.charge_margin) make room." * is_padded
    if disorder.count > (most := (disorder.layers + gap) // (longest + gap)):
        raise InputError(
            f"{source}: disorder.count = {disorder.count} does not fit. A defect takes up to "
            f"{longest * cells:.3g} cells {between}, so the most is {most}.{hint}"
        )
    if disorder.density * (mean + gap) > 1 + 1e-9:
        raise InputError(
            f"{source}: disorder.{key} = {disorder.density / cells / per_cell:g} does not fit. A "
            f"defect takes {mean * cells:.3g} cells on average {between}, so the most is "
            f"{1 / (mean + gap) / cells / per_cell:.3g}.{hint}"
        )
    if disorder.layers < longest:
        raise InputError(
            f"{source}: a defect of {longest * cells:.3g} cells does not fit the wire. Lengthen it."
        )
