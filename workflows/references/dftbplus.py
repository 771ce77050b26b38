"""Makes tests/reference/dftbplus-charges.json with the real DFTB+.

    python workflows/references/dftbplus.py SKF_FOLDER

`dftb+` must be on the PATH, and the folder must hold 3ob-3-1.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms, build

TARGET = Path(__file__).parents[2] / "tests/reference/dftbplus-charges.json"
SMEARING = 0.086  # eV
VACUUM = (
    500.0  # Å. DFTB+ repeats a wire sideways too, and this keeps the images' fields negligible.
)
DERIVATIVES = {"C": -0.1492, "H": -0.1857, "N": -0.1535, "O": -0.1575}


def structures() -> dict[str, tuple[Atoms, int]]:
    """Each with its number of k-points, and shaken so that no force vanishes."""
    molecule = build.molecule("CH3CONH2")
    tube = build.nanotube(3, 3, 2, bond=1.42)
    tube.symbols[3] = "N"
    outwards = tube.positions[10] * [1, 1, 0] / np.linalg.norm(tube.positions[10, :2])
    oxygen = tube.positions[10] + 1.5 * outwards
    tube += Atoms("OH", [oxygen, oxygen + 0.4 * outwards + [0, 0, 0.88]])
    for atoms in (molecule, tube):
        atoms.rattle(0.03, seed=1)
        atoms.positions = atoms.positions.round(6)
    return {"molecule": (molecule, 1), "wire": (tube, 6)}


def dftbplus(atoms: Atoms, points: int, charges: str, skf: Path) -> tuple[str, dict]:
    elements, boxed = sorted(set(atoms.symbols)), atoms.copy()
    shells = "\n".join(f'{e} = "{"s" if e == "H" else "p"}"' for e in elements)
    more = (
        "SCC = No"
        if charges == "none"
        else "SCC = Yes\nSCCTolerance = 1e-9\nMaxSCCIterations = 500"
    )
    if charges == "dftb3":
        derivatives = "\n".join(f"{e} = {DERIVATIVES[e]}" for e in elements)
        more += f"\nThirdOrderFull = Yes\nHubbardDerivs {{\n{derivatives}\n}}"
        more += "\nHCorrection = Damping {\nExponent = 4.0\n}"
    if atoms.pbc.any():
        boxed.cell, boxed.pbc = [VACUUM, VACUUM, atoms.cell[2, 2]], True
        more += (
            f"\nKPointsAndWeights = SupercellFolding {{\n1 0 0\n0 1 0\n0 0 {points}\n0 0 0.5\n}}"
        )
    with tempfile.TemporaryDirectory() as name:
        boxed.write(Path(name, "atoms.gen"))
        Path(name, "dftb_in.hsd").write_text(
            f'Geometry = GenFormat {{\n<<< "atoms.gen"\n}}\nHamiltonian = DFTB {{\n{more}\n'
            f"MaxAngularMomentum {{\n{shells}\n}}\n"
            f'SlaterKosterFiles = Type2FileNames {{\nPrefix = "{skf}/3ob-3-1/"\nSeparator = "-"\n'
            f'Suffix = ".skf"\n}}\nFilling = Fermi {{\nTemperature [eV] = {SMEARING}\n}}\n}}\n'
            "Analysis {\nPrintForces = Yes\n}\nOptions {\nWriteResultsTag = Yes\n}\n"
        )
        log = subprocess.run(["dftb+"], cwd=name, check=True, capture_output=True, text=True).stdout
        tags = Path(name, "results.tag").read_text()
    bodies = {
        key: re.search(rf"^{key} *:.*\n((?: .*\n)+)", tags, re.MULTILINE)[1]
        for key in ("mermin_energy", "forces", "gross_atomic_charges")
    }
    version = re.search(r"DFTB\+ .*", log)[0]
    return version, {
        key: [round(float(x), 9) for x in body.split()] for key, body in bodies.items()
    }


def main(skf: Path) -> None:
    found: dict = {"units": "Å for atoms; Hartree and Bohr for results", "smearing": SMEARING}
    for name, (atoms, points) in structures().items():
        case = found[name] = {
            "symbols": list(atoms.symbols),
            "positions": atoms.positions.tolist(),
            "period": atoms.cell[2, 2],
            "kpts": points,
        }
        for charges in ("none", "dftb2", "dftb3"):
            found["program"], case[charges] = dftbplus(atoms, points, charges, skf.absolute())
    TARGET.write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
