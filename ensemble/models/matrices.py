"""A user's own Hamiltonian: a wire and its defects, given as matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from ensemble._util.memory import process_memory
from ensemble._util.text import existing_path, refuse_large
from ensemble._util.words import size
from ensemble.core.blocks import Array, Block, Lead, Scatterer, Wire, dagger, largest
from ensemble.errors import InputError
from ensemble.models import slicing
from ensemble.models.bands import band_structure
from ensemble.models.system import System

_LARGEST_FILE = 8e9  # bytes, unpacked
_COPIES = 12  # of an array, counting H and S as complex, while it is checked and sliced


@dataclass(frozen=True, eq=False)
class IdealCell:
    """Matrices come in pairs, as arrays of shape (2, rows, columns): H, then S."""

    onsite: Array
    couplings: list[Array]  # to the next cell, the one after it, and so on
    period: float
    fermi_energy: float = 0.0
    notes: tuple[str, ...] = ()
    spin_degeneracy: int = 2
    orbitals_per_site: int | None = 1  # neighbours in their order that share a disorder's energy

    def sites(self, orbitals: int) -> Array | None:
        size = self.orbitals_per_site or 1
        if orbitals % size:
            raise InputError(
                f"A block has {orbitals} orbitals, which is no multiple of orbitals_per_site = "
                f"{size}. Correct that key."
            )
        return None if size == 1 else np.arange(orbitals) // size

    @property
    def size(self) -> int:
        return int(self.onsite.shape[1])

    @property
    def link(self) -> Array:
        """The coupling of one layer to the next."""
        layer = self.size * len(self.couplings)
        return self.stretch(2 * len(self.couplings))[:, :layer, layer:]

    def stretch(self, cells: int) -> Array:
        parts = enumerate(self.couplings, start=1)
        upper = sum(np.kron(np.eye(cells, k=distance), block) for distance, block in parts)
        return np.kron(np.eye(cells), self.onsite) + upper + np.conj(upper).transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class DefectCells:
    """Without `left` and `right`, its first and last orbitals are those of ideal layers."""

    label: str
    onsite: Array
    cells: int
    left: Array | None = None
    right: Array | None = None
    # Of one that was cut from a periodic supercell:
    orbitals: Array | None = None  # each one's index in the file
    seam: Array | None = None  # its own coupling from the last layer to the next first one
    ideal_inward: Array | None = None  # from both end layers to the rest, were the wire ideal


def hermitian(name: str, matrix: Array, tolerance: float = 1e-8) -> Array:
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has the shape {matrix.shape}. It must be square.")
    error = abs(matrix - dagger(matrix))
    if largest(error) > tolerance * max(1.0, largest(matrix)):
        i, j = np.unravel_index(error.argmax(), error.shape)
        raise InputError(
            f"{name} is not Hermitian: [{i}, {j}] is {matrix[i, j]:.6g} and [{j}, {i}] is "
            f"{matrix[j, i]:.6g}. If that is rounding, save (M + M†) / 2."
        )
    return (matrix + dagger(matrix)) / 2


class Arrays:
    """Named arrays from a user, checked as they are taken."""

    def __init__(self, source: str, arrays: dict[str, Array], allowed: Sequence[str]) -> None:
        self.source = source
        self.arrays = {key.lower(): value for key, value in arrays.items()}
        if unknown := sorted(set(self.arrays) - set(allowed)):
            raise InputError(
                f"{source} has the unknown array '{unknown[0]}'. Use {', '.join(allowed)}."
            )

    @classmethod
    def read(cls, path: Path, allowed: Sequence[str]) -> "Arrays":
        refuse_large(path, _LARGEST_FILE)
        most = min(_LARGEST_FILE, process_memory() / _COPIES)
        try:
            with np.load(existing_path(path), allow_pickle=False) as file:
                if (unpacked := sum(entry.file_size for entry in file.zip.infolist())) > most:
                    raise InputError(
                        f"{path} unpacks to {size(unpacked)}, and the most that fits in memory is "
                        f"{size(most)}. Use a thinner wire, or a shorter defect."
                    )
                arrays = {key: np.asarray(file[key]) for key in file.files}
        except InputError:
            raise
        except Exception as error:  # NumPy and zipfile fail in many ways
            cause = "it holds Python objects" if "pickle" in str(error) else str(error)[:200]
            raise InputError(
                f"{path} is not an .npz file of plain arrays ({cause}). Write it with numpy.savez."
            ) from None
        return cls(str(path), arrays, allowed)

    def get(self, key: str, default: Array | float | None = None) -> Array:
        if key not in self.arrays and default is None:
            raise InputError(f"{self.source} lacks the array '{key}'. Add it.")
        value = np.asarray(self.arrays.get(key, default))
        if value.dtype.kind not in "iufc" or not value.size or not np.isfinite(value).all():
            raise InputError(f"{self.source}: '{key}' must hold finite numbers, and does not.")
        return value.astype(complex) if value.imag.any() else value.real.astype(float)

    def number(self, key: str, default: float | None = None) -> float:
        value = self.get(key, default)
        if value.size != 1 or value.dtype.kind == "c":
            raise InputError(f"{self.source}: '{key}' must be one real number, not {value!r:.60}.")
        return float(value.item())

    def pair(self, suffix: str, shape: tuple[int, int] | None = None) -> Array:
        """H and S. Without a `shape` they are on-site blocks."""
        h = np.atleast_2d(self.get(f"h{suffix}"))
        s = np.atleast_2d(self.get(f"s{suffix}", np.zeros(h.shape) if shape else np.eye(len(h))))
        for letter, matrix in (("h", h), ("s", s)):
            if matrix.shape != (expected := shape or (len(h), len(h))):
                raise InputError(
                    f"{self.source}: '{letter}{suffix}' has the shape {matrix.shape}, and must "
                    f"have {expected}."
                )
        if shape is None:
            h, s = (hermitian(f"{self.source}: '{x}{suffix}'", m) for x, m in (("h", h), ("s", s)))
        return np.array([h, s])


WIRE_ARRAYS = ("h0", "h1", "s0", "s1", "period", "fermi_energy", "spin_degeneracy")
DEFECT_ARRAYS = ("h", "s", "h_left", "s_left", "h_right", "s_right", "cells")


def ideal_cell(arrays: Arrays, default_period: float | None = None) -> IdealCell:
    onsite = arrays.pair("0")
    period = arrays.number("period", default_period)
    if period <= 0:
        raise InputError(f"{arrays.source}: period = {period:g} Å. Give the cell's length in Å.")
    coupling = arrays.pair("1", onsite.shape[1:])
    if (spins := arrays.number("spin_degeneracy", 2)) not in (1, 2):
        raise InputError(
            f"{arrays.source}: spin_degeneracy = {spins:g}. Give 1 if the matrices hold spin, or 2."
        )
    fermi, per_site = arrays.number("fermi_energy", 0.0), 1 if spins == 2 else None
    return IdealCell(onsite, [coupling], period, fermi, (), int(spins), per_site)


def defect_cells(arrays: Arrays, label: str, ideal: IdealCell) -> DefectCells:
    onsite = arrays.pair("")
    n = ideal.size * len(ideal.couplings)
    orbitals, left, right = onsite.shape[1], None, None
    if orbitals % n or any(key.endswith(("left", "right")) for key in arrays.arrays):
        left = arrays.pair("_left", (n, orbitals))
        right = arrays.pair("_right", (orbitals, n))
    cells = arrays.number("cells", max(1, round(orbitals / n)) * len(ideal.couplings))
    if cells < 1 or cells % len(ideal.couplings):
        raise InputError(
            f"{arrays.source}: cells = {cells:g}. Give a multiple of {len(ideal.couplings)}."
        )
    return DefectCells(label, onsite, int(cells), left, right)


def as_block(pair: Array) -> Block:
    return Block(*(sparse.csr_array(m if m.imag.any() else m.real) for m in pair))


def _embedded(
    defect: DefectCells, ideal: IdealCell, before: int
) -> tuple[Block, Block, Block, int]:
    """With ideal cells around it that make whole layers: on-site, left, right, and the layers."""
    n = ideal.size
    per_layer = len(ideal.couplings)
    layer, after = n * per_layer, -(before + defect.cells) % per_layer
    link = ideal.link
    start, stop = layer + before * n, layer + before * n + defect.onsite.shape[1]
    whole = np.zeros(
        (2, *[stop + after * n + layer] * 2), np.result_type(link, defect.onsite, complex)
    )
    whole[:, :start, :start] = ideal.stretch(per_layer + before)
    whole[:, start:stop, start:stop] = defect.onsite
    whole[:, stop:, stop:] = ideal.stretch(per_layer + after)
    if defect.left is None:
        whole[:, start - layer : start, start : start + layer] = link
        whole[:, stop - layer : stop, stop : stop + layer] = link
    else:
        whole[:, start - layer : start, start:stop] = defect.left
        whole[:, start:stop, stop : stop + layer] = defect.right
    whole = np.triu(whole) + np.triu(whole, 1).conj().transpose(0, 2, 1)
    inner = slice(layer, -layer)
    parts = whole[:, inner, inner], whole[:, :layer, inner], whole[:, inner, -layer:]
    return (
        as_block(parts[0]),
        as_block(parts[1]),
        as_block(parts[2]),
        (before + defect.cells + after) // per_layer,
    )


def as_scatterer(defect: DefectCells, ideal: IdealCell) -> Scatterer:
    onsite, left, right, layers = _embedded(defect, ideal, 0)
    return slicing.scatterer(onsite, left, right, slicing.divide(onsite, left, right), layers, None)


def build_lead(ideal: IdealCell) -> Lead:
    layer = ideal.size * len(ideal.couplings)
    two = ideal.stretch(2 * len(ideal.couplings))
    if not two[:, :layer, layer:].any():
        raise InputError("The wire's cells have no coupling: h1 is zero. Give the hoppings in h1.")
    blocks = as_block(two[:, :layer, :layer]), as_block(two[:, :layer, layer:])
    return Lead(*blocks, sites=ideal.sites(layer))


def build_system(
    ideal: IdealCell,
    defects: Sequence[DefectCells] = (),
    weights: Sequence[float] = (),
    touching: bool = False,
) -> System:
    lead, per_layer = build_lead(ideal), len(ideal.couplings)
    bands = band_structure(lead)
    scatterers = list[Scatterer]()
    ends = []
    if touching and any(defect.left is not None for defect in defects):
        raise InputError(
            "disorder.min_gap = 0 needs the coupling between two defects, which matrices with "
            "h_left and h_right do not give. Use min_gap = 1, or defects with ideal end cells."
        )
    for defect in defects:
        for before in range(per_layer):
            *blocks, layers = _embedded(defect, ideal, before)
            index = np.arange(blocks[0].size)
            masks = (index < lead.size, index >= len(index) - lead.size) if touching else ()
            slices = slicing.divide(blocks[0], blocks[1], blocks[2], *masks)
            sites = ideal.sites(len(index))
            scatterers.append(
                slicing.scatterer(blocks[0], blocks[1], blocks[2], slices, layers, sites)
            )
            slicing.refuse_indefinite_overlap(f"The defect {defect.label}", lead, scatterers[-1])
            ends.append((blocks[1], slices[0], slices[-1] - (len(index) - lead.size)))
    couplings = {}
    for a, (_, _, last) in enumerate(ends if touching else ()):
        # The left defect's last orbitals stand in for an ideal layer.
        select = sparse.csr_array((last[:, None] == np.arange(lead.size)).astype(float))
        for b, (left, first, _) in enumerate(ends):
            couplings[a, b, 0] = Block(select @ left.h[:, first], select @ left.s[:, first])
    shares = np.repeat(np.array(weights, float), per_layer)
    return System(
        Wire(lead, tuple(scatterers), touching=couplings),
        ideal.fermi_energy,
        bands,
        ideal.period,
        (per_layer, 1),
        tuple(defect.label for defect in defects),
        np.repeat(np.arange(len(defects)), per_layer),
        shares / shares.sum(),
        notes=ideal.notes,
        spin_degeneracy=ideal.spin_degeneracy,
    )
