"""Makes tests/reference/many-digits.json. It needs ensemble, for the atoms alone, and python-flint.

Close to E = 0, missing atoms block a π band's channels almost wholly, and double precision no
longer settles which solver is right. Here the forward iteration runs with 600 bits. The wires are
the hardest of some hundreds: a looser cut of the modes or the pivoted iteration gets them wrong.
"""

import json
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
from ase import Atoms
from flint import acb, acb_mat, ctx

import ensemble

TARGET = Path(__file__).parents[2] / "tests/reference/many-digits.json"
HOPPING, CUTOFF = -2.7, 1.9  # eV, Å
ETA, DOUBLINGS = 1e-40, 150  # of the leads
ARMCHAIR, ZIGZAG = {"chirality": [5, 5]}, {"chirality": [6, 0]}
DEFECTS = {"defects": {"kind": "vacancy"}, "disorder": {"cells": 200, "count": 10}}
EVERYWHERE = {"disorder": {"cells": 60, "terms": [{"kind": "vacancies", "fraction": 0.02}]}}
ROUGH = {"kind": "rough-edge", "depth": 2, "correlation_length": 5}
RIBBON = {"kind": "ribbon", "edge": "armchair", "width": 11}
# The tables, the energy and the realizations.
CASES = {
    "defects at 0": ({"wire": ARMCHAIR} | DEFECTS, 0.0, [116, 137]),
    "defects at 1e-6": ({"wire": ARMCHAIR} | DEFECTS, 1e-6, [176, 371]),
    "armchair": ({"wire": ARMCHAIR} | EVERYWHERE, 0.0, [101, 352]),
    "zigzag": ({"wire": ZIGZAG} | EVERYWHERE, 0.0, [206, 263, 350]),
    "rough": ({"wire": RIBBON, "disorder": {"cells": 40, "terms": [ROUGH]}}, 0.0, [75, 182]),
}


def hoppings(rows: np.ndarray, columns: np.ndarray) -> acb_mat:
    distances = np.linalg.norm(rows[:, None] - columns, axis=2)
    return acb_mat((HOPPING * ((distances > 0.1) & (distances < CUTOFF))).tolist())


def green(energy: acb, h: acb_mat) -> acb_mat:
    one = acb_mat(np.eye(h.nrows()).tolist())
    return (one * energy - h).solve(one, algorithm="approx").mid()


def self_energy(layer: np.ndarray, step: np.ndarray, energy: float) -> acb_mat:
    """By decimation."""
    surface = bulk = hoppings(layer, layer)
    out = coupling = hoppings(layer, layer + step)
    for _ in range(DOUBLINGS):
        g, back = green(acb(energy, ETA), bulk), out.transpose()
        surface, bulk = surface + out * g * back, bulk + out * g * back + back * g * out
        out = (out * g * out).mid()
    return coupling * green(acb(energy, ETA), surface) * coupling.transpose()


def log_transmission(atoms: Atoms, energy: float) -> float:
    count, step = atoms.info["lead_atoms"], np.array([0, 0, atoms.info["period"]])
    first, middle, last = np.split(atoms.positions, [count, -count])
    cells = (middle[:, 2] - first[:, 2].min() + 1e-3) // step[2]
    layers = [first, *(middle[cells == cell] for cell in np.unique(cells)), last]
    left, right = self_energy(first, -step, energy), self_energy(last, step, energy)
    g = across = green(acb(energy), hoppings(first, first) + left)
    for before, layer in pairwise(layers):
        back = hoppings(layer, before)
        h = hoppings(layer, layer) + back * g * back.transpose()
        g = green(acb(energy), h + right if layer is last else h)
        across = (g * back * across).mid()
    left, right = ((x - x.conjugate().transpose()) * acb(0, 1) for x in (left, right))
    return float((right * across * left * across.conjugate().transpose()).trace().real.log())


def case(tables: dict, energy: float, realizations: list[int]) -> dict:
    sampling = {"energies": [energy], "lengths": 1, "realizations": max(realizations) + 1}
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "store.zarr"
        data = ensemble.run(ensemble.Campaign(**tables, sampling=sampling), store, progress=False)
        moved = energy + float(data.energy_step[0])
        logs = [log_transmission(ensemble.export(store, index), moved) for index in realizations]
    campaign = tables | {"sampling": sampling}
    return {"campaign": campaign, "realizations": realizations, "log_transmission": logs}


if __name__ == "__main__":
    ctx.prec = 600
    cases = {name: case(*given) for name, given in CASES.items()}
    TARGET.write_text(json.dumps(cases, indent=1) + "\n")
