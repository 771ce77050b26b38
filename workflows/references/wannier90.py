"""Makes tests/reference/wannier90 with the real SIESTA and Wannier90.

    python workflows/references/wannier90.py PSEUDOPOTENTIALS

`siesta` and `wannier90.x` must be on the PATH, and the folder must hold C.psml and N.psml.
The wire is the carbon chain of workflows/siesta, with two π orbitals on each atom. Each supercell
is a run of its own at Γ, from orbitals that are shuffled and turned about the axis.
"""

import gzip
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from siesta import ROOT, call, prepare

TARGET = ROOT / "tests/reference/wannier90"
BOND = 1.3  # Å


def block(name: str, lines: list[str], marks: tuple[str, str] = ("Begin ", "End ")) -> str:
    return "\n".join([marks[0] + name, *lines, marks[1] + name, ""])


def wannierize(folder: Path, seed: str, atoms: str, points: int, keys: str, shuffle: bool) -> None:
    rng = np.random.default_rng(1)
    cell = ["9 0 0", "0 9 0", f"0 0 {BOND * len(atoms):.1f}"]
    places = [f"4.5 4.5 {BOND * i:.1f}" for i in range(len(atoms))]
    angles = rng.uniform(0, 2 * np.pi, len(atoms)) * shuffle
    projections = [
        f"c={place.replace(' ', ',')}:{orbital}:x={np.cos(angle):.6f},{np.sin(angle):.6f},0"
        for place, angle in zip(places, angles, strict=True)
        for orbital in ("px", "py")
    ]
    if shuffle:
        rng.shuffle(projections)
    (folder / f"{seed}.win").write_text(
        f"num_wann = {2 * len(atoms)}\nnum_bands = {4 * len(atoms)}\nnum_iter = 200\n"
        f"mp_grid = 1 1 {points}\nsearch_shells = 100\nguiding_centres = .true.\n"
        f"write_hr = .true.\nwrite_xyz = .true.\n{keys}"
        + block("Unit_Cell_Cart", ["Ang", *cell])
        + block("Atoms_Cart", [f"{a} {place}" for a, place in zip(atoms, places, strict=True)])
        + block("Projections", projections)
        + block("KPoints", [f"0 0 {k / points:.8f}" for k in range(points)])
    )
    marks = ("%block ", "%endblock ")
    species = [f"{place} {'CN'.index(a) + 1}" for a, place in zip(atoms, places, strict=True)]
    (folder / f"{seed}.fdf").write_text(
        f"SystemLabel {seed}\n%include common.fdf\nNumberOfAtoms {len(atoms)}\n"
        f"Siesta2Wannier90.NumberOfBands {4 * len(atoms)}\n"
        + "".join(f"Siesta2Wannier90.Write{file} true\n" for file in ("Mmn", "Amn", "Eig"))
        + block("kgrid.MonkhorstPack", ["1 0 0 0", "0 1 0 0", f"0 0 {144 // len(atoms)} 0"], marks)
        + block("LatticeVectors", cell, marks)
        + block("AtomicCoordinatesAndAtomicSpecies", species, marks)
    )
    call(folder, "wannier90.x", "-pp", seed)
    call(folder, "siesta", f"{seed}.fdf")
    shutil.copyfile(folder / f"{seed}.eigW", folder / f"{seed}.eig")
    call(folder, "wannier90.x", seed)
    for path in (folder / f"{seed}.win", folder / f"{seed}_centres.xyz"):
        shutil.copyfile(path, TARGET / path.name)
    for path in folder.glob(f"{seed}_*.dat"):
        if "labelinfo" not in path.name:
            (TARGET / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))


def main(pseudopotentials: Path) -> None:
    bands = "bands_plot = .true.\nbands_num_points = 20\n"
    bands += block("Kpoint_Path", ["G 0 0 0 Z 0 0 0.5"])
    with tempfile.TemporaryDirectory() as name:
        prepare(folder := Path(name), pseudopotentials)
        wannierize(folder, "wire", "CC", 12, bands, shuffle=False)
        more = "write_tb = T\ntranslate_home_cell = T\n"
        wannierize(folder, "coarse", "CC", 4, bands + more, shuffle=False)
        wannierize(folder, "ideal", "C" * 24, 1, "", shuffle=True)
        wannierize(folder, "nitrogen", "C" * 12 + "N" + "C" * 11, 1, "", shuffle=True)
        versions = call(folder, "wannier90.x", "--version").strip()
        (TARGET / "version.txt").write_text(versions + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
