"""All methods by name, and the one function that chooses among them."""

from typing import NamedTuple

from ensemble.transport.cutter import Cutter
from ensemble.transport.engine import Engine, Needs
from ensemble.transport.engines.bloch.cutter import BlochCutter
from ensemble.transport.engines.bloch.engine import Bloch
from ensemble.transport.engines.bloch.interval import BlochInterval
from ensemble.transport.engines.layers import Layers
from ensemble.transport.engines.transfer.engine import Transfer
from ensemble.transport.intervals import Interval
from ensemble.transport.reference import methods


class Method(NamedTuple):
    engine: type[Engine]
    takes_over: str | None = None  # where it breaks down
    interval: type[Interval] = Interval
    cutter: type[Cutter | BlochCutter] = Cutter


METHODS = {
    "bloch": Method(Bloch, "rgf-rda", BlochInterval, BlochCutter),
    "transfer": Method(Transfer, "anderson"),
    "anderson": Method(Layers, "pivoted"),
    "rgf-rda": Method(methods.DecimatedFis, "rgf-fis"),
    "rgf-rda-rds": Method(methods.DecimatedRds, "rgf-fis"),
    "rgf-rds": Method(methods.Rds, "rgf-fis"),
    "rgf-fis": Method(methods.Fis, "pivoted"),
    "modes": Method(methods.ByModes, "pivoted"),
    "pivoted": Method(methods.Pivoted),
}
_COMPILED = ("bloch", "transfer", "anderson")


class Choice(NamedTuple):
    ladder: list[str]  # the method, and those that take over from it in turn
    reason: str


def can_serve(name: str, needs: Needs) -> bool:
    return not METHODS[name].engine.obstacle(needs)


def choose(needs: Needs, asked: str = "auto") -> Choice:
    """The fastest method, unless one that can serve is asked for."""
    name, reason = _fastest(needs)
    if asked != "auto":
        if obstacle := METHODS[asked].engine.obstacle(needs):
            reason = f'"{asked}" {obstacle}'
        else:
            name, reason = asked, "solver.method asks for it"
        if asked.startswith("rgf") and needs.on_sites and can_serve("rgf-fis", needs):
            # Where no layer is ideal, the forward iteration is all that is left of the paper.
            name = "anderson" if needs.only_shifts else "rgf-fis"
            reason += ', and this is "rgf-fis", compiled' if needs.only_shifts else ""
    ladder = [name]
    while following := METHODS[ladder[-1]].takes_over:
        # In a gap, where the first breaks down, a narrow wire's layers cost less than Python does.
        is_quicker = ladder[-1] == "bloch" and needs.other_leads and needs.narrow
        ladder.append("transfer" if is_quicker else following)
    if needs.selects or needs.determinant:
        ladder = list(_COMPILED[_COMPILED.index(name) :])
    return Choice([rung for rung in ladder if can_serve(rung, needs)], reason)


def _fastest(needs: Needs) -> tuple[str, str]:
    if obstacle := Bloch.obstacle(needs):
        reason = f'"bloch" {obstacle}'
    elif needs.mostly_touching:
        reason = "most defects touch, so there is no gap for the lead's modes to shorten"
    else:
        return "bloch", "the defects lie in ideal wire, which the lead's modes cross in one step"
    if needs.one_orbital:
        return "anderson", f"{reason}, and a layer is one orbital"
    return "transfer", reason
