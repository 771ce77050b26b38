"""Make the structure and matrix files that the example campaigns read."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list

HERE = Path(__file__).parent
BOND = 1.42


def periodic(atoms: Atoms, vector: list[float]) -> Atoms:
    return Atoms(atoms.numbers, atoms.positions, cell=[[0, 0, 0], [0, 0, 0], vector], pbc=(0, 0, 1))


def silicon_wire(radius: float = 4.3) -> Atoms:
    """Along [110], where the passivating hydrogens keep apart. The wire lies along x."""
    spacing = 5.43
    crystal = bulk("Si", cubic=True, a=spacing).repeat(8)
    axes = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5
    positions = (crystal.positions - 4 * spacing) @ axes.T - [0, 1.92, 0.679]
    period = spacing / 2**0.5
    crystal = Atoms(crystal.numbers, positions)[
        (positions[:, 0] > -0.1) & (positions[:, 0] < period - 0.1)
    ]
    crystal.cell, crystal.pbc = [period, 0, 0], (1, 0, 0)
    inside = np.linalg.norm(crystal.positions[:, 1:], axis=1) < radius
    i, j, vectors = neighbor_list("ijD", crystal, 2.5)
    cut = inside[i] & ~inside[j]
    hydrogens = crystal.positions[i[cut]] + vectors[cut] * 1.49 / np.linalg.norm(vectors[cut][0])
    return crystal[inside] + Atoms(f"H{cut.sum()}", hydrogens)


def t_junction() -> dict[str, Atoms]:
    """A metallic armchair ribbon along x, with a zigzag ribbon as its stem along y."""
    row = BOND * 3**0.5 / 2
    sites = [
        (3 * i + 1.5 * (j % 2) + k, j)
        for i in range(-8, 8)
        for j in range(-20, 8)
        for k in (-0.5, 0.5)
    ]
    x, y = np.transpose(sites)

    def piece(mask: np.ndarray) -> Atoms:
        return Atoms(f"C{mask.sum()}", np.column_stack([BOND * x, row * y, 0 * x])[mask])

    bar, stem = y >= 0, (x > 0) & (x < 6)
    return {
        "t-centre": piece((bar & (x > -3) & (x < 9)) | (stem & (y >= -2))),
        "t-left": periodic(piece(bar & (x > -6) & (x < -3)), [-3 * BOND, 0, 0]),
        "t-right": periodic(piece(bar & (x > 9) & (x < 12)), [3 * BOND, 0, 0]),
        "t-stem": periodic(piece(stem & (y >= -4) & (y < -2)), [0, -2 * row, 0]),
    }


if __name__ == "__main__":
    for name, atoms in ({"silicon-wire": silicon_wire()} | t_junction()).items():
        atoms.write(HERE / f"{name}.extxyz")
    np.savez(HERE / "chain.npz", h0=[[0.0]], h1=[[-1.0]], period=10.0)
    np.savez(HERE / "chain-impurity.npz", h=[[0.5]])
