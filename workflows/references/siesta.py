"""Makes tests/reference/siesta with the real SIESTA and TBtrans.

    python workflows/references/siesta.py PSEUDOPOTENTIALS

`siesta` and `tbtrans` must be on the PATH, and the folder must hold C.psml and N.psml.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
RECIPE = ROOT / "workflows/siesta"
TARGET = ROOT / "tests/reference/siesta"

ELECTRODE = """
%block TBT.Elec.{name}
  HS wire.TSHS
  semi-inf-direction {direction}
  electrode-position {position}
  bulk {bulk}
%endblock TBT.Elec.{name}
"""
CONTOUR = """
TBT.Elecs.Eta 1e-7 eV
%block TBT.Contours
  line
%endblock TBT.Contours
%block TBT.Contour.line
  from -2 eV to 2 eV
  points 10
  method mid-rule
%endblock TBT.Contour.line
"""


def call(folder: Path, *line: str) -> str:
    return subprocess.run(line, cwd=folder, check=True, capture_output=True, text=True).stdout


def prepare(folder: Path, pseudopotentials: Path) -> None:
    for path in (*RECIPE.glob("*.fdf"), *pseudopotentials.glob("[CN].psml")):
        shutil.copyfile(path, folder / path.name)


def tbtrans(folder: Path, bulk: str) -> np.ndarray:
    """Energies and T. With `bulk`, TBtrans puts the ideal wire in place of the end cells."""
    sides = (("Left", "-a3", "1"), ("Right", "+a3", "end -1"))
    electrodes = (ELECTRODE.format(name=n, direction=d, position=p, bulk=bulk) for n, d, p in sides)
    text = f"SystemLabel {bulk}\nTBT.HS nitrogen.TSHS\n{CONTOUR}{''.join(electrodes)}"
    (folder / "tbt.fdf").write_text(text)
    call(folder, "tbtrans", "tbt.fdf")
    return np.loadtxt(folder / f"{bulk}.TBT.AVTRANS_Left-Right").T


def main(pseudopotentials: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        prepare(folder := Path(name), pseudopotentials)
        supercell = (folder / "nitrogen.fdf").read_text()
        at_gamma = supercell.replace("0 0 6 0", "0 0 1 0").replace("Label nitrogen", "Label gamma")
        (folder / "gamma.fdf").write_text(at_gamma)
        logs = [call(folder, "siesta", f"{run}.fdf") for run in ("wire", "nitrogen", "gamma")]
        energies, own_ends = tbtrans(folder, "false")
        found = {
            "program": "SIESTA and TBtrans " + re.findall(r"Version\s*: (\S+)", logs[0])[0],
            "energies": energies.tolist(),
            "own_ends": own_ends.tolist(),
            "ideal_ends": tbtrans(folder, "true")[1].tolist(),
        }
        (TARGET / "transmission.json").write_text(json.dumps(found, indent=1) + "\n")
        for file in ("wire.TSHS", "wire.HSX", "nitrogen.TSHS", "gamma.HSX"):
            shutil.copyfile(folder / file, TARGET / file)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
