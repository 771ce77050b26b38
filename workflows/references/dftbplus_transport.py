"""Makes tests/reference/dftbplus-open/*.json: T(E) of single defects in a (4,4) tube, from the real
DFTB+ with self-consistent charges and open boundaries. Each takes some minutes.

    python workflows/references/dftbplus_transport.py SKF_FOLDER [NAME ...]

`dftb+` must be on the PATH, and the folder must hold 3ob-3-1 and matsci-0-3.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms

from ensemble import Campaign
from ensemble.structures.lattice import Lattice, Patch, joined
from ensemble.systems.building import build

TARGET = Path(__file__).parents[2] / "tests/reference/dftbplus-open"
# The set, the cells that its tables reach across, the defect, and the charges that relax it.
CASES = {
    "divacancy": ("3ob-3-1", 3, {"kind": "divacancy", "orientation": "diagonal-1"}, "none"),
    "hydroxyl": ("3ob-3-1", 3, {"kind": "adsorbate", "element": "OH"}, "dftb2"),
    "boron": ("matsci-0-3", 5, {"kind": "substitution", "element": "B"}, "none"),
}
DEVICE_CELLS = 15


def relaxed(defect: dict, folder: Path, charges: str) -> tuple[Lattice, Patch]:
    model = {"kind": "dftb", "parameters": str(folder)}
    campaign = Campaign(
        wire={"chirality": (4, 4)},
        model=model | ({"charges": charges, "charge_margin": 1} if charges != "none" else {}),
        defects=defect | {"relax": "dftb"},
        disorder={"cells": 100, "count": 1},
    )
    geometry = build(campaign).geometry
    return geometry.lattice, geometry.patches[0]


def with_contacts(lattice: Lattice, patch: Patch, layer: int) -> tuple[Atoms, str]:
    """The device, then two layers of each contact, of which the inner one comes first."""
    before = (DEVICE_CELLS - patch.units) // 2
    device = lattice.padded(patch, before, DEVICE_CELLS - patch.units - before).atoms
    device = device[np.argsort(device.positions[:, 2], kind="stable")]
    starts = (-layer, -2 * layer, DEVICE_CELLS, DEVICE_CELLS + layer)
    atoms = joined(device, *(lattice.units(start, start + layer) for start in starts))
    n, contact = len(device), 2 * layer * len(lattice.unit)
    # Each of the device's layers is a little longer than a contact's.
    count = max(2, DEVICE_CELLS // layer - 1)
    firsts = " ".join(str(1 + n * i // count) for i in range(count))
    return atoms, (
        f"Device {{\nAtomRange = 1 {n}\nFirstLayerAtoms = {firsts}\n}}\n"
        f'Contact {{\nId = "source"\nAtomRange = {n + 1} {n + contact}\n}}\n'
        f'Contact {{\nId = "drain"\nAtomRange = {n + contact + 1} {n + 2 * contact}\n}}\n'
    )


def dftbplus(work: Path, atoms: Atoms, folder: Path, transport: str, more: str, tail: str) -> str:
    atoms.write(work / "atoms.gen")
    shells = "\n".join(f'{e} = "{"s" if e == "H" else "p"}"' for e in set(atoms.symbols))
    (work / "dftb_in.hsd").write_text(
        f'Geometry = GenFormat {{\n<<< "atoms.gen"\n}}\nTransport {{\n{transport}}}\n'
        f"Hamiltonian = DFTB {{\nSCC = Yes\nMaxSCCIterations = 300\n{more}\n"
        f"MaxAngularMomentum {{\n{shells}\n}}\n"
        f'SlaterKosterFiles = Type2FileNames {{\nPrefix = "{folder}/"\nSeparator = "-"\n'
        f'Suffix = ".skf"\n}}\nFilling = Fermi {{\nTemperature [Kelvin] = 300\n}}\n}}\n{tail}'
    )
    with (work / "log").open("w") as log:
        failed = subprocess.run(["dftb+"], cwd=work, stdout=log).returncode
    text = (work / "log").read_text()
    if failed:
        sys.exit(text[-1000:])
    return text


def transmission(atoms: Atoms, transport: str, folder: Path, work: Path) -> dict:
    points = "KPointsAndWeights = SupercellFolding {\n60 0 0\n0 1 0\n0 0 1\n0.5 0 0\n}"
    for contact in ("source", "drain"):
        task = f'Task = ContactHamiltonian {{\nContactId = "{contact}"\n}}\n'
        dftbplus(work, atoms, folder, transport + task, points, "")
    fermi = float(re.search(r"Fermi level.* (\S+) eV", (work / "detailed.out").read_text())[1])
    log = dftbplus(
        work,
        atoms,
        folder,
        transport,
        "SCCTolerance = 1e-4\nMixer = Broyden {\nMixingParameter = 0.05\n}\n"
        "Electrostatics = Poisson {\nPoissonBox [Angstrom] = 40 40 40\n"
        "MinimalGrid [Angstrom] = 0.4 0.4 0.4\n}\n"
        "Solver = GreensFunction {\nDelta [eV] = 1e-5\nContourPoints = 20 20\n"
        "LowestEnergy [eV] = -45\n}",
        "Analysis {\nTunnelingAndDOS {\nDelta [eV] = 1e-5\nEnergyStep [eV] = 0.05\n"
        f"EnergyRange [eV] = {fermi - 0.8} {fermi + 0.8}\n}}\n}}\n",
    )
    energies, values = np.loadtxt(work / "transmission.dat", usecols=(0, 1)).T
    return {
        "program": re.search(r"DFTB\+ .*", log)[0],
        "energies": (energies - fermi).round(5).tolist(),
        "transmission": values.round(5).tolist(),
    }


def main(skf: Path, names: list[str]) -> None:
    TARGET.mkdir(exist_ok=True)
    for name in names or CASES:
        release, layer, defect, charges = CASES[name]
        lattice, patch = relaxed(defect, skf / release, charges)
        with tempfile.TemporaryDirectory() as work:
            found = transmission(*with_contacts(lattice, patch, layer), skf / release, Path(work))
        found |= {
            "parameters": release,
            "cells": patch.units,
            "symbols": patch.atoms.get_chemical_symbols(),
            "positions": patch.atoms.positions.round(6).tolist(),
        }
        (TARGET / f"{name}.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), sys.argv[2:])
