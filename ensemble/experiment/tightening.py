"""A campaign with one numerical setting tightened, for each setting that it has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ensemble._util.sampling import evenly_spread
from ensemble.dftb import parameters
from ensemble.errors import InputError
from ensemble.experiment.experiment import Experiment
from ensemble.spec.campaign import Campaign
from ensemble.spec.defects.named import CONVERGED, RelaxableDefect
from ensemble.spec.models.electrons import DftbTable, PiTable
from ensemble.spec.models.phonons import PhononTable
from ensemble.spec.tables import StatisticsTable
from ensemble.systems.lone_relaxation import FIRST_MARGIN, GROWTH, USUAL_MARGIN
from ensemble.transport.solver import DEFAULT_TOLERANCE

_MOST_ENERGIES = 11
SAME_WIRES = "solver tolerance"  # the setting that leaves the wires as they are
_FEW = 50  # realizations that are enough for it
_LONG_CUTOFF, _MORE_CUTOFF = 5.0, 1.5  # Å


class Tightened(NamedTuple):
    campaign: Campaign | None  # None: the setting does not apply
    change: str  # or why it does not
    remedy: str = ""


def energies_to_try(experiment: Experiment) -> tuple[float, ...]:
    return tuple(np.unique(evenly_spread(np.sort(experiment.energies), _MOST_ENERGIES)).tolist())


def tightened(experiment: Experiment, realizations: int) -> dict[str, Tightened]:
    """At its whole length. For electrons, each asks for ξ alone, at a few of its energies."""
    campaign = experiment.campaign
    plain = _with(
        campaign,
        "sampling",
        realizations=realizations,
        energies=campaign.sampling.energies
        if campaign.has_phonons
        else energies_to_try(experiment),
        **dict.fromkeys(("target_error", "max_realizations", "observables")),
        rare_wires=False,
        thermal="grid",
    )
    grid = experiment.longest_grid  # the store's, which may be longer than the campaign's
    plain = _with(plain, "disorder", cells=grid.cells, length=grid.nm)
    if campaign.sampling.lengths != "every-defect":
        plain = _with(plain, "sampling", lengths=grid.steps)
    if phonons := experiment.system.phonons:
        return _for_phonons(_with(plain, "solver", tile=None), phonons.cutoff)
    statistics = StatisticsTable(fit_range=campaign.statistics.fit_range)
    gate: dict[str, Any] = {"gate": None}
    if campaign.gate and campaign.has_contacts:  # then its one voltage matters
        gate = {"gate": campaign.gate.model_copy(update={"temperature": campaign.gate_temperature})}
        statistics = statistics.model_copy(
            update={"chemical_potentials": campaign.statistics.chemical_potentials}
        )
    plain = _with(plain.model_copy(update={"statistics": statistics} | gate), "solver", tile=None)
    margin = max((detail.get("margin", 0.0) for detail in experiment.arms[0].details), default=0.0)
    return {setting: tighten(plain, margin) for setting, tighten in _SETTINGS.items()}


def _with(campaign: Campaign, table: str, **keys: Any) -> Campaign:
    return campaign.model_copy(update={table: getattr(campaign, table).model_copy(update=keys)})


def _relaxed(campaign: Campaign) -> list[RelaxableDefect]:
    return [x for x in campaign.defects if isinstance(x, RelaxableDefect) and x.relax != "none"]


def _with_relaxed(
    campaign: Campaign, keys: Callable[[RelaxableDefect], dict[str, Any]]
) -> Campaign:
    changed = {id(table): table.model_copy(update=keys(table)) for table in _relaxed(campaign)}
    defects = tuple(changed.get(id(table), table) for table in campaign.defects)
    return campaign.model_copy(update={"defects": defects})


def _why_relaxation_is_idle(campaign: Campaign) -> str | None:
    if not _relaxed(campaign):
        return "no defect is relaxed here."
    is_rigid = isinstance(campaign.model, PiTable) and not campaign.model.decay
    return "the hoppings do not depend on the bonds' lengths." if is_rigid else None


def _cutoff(campaign: Campaign, _: float) -> Tightened:
    if threshold := getattr(campaign.wire, "threshold", 0):
        change = f"threshold {threshold:g} → {threshold / 10:g} eV"
        remedy = f"set wire.threshold = {threshold / 10:g}"
        return Tightened(_with(campaign, "wire", threshold=threshold / 10), change, remedy)
    if not isinstance(campaign.model, DftbTable):
        return Tightened(None, "the range of the hoppings is part of this model.")
    old = campaign.model.reach(campaign.body.bond)
    new = max(_LONG_CUTOFF, old + _MORE_CUTOFF)
    longer = _with(campaign, "model", cutoff=new)
    return Tightened(longer, f"{old:g} → {new:g} Å", f"set model.cutoff = {new:g}")


def _margin(campaign: Campaign, reached: float) -> Tightened:
    if cause := _why_relaxation_is_idle(campaign):
        return Tightened(None, cause)
    relax = campaign.body.relaxed_by(campaign)
    given = [x.relax_margin for x in _relaxed(campaign) if x.relax_margin != CONVERGED]
    if given and (relax == "none" or min(given) < USUAL_MARGIN):
        converged = _with_relaxed(campaign, lambda _: {"relax_margin": CONVERGED})
        remedy = f'set relax_margin = "{CONVERGED}", and wire.relax as for the defects'
        return Tightened(
            _with(converged, "wire", relax=None), f"{min(given):g} Å → {CONVERGED}", remedy
        )
    new = round(GROWTH * (old := max(reached or USUAL_MARGIN, *given, 0)))
    longer = _with_relaxed(_with(campaign, "wire", relax=relax), lambda _: {"relax_margin": new})
    return Tightened(
        longer, f"{old:.0f} → {new} Å", f"set relax_margin = {new}, and keep wire.relax"
    )


def _force_threshold(campaign: Campaign, _: float) -> Tightened:
    if cause := _why_relaxation_is_idle(campaign):
        return Tightened(None, cause)
    old = max(table.fmax for table in _relaxed(campaign))
    lower = _with_relaxed(
        campaign, lambda x: {"fmax": x.fmax / 4, "relax_steps": 3 * x.relax_steps}
    )
    return Tightened(lower, f"{old:g} → {old / 4:g} eV/Å", f"set fmax = {old / 4:g}")


def _charges(campaign: Campaign, reached: float) -> Tightened:
    if not isinstance(model := campaign.model, DftbTable):
        return Tightened(None, "only DFTB has them.")
    if model.has_charges:
        new = round(GROWTH * (old := max(model.charge_margin, reached)))
        longer = _with(campaign, "model", charge_margin=new)
        return Tightened(longer, f"margin {old:.0f} → {new} Å", f"set model.charge_margin = {new}")
    try:
        tables = parameters.load_tables(model.parameters, "C")
        parameters.third_order(model.parameters, tables, model.third_order)
        order = "dftb3"
    except InputError:
        order = "dftb2"
    charged = _with(campaign, "model", charges=order)
    return Tightened(charged, f"none → {order}", f'set model.charges = "{order}"')


def _solver_tolerance(campaign: Campaign, _: float) -> Tightened:
    disorder = campaign.disorder
    if campaign.solver.method not in ("auto", "bloch") or disorder.anderson or disorder.terms:
        return Tightened(None, "this method drops nothing.")
    new = max((old := campaign.solver.tolerance or DEFAULT_TOLERANCE) / 1000, 1e-16)
    few = _with(campaign, "sampling", realizations=min(campaign.sampling.realizations, _FEW))
    lower = _with(few, "solver", tolerance=new)
    return Tightened(lower, f"{old:g} → {new:g}", f"set solver.tolerance = {new:g}")


def _length(campaign: Campaign, _: float) -> Tightened:
    given = {key: getattr(campaign.disorder, key) for key in ("cells", "length", "count")}
    doubled = {key: 2 * value for key, value in given.items() if value}
    longer = _with(campaign, "disorder", **doubled)
    if ends := campaign.statistics.fit_range:
        longer = _with(longer, "statistics", fit_range=(2 * ends[0], 2 * ends[1]))
    keys = " and ".join(f"disorder.{key} = {value:.10g}" for key, value in doubled.items())
    return Tightened(longer, "doubled", f"set {keys}")


def _for_phonons(campaign: Campaign, cutoff: float) -> dict[str, Tightened]:
    model, new = campaign.model, round(GROWTH * cutoff, 2)
    assert isinstance(model, PhononTable)
    longer = _with(campaign, "model", cutoff=new)
    reach = Tightened(longer, f"{cutoff:g} → {new:g} Å", f"set model.cutoff = {new:g}")
    if model.forces == "tersoff" and not model.cutoff:
        reach = Tightened(None, "Tersoff's force constants reach no further.")
    settings = {"cutoff": reach, "energy grid": _finer_grid(campaign)}
    settings["margin"] = settings["force threshold"] = Tightened(None, "no defect is relaxed here.")
    if relaxed := _relaxed(campaign):
        new = round((old := max(table.relax_margin for table in relaxed)) + FIRST_MARGIN)
        wider = _with_relaxed(campaign, lambda _: {"relax_margin": new})
        settings["margin"] = Tightened(wider, f"{old:g} → {new} Å", f"set relax_margin = {new}")
        settings["force threshold"] = _force_threshold(campaign, 0.0)
    return settings


def _finer_grid(campaign: Campaign) -> Tightened:
    if given := sorted(campaign.sampling.energies or ()):
        energies = tuple(np.union1d(given, np.convolve(given, [0.5, 0.5], "valid")).tolist())
        finer, remedy = _with(campaign, "sampling", energies=energies), "give more energies"
    else:
        new = 2 * (campaign.sampling.refinement or 1)
        finer, remedy = (
            _with(campaign, "sampling", refinement=new),
            f"set sampling.refinement = {new}",
        )
    return Tightened(finer, "half the steps", remedy)


# Each is given the campaign, and the longest margin that its relaxations reached, in Å.
_SETTINGS: dict[str, Callable[[Campaign, float], Tightened]] = {
    "cutoff": _cutoff,
    "margin": _margin,
    "force threshold": _force_threshold,
    "charges": _charges,
    SAME_WIRES: _solver_tolerance,
    "length": _length,
}
