"""Makes tests/reference/siesta-spin: a magnetic chain of nitrogen with one carbon atom.

    python workflows/references/siesta_spin.py PSEUDOPOTENTIALS

`siesta` and `tbtrans` must be on the PATH, and the folder must hold C.psml and N.psml.
"""

import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from siesta import CONTOUR, ELECTRODE, ROOT, call, prepare

TARGET = ROOT / "tests/reference/siesta-spin"
BOND, ATOMS, CELLS = 1.8, 3, 4
# Of each atom's spin in a cell, in degrees. They lie in no one plane, so that k and -k differ.
ANGLES = {"polarized": [""] * 3, "non-colinear": ["40.0 0.0", "40.0 120.0", "40.0 240.0"]}


def fdf(label: str, spin: str, cells: int) -> str:
    count = ATOMS * cells
    species = [1 if i == count // 2 and cells > 1 else 2 for i in range(count)]
    blocks = {
        "kgrid.MonkhorstPack": ["1 0 0 0", "0 1 0 0", f"0 0 {12 // cells} 0"],
        "LatticeVectors": ["8 0 0", "0 8 0", f"0 0 {BOND * count}"],
        "AtomicCoordinatesAndAtomicSpecies": [
            f"4.0 4.0 {BOND * i} {x}" for i, x in enumerate(species)
        ],
        "DM.InitSpin": [f"{i + 1} + {ANGLES[spin][i % ATOMS]}" for i in range(count)],
        "BandPoints": ["0 0 0.2", "0 0 -0.2"],
    }
    # Loosely converged, so that the spins stay tilted. Any Hamiltonian serves for a comparison.
    keys = "SCF.DM.Tolerance 0.05\nSCF.H.Converge false\nBandLinesScale ReciprocalLatticeVectors"
    lines = [
        f"SystemLabel {label}\nSpin {spin}\nNumberOfAtoms {count}\n{keys}\n%include common.fdf"
    ]
    lines += ["\n".join([f"%block {k}", *rows, f"%endblock {k}"]) for k, rows in blocks.items()]
    return "\n".join(lines) + "\n"


def tbtrans(folder: Path) -> np.ndarray:
    """Energies, and T of both spins together."""
    sides = (("Left", "-a3", "1"), ("Right", "+a3", "end -1"))
    leads = (ELECTRODE.format(name=n, direction=d, position=p, bulk="false") for n, d, p in sides)
    contour = CONTOUR.replace("from -2 eV to 2 eV", "from -3 eV to 3 eV")
    text = f"TBT.HS carbon.TSHS\n{contour}{''.join(leads)}"
    for spin in (1, 2):  # in one run of both, the second spin's T differs from that of its own run
        (folder / "tbt.fdf").write_text(f"SystemLabel t{spin}\nTBT.Spin {spin}\n{text}")
        call(folder, "tbtrans", "tbt.fdf")
    spins = np.array([np.loadtxt(path).T for path in folder.glob("t?.TBT*.AVTRANS_Left-Right")])
    return np.array([spins[0, 0], spins[:, 1].sum(axis=0)])


def computed(spin: str, label: str, cells: int, folder: Path) -> str:
    """Gives the program's version."""
    (folder / f"{label}.fdf").write_text(fdf(label, spin, cells))
    log = call(folder, "siesta", f"{label}.fdf")
    shutil.copyfile(folder / f"{label}.TSHS", TARGET / f"{label}.TSHS")
    return re.findall(r"Version\s*: (\S+)", log)[0]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        prepare(folder := Path(name), Path(sys.argv[1]))
        computed("polarized", "wire", 1, folder)
        computed("polarized", "carbon", CELLS, folder)
        # TBtrans takes no other spin, so the spiral is compared by its bands.
        version = computed("non-colinear", "spiral", 1, folder)
        numbers = np.array((folder / "spiral.bands").read_text().split(), float)
        energies, transmission = tbtrans(folder)
    found = {
        "program": f"SIESTA and TBtrans {version}",
        "energies": energies.tolist(),
        "transmission": transmission.tolist(),
        "spiral_bands": (numbers[6:].reshape(2, -1)[:, 3:] - numbers[0]).round(4).tolist(),
    }
    (TARGET / "results.json").write_text(json.dumps(found) + "\n")
