"""A defect without a net charge, in a wire with a gap.

An undoped wire has no carriers to give, so its defects stay neutral, and it is they that set the
chemical potential. That is searched for here: the net charge rises with it.
"""

from functools import cache

import numpy as np
from ase.units import kB
from scipy.optimize import brentq

from ensemble.core.blocks import Array
from ensemble.dftb.leads import Leads
from ensemble.dftb.lone_defect import LoneDefect
from ensemble.errors import InputError
from ensemble.structures.lattice import Patch

ROOM_TEMPERATURE = 300 * kB  # eV
_NEUTRAL = 5e-3  # electrons. A neutral defect polarizes the wire, which moves about half as many.
_ROUGH = 1.5e-3  # electrons on an atom: a tolerance that shows the sign of a larger net charge
_STEP_PER_ELECTRON = 25.0  # eV. Long, because the charge of a lone level dies out exponentially.
_LONGEST_STEP = 0.25  # eV
_MOST_STEPS = 40


def settled(
    leads: Leads, patch: Patch, start: Array | None, tolerance: float, remedy: str, is_neutral: bool
) -> LoneDefect:
    """At the leads' chemical potential, or if `is_neutral` at the one that is found from there."""
    if not is_neutral:
        (defect := LoneDefect(leads, patch)).settle(start, tolerance, remedy)
        return defect
    neutral = list[LoneDefect]()

    @cache
    def net_charge(mu: float) -> float:
        nonlocal start
        defect = LoneDefect(leads.at(mu), patch)
        for allowed in sorted({max(_ROUGH, tolerance), tolerance}, reverse=True):
            defect.settle(start, allowed, remedy, in_total=max(allowed, _ROUGH / 3))
            start, net = defect.surplus, float(defect.surplus.sum())
            if abs(net) > max(_NEUTRAL, 3 * allowed):
                return net
        neutral.append(defect)
        return 0.0

    mu = leads.wire.chemical_potential
    step = -_STEP_PER_ELECTRON * net_charge(mu)
    for _ in range(_MOST_STEPS):
        if neutral:
            return neutral[0]
        step = float(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        if net_charge(mu) * net_charge(mu + step) < 0:
            mu = brentq(net_charge, mu, mu + step)
        else:
            mu, step = mu + step, 2 * step
    raise InputError(
        f"No chemical potential makes the defect neutral: it keeps {net_charge(mu):.2g} electrons. "
        "Remove model.neutral_defects."
    )
