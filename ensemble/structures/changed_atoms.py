"""Smooth potentials and changed couplings, as columns of exported atoms.

A coupling is listed with the later of its two atoms, and names the other by its label. So the atoms
may be put in any order.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.spatial import KDTree

from ensemble.core.blocks import Array, Block, Scatterer
from ensemble.errors import InputError

SMOOTH = "smooth_potential"
HOLDS_CHARGES = "smooth_potential_holds_charges"  # in the header: those of an alloy's dopants
LABEL, PARTNERS, H_FACTORS, S_FACTORS = (f"coupling_{x}" for x in ("label", "partners", "h", "s"))


class ChangedSites(NamedTuple):
    atoms: Atoms
    missing: Array
    smooth: Array
    pairs: Array
    factors: Array  # (2, pairs): of H and of S


class ChangedAtoms(NamedTuple):
    smooth: Array  # for each atom
    pairs: Array  # of atoms, with the lower index first
    factors: Array

    @property
    def are_changed(self) -> Array:
        return (self.smooth != 0) | np.isin(np.arange(len(self.smooth)), self.pairs)

    def in_blocks(self) -> Callable[[Block, Array, Array], Block]:
        """It changes a block, given the atom of each row and of each column, or -1."""
        count, smooth = len(self.smooth), np.append(self.smooth, 0)
        codes, first = np.unique(np.append(self.pairs @ [count, 1], count**2), return_index=True)
        factors = np.column_stack([self.factors, [1, 1]])[:, first]

        def changed(block: Block, rows: Array, columns: Array) -> Block:
            (i, j), (h, s) = block.entries, block.values
            ends = np.sort([rows[i], columns[j]], axis=0)
            places = np.searchsorted(codes, pair_keys := ends[0] * count + ends[1])
            of_h, of_s = np.where(codes[places] == pair_keys, factors[:, places], 1)
            values = of_h * h + smooth[ends].mean(axis=0) * of_s * s, of_s * s
            return Block(*(sparse.csr_array((x, (i, j)), block.h.shape) for x in values))

        return changed

    def applied(self, scatterer: Scatterer, atoms: Array, around: Array) -> Scatterer:
        """`atoms` has each site's, or -1; `around` each orbital's in the layer on either side."""
        changed, sites = self.in_blocks(), [atoms[own] for own in scatterer.slice_sites]
        slices = map(changed, scatterer.slices, sites, sites)
        couplings = map(changed, scatterer.couplings, [around[0], *sites], [*sites, around[1]])
        return replace(scatterer, slices=tuple(slices), couplings=tuple(couplings))


def write(atoms: Atoms, parts: Sequence[ChangedSites]) -> None:
    """Each part's sites are found among the atoms by their places."""
    if not parts:
        return
    places = KDTree(np.column_stack([atoms.positions, atoms.numbers]))
    smooth, pairs, factors = np.zeros(len(atoms)), [], []
    for part in parts:
        distances, index = places.query(np.column_stack([part.atoms.positions, part.atoms.numbers]))
        is_there = (distances < 1e-4) & ~part.missing
        smooth[index[is_there]], is_kept = part.smooth[is_there], is_there[part.pairs].all(axis=1)
        pairs.append(index[part.pairs[is_kept]])
        factors.append(part.factors[:, is_kept])
    if smooth.any():
        atoms.new_array(SMOOTH, smooth)
    if len(every := np.vstack(pairs)):
        order = np.argsort(every[:, 1], kind="stable")
        earlier, later = every[order].T
        columns = np.arange(len(later)) - np.searchsorted(later, later)
        atoms.new_array(LABEL, np.arange(1, len(atoms) + 1))
        values = earlier + 1, *np.hstack(factors)[:, order]
        for name, own_values, blank in zip(
            (PARTNERS, H_FACTORS, S_FACTORS), values, (0, 1.0, 1.0), strict=True
        ):
            atoms.new_array(name, np.full((len(atoms), columns.max() + 1), blank))
            atoms.arrays[name][later, columns] = own_values


def read(atoms: Atoms, source: str) -> ChangedAtoms | None:
    """A coupling to an atom that is gone is left out."""
    names, count = (LABEL, PARTNERS, H_FACTORS, S_FACTORS), len(atoms)
    if not atoms.arrays.keys() & {SMOOTH, *names}:
        return None
    try:
        smooth = np.asarray(atoms.arrays.get(SMOOTH, np.zeros(count)), float).reshape(count)
        labels, partners, h, s = np.arange(1, count + 1)[:, None], *np.zeros((3, count, 0))
        if atoms.arrays.keys() & set(names):
            labels, partners, h, s = (
                atoms.arrays[x].astype(float).reshape(count, -1) for x in names
            )
        rows, columns = np.nonzero((partners > 0) & np.isin(partners, labels))
        known, indices = np.unique(labels[:, 0], return_index=True)
        others = indices[np.searchsorted(known, partners[rows, columns])]
        factors = np.array([h, s])[:, rows, columns]
        is_sound = np.isfinite(smooth).all() and np.isfinite(factors).all()
        is_sound &= (labels[:, 0] > 0).sum() == (known > 0).sum()
    except (KeyError, ValueError, IndexError):
        is_sound = False
    if not is_sound:
        raise InputError(
            f"{source} has damaged columns. `{SMOOTH}` must be a number for each atom, and changed "
            f"couplings need `{'`, `'.join(names)}`, with no label twice. Export it again."
        )
    return ChangedAtoms(smooth, np.sort([rows, others], axis=0).T, factors)
