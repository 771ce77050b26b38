"""Runs in Kwant's own environment: T and currents of exported π-band atoms, from JSON to JSON.

It finds the bonds itself, and takes its phases from Kwant's own `magnetic_gauge`.
"""

import json
import sys

import kwant
import numpy as np
from scipy import constants
from scipy.spatial import KDTree

HOPPING, REACH = -2.7, 1.917
FLUX_UNIT = constants.h / (2 * constants.e) * 1e20  # Kwant's, in T Å²
MAGNETON = constants.value("Bohr magneton in eV/T")


def builder(case: dict, spins: np.ndarray, phases: list) -> kwant.Builder:
    """`phases` is filled later: a function for the device, and one for each lead."""
    positions, one = np.array(case["positions"]), np.eye(len(spins))
    split = np.diag(spins) * MAGNETON * np.linalg.norm(case["field"])

    def hopping(part: int) -> object:
        return lambda a, b: HOPPING * phases[part](a, b) * one

    atoms = kwant.lattice.general(np.eye(3), positions, "atom", len(spins))
    sites, leads = [family(0, 0, 0) for family in atoms.sublattices], []
    for number, (indices, vector) in enumerate(case["leads"], start=1):
        own = positions[indices]
        cell = kwant.lattice.general([vector], own, f"lead {number}-", len(spins)).sublattices
        leads.append(lead := kwant.Builder(kwant.TranslationalSymmetry(vector)))
        for i, family in enumerate(cell):
            sites[indices[i]] = family(0)
            lead[family(0)] = case["onsite"][indices[i]] * one + split
        for step in (0, 1):
            near = KDTree(own).query_ball_point(own + step * np.array(vector), REACH)
            for i, j in ((i, j) for i, each in enumerate(near) for j in each if step or i < j):
                lead[cell[i](step), cell[j](0)] = hopping(number)
    system = kwant.Builder()
    for index, site in enumerate(sites):
        system[site] = case["onsite"][index] * one + split
    for i, j in KDTree(positions).query_pairs(REACH):
        system[sites[i], sites[j]] = hopping(0)
    for lead in leads:
        system.attach_lead(lead)
    return system


def finalized(case: dict) -> object:
    every, phases = range(len(case["leads"])), []
    system = builder(case, np.array([1, -1] if case["zeeman"] else [0]), phases).finalized()
    if any(case["field"]):
        fields = [np.array(case["field"]) / FLUX_UNIT] * (len(every) + 1)
        phases += kwant.physics.magnetic_gauge(system)(*fields)
    else:
        phases += [lambda a, b: 1] * (len(every) + 1)
    return system


def local(case: dict) -> dict:
    """Of the waves from the first lead, at the first energy. Atoms count as in `positions`."""
    system = finalized(case)
    waves = kwant.wave_function(system, case["energies"][0])(0)
    atoms = KDTree(case["positions"]).query([site.pos for site in system.sites])[1]
    density = sum(map(kwant.operator.Density(system), waves))
    currents = sum(map(kwant.operator.Current(system), waves))
    # Kwant's current on the hopping (i, j) flows from j to i.
    bonds = enumerate(atoms[np.array(list(system.graph))].tolist())
    return {
        "density": density[np.argsort(atoms)].round(10).tolist(),
        "currents": [[j, i, round(currents[k], 10)] for k, (i, j) in bonds if j < i],
    }


def transmissions(case: dict) -> list:
    """By energy, target and source."""
    system, every = finalized(case), range(len(case["leads"]))
    matrices = (kwant.smatrix(system, energy) for energy in case["energies"])
    return [[[s.transmission(i, j) for j in every] for i in every] for s in matrices]


if __name__ == "__main__":
    cases = json.load(sys.stdin)
    found = {"transmissions": {name: transmissions(case) for name, case in cases.items()}}
    found["local"] = {name: local(case) for name, case in cases.items() if case["is_local"]}
    print(json.dumps({"program": f"Kwant {kwant.__version__}"} | found))
