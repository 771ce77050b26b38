"""Makes tests/reference/dftbplus-relaxed.json: a (4,4) tube and its perpendicular divacancy,
relaxed by the real DFTB+ with its own optimizer. It takes a quarter of an hour.

    python workflows/references/dftbplus_relaxation.py SKF_FOLDER

`dftb+` must be on the PATH, and the folder must hold 3ob-3-1.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import nanotube
from ase.neighborlist import neighbor_list

from ensemble import Campaign
from ensemble.structures.bonds import close_pairs
from ensemble.systems.building import build

TARGET = Path(__file__).parents[2] / "tests/reference/dftbplus-relaxed.json"
NEAR = 4.0  # Å from the defect's middle, within which bonds are kept


def relaxed(atoms: Atoms, skf: Path, driver: str, points: int, charges: bool) -> tuple[Atoms, str]:
    shells = "\n".join(f'{e} = "{"s" if e == "H" else "p"}"' for e in set(atoms.symbols))
    more = "SCC = Yes\nSCCTolerance = 1e-6" if charges else "SCC = No"
    boxed = atoms.copy()
    if points:
        boxed.cell, boxed.pbc = [100, 100, atoms.cell[2, 2]], True
        more += (
            f"\nKPointsAndWeights = SupercellFolding {{\n1 0 0\n0 1 0\n0 0 {points}\n0 0 0.5\n}}"
        )
    with tempfile.TemporaryDirectory() as name:
        boxed.write(Path(name, "atoms.gen"))
        Path(name, "dftb_in.hsd").write_text(
            'Geometry = GenFormat {\n<<< "atoms.gen"\n}\n'
            "Driver = GeometryOptimization {\nOptimiser = Rational {}\nMaxSteps = 1000\n"
            f"Convergence {{\nGradElem [eV/AA] = 0.002\n}}\n{driver}\n}}\n"
            f"Hamiltonian = DFTB {{\n{more}\nMaxAngularMomentum {{\n{shells}\n}}\n"
            f'SlaterKosterFiles = Type2FileNames {{\nPrefix = "{skf}/3ob-3-1/"\nSeparator = "-"\n'
            'Suffix = ".skf"\n}\nFilling = Fermi {\nTemperature [eV] = 0.086\n}\n}\n'
        )
        log = subprocess.run(["dftb+"], cwd=name, capture_output=True, text=True).stdout
        if "Geometry converged" not in log:
            sys.exit(log[-1000:])
        return ase.io.read(Path(name, "geo_end.gen")), re.search(r"DFTB\+ .*", log)[0]


def with_divacancy(tube: Atoms) -> tuple[Atoms, list[int]]:
    """On a perpendicular bond near the middle, with its pentagons closed; and their four atoms."""
    first = abs(tube.positions[:, 2] - tube.positions[:, 2].mean() + 0.1).argmin()
    i, j = neighbor_list("ij", tube, 1.6)
    second = min(j[i == first], key=lambda k: abs(tube.positions[k, 2] - tube.positions[first, 2]))
    atoms = tube.copy()
    for gone in (first, second):
        pair = np.setdiff1d(j[i == gone], [first, second])
        atoms.positions[pair] += 0.37 * (atoms.positions[pair].mean(0) - atoms.positions[pair])
        atoms.arrays.setdefault("tags", np.zeros(len(atoms), int))[pair] = 1
    del atoms[[first, second]]
    return atoms, np.flatnonzero(atoms.get_tags()).tolist()


def pentagon_bonds(atoms: Atoms) -> list[int]:
    """The four atoms of the two bonds that the pentagons share with the octagon."""
    bonded = np.zeros((len(atoms),) * 2, int)
    bonded[neighbor_list("ij", atoms, 1.75)] = 1
    in_pentagons = np.flatnonzero(np.linalg.matrix_power(bonded * 1.0, 5).diagonal())
    distances = atoms.get_all_distances()[np.ix_(in_pentagons, in_pentagons)]
    return in_pentagons[np.argsort(distances.sum(axis=1))[:4]].tolist()


def bonds_near(atoms: Atoms, ring: list[int]) -> list[float]:
    i, j, lengths = neighbor_list("ijd", atoms, 1.9)
    near = np.linalg.norm(atoms.positions - atoms.positions[ring].mean(axis=0), axis=1) < NEAR
    return np.sort(lengths[(i < j) & near[i] & near[j]]).round(4).tolist()


def free_piece() -> Atoms:
    """Our converged divacancy, with a hydrogen along each bond that the ends cut."""
    defect = {"kind": "divacancy", "orientation": "perpendicular", "relax": "dftb"}
    campaign = Campaign(
        wire={"chirality": (4, 4)},
        model={"kind": "dftb", "charges": "dftb2"},
        defects=defect | {"relax_margin": "converged"},
        disorder={"cells": 100, "count": 1},
    )
    geometry = build(campaign).geometry
    patch = geometry.patches[0]
    longer, size = geometry.lattice.surrounded(patch, 1), len(geometry.lattice.unit)
    i, _, vectors = close_pairs(patch.atoms, longer[:size] + longer[-size:], 1.6)
    piece = Atoms(patch.atoms.numbers, patch.atoms.positions)
    return piece + Atoms(f"H{len(i)}", piece.positions[i] + 0.76 * vectors)


def main(skf: Path) -> None:
    cell = nanotube(4, 4, bond=1.42)
    ideal, program = relaxed(
        cell, skf, "LatticeOpt = Yes\nFixAngles = Yes\nFixLengths = Yes Yes No", 100, False
    )
    across = ideal.positions[:, :2] - ideal.positions[:, :2].mean(axis=0)
    found = {"program": program, "near": NEAR, "period": round(ideal.cell[2, 2], 5)}
    found["radius"] = round(np.linalg.norm(across, axis=1).mean(), 5)

    # Seven free cells between clamps, in the tube as it is built.
    atoms, ring = with_divacancy(cell * (1, 1, 11))
    heights = (atoms.positions[:, 2] - atoms.positions[ring, 2].mean()) / cell.cell[2, 2]
    free = " ".join(map(str, 1 + np.flatnonzero((heights > -3.25) & (heights < 3.75))))
    found["clamped"] = bonds_near(relaxed(atoms, skf, f"MovedAtoms = {free}", 4, True)[0], ring)

    # A finite piece in which every atom moves, so that it can shorten and bend.
    piece, _ = relaxed(free_piece(), skf, "", 0, True)
    found["free"] = bonds_near(piece, pentagon_bonds(piece))
    TARGET.write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
