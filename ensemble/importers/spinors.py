"""Which two of a file's functions are the spins of one orbital.

Wannier90 lists them in turn, in *pairs*. VASP 5 lists all spins up and then all down, in *blocks*.
Disorder that gave the two different energies would break time reversal.
"""

import numpy as np
from scipy import sparse

from ensemble.core.blocks import Array
from ensemble.importers.gauge import sites_of
from ensemble.importers.periodic import Periodic

PAIRS, BLOCKS = "pairs", "blocks"
_CLEARLY = 0.2  # of the other order's misfit


def _partners(orbitals: int, order: str) -> Array:
    every = np.arange(orbitals)
    return every ^ 1 if order == PAIRS else (every + orbitals // 2) % orbitals


def _misfit(periodic: Periodic, order: str) -> float:
    """Time reversal gives two functions a coupling of the size that their partners have."""
    n, partners = periodic.orbitals, _partners(periodic.orbitals, order)
    squares = abs(periodic.values[0]) ** 2
    sizes = sparse.csr_array((squares, (periodic.rows, periodic.columns)), (n, n)).sqrt()
    sizes = sizes - sparse.diags_array(sizes.diagonal())  # these depend on the energy zero
    onsite = (periodic.rows == periodic.columns) & ~periodic.offsets.any(axis=1)
    levels = np.bincount(periodic.rows[onsite], periodic.values[0, onsite].real, n)
    couplings = ((sizes - sizes[partners][:, partners]).data ** 2).sum()
    # Partners never couple to each other on their own centre, unless the wire is magnetic.
    is_own = (partners[periodic.rows] == periodic.columns) & ~periodic.offsets.any(axis=1)
    total = couplings + ((levels - levels[partners]) ** 2).sum() + squares[is_own].sum()
    return float(np.sqrt(total / squares[~onsite].sum()))


def spin_order(periodic: Periodic) -> str | None:
    """By the centres, and where those allow both orders by time reversal. None if neither tells."""
    if periodic.orbitals % 2:
        return None
    if periodic.ranks is not None or periodic.orbitals == 2:  # SIESTA's are read into pairs
        return PAIRS
    orders = [PAIRS, BLOCKS]
    if periodic.positions is not None:
        sites = sites_of(periodic.positions)
        orders = [x for x in orders if (sites == sites[_partners(periodic.orbitals, x)]).all()]
    if len(orders) < 2:
        return orders[0] if orders else None
    pairs, blocks = (_misfit(periodic, order) for order in orders)
    if blocks < _CLEARLY * pairs - 1e-6:
        return BLOCKS
    return PAIRS if pairs < _CLEARLY * blocks + 1e-6 and periodic.positions is not None else None


def in_pairs(periodic: Periodic, order: str | None) -> Periodic:
    if order != BLOCKS:
        return periodic
    return periodic.reordered(np.arange(periodic.orbitals).reshape(2, -1).T.ravel())
