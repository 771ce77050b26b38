"""Hamiltonians from SIESTA and Wannier90, read through sisl."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ensemble.blocks import Array, largest
from ensemble.errors import InputError
from ensemble.models.matrices import DefectCells, IdealCell, hermitian
from ensemble.structures.files import AXES
from ensemble.text import existing_path, read_bytes

_AT_SITE = 0.45  # Å


@dataclass(frozen=True, eq=False)
class Periodic:
    """A Hamiltonian along one cell vector, at one transverse k-point."""

    path: Path
    blocks: list[Array]  # H and S to the cell itself, to the next one, and so on
    vector: Array
    positions: Array  # of each orbital's atom
    ranks: Array  # of each orbital within its atom
    notes: tuple[str, ...]


def read_periodic(
    path: Path, axis: str | None, k: tuple[float, float, float], threshold: float
) -> Periodic:
    """Couplings to whole cells are cut if all their entries are below `threshold`, in eV."""
    hamiltonian = _read(path)
    geometry, n = hamiltonian.geometry, hamiltonian.no
    h = hamiltonian.tocsr(0)
    s = None if hamiltonian.orthogonal else hamiltonian.tocsr(hamiltonian.S_idx)
    offsets = geometry.lattice.sc_off[np.unique(h.indices[h.data != 0] // n)]
    coupled = np.flatnonzero(offsets.any(axis=0))
    if axis is None and len(coupled) != 1:
        raise InputError(
            f"{path} couples along {len(coupled)} cell vectors. Name the wire's direction with "
            'axis = "a", "b" or "c", and give the transverse k-point as `k`.'
        )
    along = coupled[0] if axis is None else AXES[axis]
    if k[along]:
        raise InputError(f"wire.k = {list(k)} has a part along the wire. Set that to 0.")
    blocks = np.zeros((max(1, offsets[:, along].max()) + 1, 2, n, n), complex)
    blocks[0, 1] = np.eye(n) * hamiltonian.orthogonal
    for index, offset in enumerate(geometry.lattice.sc_off):
        for part, matrix in enumerate((h, s)):
            if matrix is not None and 0 <= offset[along] < len(blocks):
                piece = matrix[:, index * n : (index + 1) * n].toarray()
                blocks[offset[along], part] += np.exp(2j * np.pi * (offset @ k)) * piece
    for part, letter in enumerate("HS"):
        # These files are often written in single precision, or with six decimals.
        blocks[0, part] = hermitian(f"{path}: {letter}", blocks[0, part], tolerance=1e-5)
    if largest(blocks.imag) < 1e-12:
        blocks = blocks.real
    sizes = np.array([largest(block[0]) for block in blocks])
    kept = max([1, *np.flatnonzero(sizes > threshold)]) + 1
    cut = f"Couplings of up to {sizes[kept:].max(initial=0):.2g} eV are cut from {path.name}."
    atoms = geometry.o2a(np.arange(n))
    ranks = np.arange(n) - geometry.firsto[atoms]
    notes = (cut,) if kept < len(blocks) else ()
    return Periodic(
        path, list(blocks[:kept]), geometry.cell[along], geometry.xyz[atoms], ranks, notes
    )


def _read(path: Path) -> Any:
    try:
        import sisl
    except ImportError:
        raise InputError(
            f"{path} is not an .npz file, so it needs sisl. Install this package with its extra: "
            'pip install ".[sisl]".'
        ) from None
    read_bytes(path)  # for the message if it is missing
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = sisl.get_sile(str(existing_path(path)))
            # sisl would otherwise drop small Wannier couplings, and all imaginary parts.
            options = (
                {"cutoff": 0.0, "dtype": np.complex128} if "annier" in type(file).__name__ else {}
            )
            hamiltonian = file.read_hamiltonian(**options)
    except Exception as error:  # each of sisl's readers fails in its own way
        raise InputError(
            f"{path} cannot be read as a Hamiltonian ({str(error)[:200]}). Give an .npz file, "
            "SIESTA's .TSHS or .HSX, or Wannier90's .win with its _hr.dat beside it."
        ) from None
    if not hamiltonian.spin.is_unpolarized:
        raise InputError(f"{path} depends on spin. Save the blocks of one spin as an .npz file.")
    return hamiltonian


def ideal_cell(wire: Periodic) -> IdealCell:
    """sisl has already moved the zero of SIESTA's energies to the Fermi level."""
    period = float(np.linalg.norm(wire.vector))
    return IdealCell(wire.blocks[0], wire.blocks[1:], period, 0.0, wire.notes)


def defect_cells(defect: Periodic, wire: Periodic, label: str) -> DefectCells:
    """A supercell, with its orbitals reordered so that it begins and ends with ideal layers."""
    cells = round(float(defect.vector @ wire.vector / (wire.vector @ wire.vector)))
    per_layer = len(wire.blocks) - 1
    if np.linalg.norm(defect.vector - cells * wire.vector) > 0.15 or cells < 2 * per_layer:
        raise InputError(
            f"The ends of {defect.path} do not fit the wire: its cell vector must be that of the "
            f"wire, {2 * per_layer} or more times, and is {np.round(defect.vector, 3).tolist()}."
        )
    # The rank is a fourth coordinate, so that an orbital finds its own counterpart.
    tree = KDTree(np.column_stack([defect.positions, 10 * defect.ranks]))
    ends = []
    for cell in (*range(per_layer), *range(cells - per_layer, cells)):
        sites = np.column_stack([wire.positions + cell * wire.vector, 10 * wire.ranks])
        distances, found = tree.query(sites)
        if distances.max() > _AT_SITE:
            raise InputError(
                f"The ends of {defect.path} do not fit the wire: cell {cell} has no orbital near "
                f"{np.round(sites[distances.argmax(), :3], 2).tolist()}. Keep {per_layer} cells at "
                "each end ideal, with the same origin as the wire's."
            )
        ends.append(found)
    first = np.concatenate(ends[:per_layer])
    last = np.concatenate(ends[per_layer:])
    order = np.r_[first, np.setdiff1d(np.arange(len(defect.ranks)), np.r_[first, last]), last]
    return DefectCells(label, defect.blocks[0][:, order][:, :, order], cells)
