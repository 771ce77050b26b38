"""Keys that are given but change nothing. Older files hold them, so they only get a warning."""

import warnings
from collections.abc import Iterator

from ensemble.core.tables import Table
from ensemble.errors import EnsembleWarning
from ensemble.spec.campaign import Campaign
from ensemble.spec.defects.named import RelaxableDefect
from ensemble.spec.files import OptionalStructure
from ensemble.spec.models.electrons import PiTable
from ensemble.spec.points import points
from ensemble.spec.wires.crystal import CrystalWire
from ensemble.transport.solver import DEFAULT_TOLERANCE

_NO_FORCES = 'without `relax`. Add relax = "dftb"'


def warn_of_idle_keys(campaign: Campaign) -> None:
    """In a sweep, of those that are idle at every point."""
    first, *others = (dict(_idle(point.campaign)) for point in points(campaign))
    for key, cause in first.items():
        if all(key in other for other in others):
            message = f"{campaign.source}: {key} has no effect {cause}, or remove it."
            warnings.warn(message, EnsembleWarning, stacklevel=3)


def _changed(table: Table, *keys: str) -> list[str]:
    fields = type(table).model_fields
    return [key for key in keys if key in fields and getattr(table, key) != fields[key].default]


def _idle(campaign: Campaign) -> Iterator[tuple[str, str]]:
    """Each key, with the cause and what would give it an effect."""
    model, sampling, solver = campaign.model, campaign.sampling, campaign.solver
    named = {path: x for path, x in campaign.tables() if isinstance(x, RelaxableDefect)}
    for path, table in named.items():
        if table.relax == "none":
            for key in _changed(table, "fmax", "relax_steps", "relax_margin"):
                yield path + key, _NO_FORCES
    forces = [campaign.body.relaxed_by(campaign), *(table.relax for table in named.values())]
    forces.append(getattr(model, "forces", None))
    if _changed(model, model.dftb_key) and model.kind != "dftb" and "dftb" not in forces:
        yield (
            f"model.{model.dftb_key}",
            'unless the model or a relaxation is DFTB. Set kind = "dftb"',
        )
    if _changed(model, "charge_margin") and not model.has_charges:
        yield "model.charge_margin", "without charges. Add model.charges"
    uses_bond = isinstance(model, PiTable) and (model.decay or not model.cutoff)
    body = campaign.body
    uses_bond = uses_bond or (isinstance(body, CrystalWire) and body.material == "graphene")
    if isinstance(body, OptionalStructure) and _changed(body, "bond") and not uses_bond:
        cause = "on given atoms, except in the π band's cutoff and decay. Scale the file"
        yield "bond", cause
    if len(campaign.defects) == 1 and _changed(campaign.defects[0], "weight"):
        yield "defects[1].weight", "with one table of defects. Give the amount in [disorder]"
    if _changed(campaign.disorder, "min_gap") and not any(x for x, _ in campaign.contents):
        yield "disorder.min_gap", "without defects. Add [[defects]]"
    if campaign.disorder.smooth and not campaign.disorder.has_smooth_term:
        yield "disorder.smooth", "without a smooth potential. Add a gaussian term"
    has_terms = campaign.disorder.terms or campaign.disorder.anderson
    if campaign.inelastic and campaign.inelastic.spacing and not has_terms:
        yield "inelastic.spacing", "without disorder on every site. Add that"
    if sampling.thermal == "resolved" and not any(campaign.statistics.temperatures):
        yield "sampling.thermal", "at 0 K. Add statistics.temperatures"
    has_tolerance = solver.method in ("auto", "bloch", "transfer")
    if solver.tolerance not in (None, DEFAULT_TOLERANCE) and not has_tolerance:
        yield "solver.tolerance", f'on "{solver.method}", which drops nothing. Use "auto"'
    if sampling.refinement and (sampling.energies or not campaign.has_phonons):
        yield "sampling.refinement", "except on the grid that phonons choose. Leave out `energies`"
    if campaign.junction and campaign.statistics.fit_range:
        yield "statistics.fit_range", "on a junction, which has no ξ. Run one arm as a wire"
