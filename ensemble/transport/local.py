"""Each site's density and each bond's current, from the waves that one wire's contacts send in.

The current from orbital i to orbital j is Im ψᵢ* Aᵢⱼ ψⱼ. Where a wire localizes, that is a tiny
difference of large numbers. If A is real, the same current is Re Aᵢⱼ (ψᵢ χⱼ - χᵢ ψⱼ), where χ is a
wave from the right that is as small as ψ is large. So no term is much larger than the current.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ensemble.core.blocks import Array
from ensemble.transport.wire import Waves

_ENTRIES_AT_ONCE = 1 << 20


class Flow(NamedTuple):
    """Of the waves from the left. A current flows from the lower site to the higher one."""

    density: Array  # 1/eV
    bonds: Array  # first × sites + second, rising
    currents: Array
    through: Array  # the sum over each cross-section


def density_of_states(parts: Iterable[Waves]) -> Array:
    """-Im Gᵢᵢ / π for each orbital."""
    sizes = [_intensity(np.hstack(part.sides)).ravel() for part in parts]
    return np.concatenate([np.zeros(0), *sizes[::-1]]) / (4 * np.pi)


def _intensity(waves: Array) -> Array:
    return np.asarray((abs(waves) ** 2).sum(axis=1))


class _Currents(NamedTuple):
    bonds: Array
    values: Array
    through: Array


class _Blocks(NamedTuple):
    """Some that are alike, one after the other."""

    sides: list[Array]  # ψ; and χ, if A is real
    sites: Array

    def part(self, start: int | None, stop: int | None) -> "_Blocks":
        return _Blocks([waves[start:stop] for waves in self.sides], self.sites[start:stop])


def flow(parts: Iterable[Waves], sites: Array, count: int) -> Flow:
    """`sites` has each orbital's, below `count`; or -1 for an orbital that is left out."""
    density, found, stop = np.zeros(count + 1), list[_Currents](), len(sites)
    behind: tuple[Array, _Blocks] | None = None
    for (coupling, onsite), (psi, from_right), wronskians in parts:
        sides = [psi] if wronskians is None else [psi, wronskians.conj() / 4 @ from_right]
        layers, _, size = sides[0].shape
        own = _Blocks(sides, sites[stop - layers * size : stop].reshape(layers, size))
        np.add.at(density, own.sites, _intensity(sides[0]))
        found += _between(np.triu(onsite, 1), own, own, count)
        if layers > 1:
            found += _between(coupling, own.part(None, -1), own.part(1, None), count)
        if behind:
            found += _between(behind[0], own.part(-1, None), behind[1], count)
        behind, stop = (coupling, own.part(None, 1)), stop - layers * size
    bonds, values, through = (_joined(x[field] for x in found) for field in range(3))
    bonds, index = np.unique(bonds, return_inverse=True)
    return Flow(density[:-1] / (4 * np.pi), bonds, np.bincount(index, values), through)


def _joined(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *arrays])


def _between(matrix: Array, left: _Blocks, right: _Blocks, count: int) -> Iterator[_Currents]:
    """From each block to its partner, which may be itself."""
    i, j = np.nonzero(matrix)
    if not len(i):
        return
    # Orbitals of one site are summed at once, or a long wire's currents would fill the memory.
    pairs = left.sites.max(axis=0)[i] * (count + 1) + right.sites.max(axis=0)[j]
    _, one, pair = np.unique(pairs, return_index=True, return_inverse=True)
    summing = sparse.csr_array((matrix[i, j], (np.arange(len(i)), pair)))

    def summed(a: Array, b: Array) -> Array:
        return np.asarray(np.einsum("lce,lce->le", a[..., i], b[..., j]) @ summing)

    step = max(1, _ENTRIES_AT_ONCE // (len(i) * left.sides[0].shape[1]))
    for start in range(0, len(left.sites), step):
        before, after = left.part(start, start + step), right.part(start, start + step)
        (psi, *chi), (psi_next, *chi_next) = before.sides, after.sides
        if chi:
            currents = (summed(psi, chi_next[0]) - summed(chi[0], psi_next)).real
        else:
            currents = summed(psi.conj(), psi_next).imag
        first, second = before.sites[:, i[one]], after.sites[:, j[one]]
        is_bond = (np.minimum(first, second) >= 0) & (first != second)
        yield _Currents(
            (np.minimum(first, second) * count + np.maximum(first, second))[is_bond],
            (currents * np.sign(second - first))[is_bond],
            np.zeros(0) if left is right else currents.sum(axis=1),
        )
