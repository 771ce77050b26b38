"""ASE calculators for relaxation."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import scipy.linalg as la
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.tersoff import Tersoff, TersoffParameters
from ase.units import Bohr, Hartree
from scipy.optimize import brentq
from scipy.special import entr, expit

from ensemble.core.blocks import Array
from ensemble.errors import InputError
from ensemble.models.dftb import DftbModel
from ensemble.models.model import block_indices, element_pairs
from ensemble.models.parameters import load_tables
from ensemble.structures.bonds import periodic_pairs

_DISPLACEMENT = 1e-5  # Å, for the derivative of a pair's block

# m, γ, λ3, c, d, h, n, β, λ2, B, R, D, λ1, A. Carbon: Lindsay and Broido, Phys. Rev. B 81, 205441
# (2010). Silicon: Tersoff, Phys. Rev. B 38, 9902 (1988).
_TERSOFF = {
    "C": "3 1 0 38049 4.3484 -0.930 0.72751 1.5724e-7 2.2119 430.0 1.95 0.15 3.4879 1393.6",
    "Si": "3 1 1.7322 100390 16.217 -0.59825 0.78734 1.1e-6 1.7322 471.18 2.85 0.15 2.4799 1830.8",
}


def tersoff(elements: set[str]) -> Calculator:
    element = min(elements)
    if len(elements) > 1 or element not in _TERSOFF:
        raise InputError(
            f'relax = "tersoff" has no parameters for {" with ".join(sorted(elements))}, only for '
            'pure C or pure Si. Use relax = "dftb".'
        )
    values = TersoffParameters.from_list([float(x) for x in _TERSOFF[element].split()])
    return Tersoff({(element,) * 3: values})


class DftbCalculator(Calculator):
    """Non-self-consistent DFTB at the Γ point, with the repulsive spline.

    `parameters` is a known set or a folder of .skf files, and `smearing` is kT in eV. The energy
    is the free energy, of which the forces are the gradient. `results["populations"]` holds the
    Mulliken charge of every orbital, in the order s, px, py, pz, d.
    """

    implemented_properties: ClassVar = ["energy", "free_energy", "forces", "charges"]

    def __init__(self, parameters: str | Path = "3ob", *, smearing: float = 0.086) -> None:
        super().__init__()
        self.parameters.update(parameters=str(parameters), smearing=smearing)
        self._model: DftbModel | None = None

    def load(self, elements: set[str]) -> DftbModel:
        """Read the files now. The calculator can then travel to a machine that lacks them."""
        if self._model is None or not {(e, e) for e in elements} <= self._model.tables.keys():
            tables = load_tables(self.parameters["parameters"], elements)
            for table in tables.values():
                if table.repulsion is None:
                    raise InputError(
                        f"{table.name} has no Spline block, which forces need. If the file is cut "
                        'off, replace it. Otherwise use another set, or relax = "tersoff".'
                    )
            self._model = DftbModel(tables)
        return self._model

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        atoms = self.atoms
        model = self.load(set(atoms.symbols))
        i, j, vectors = periodic_pairs(atoms, model.cutoff)
        upper = model.hoppings(atoms, atoms, i, j, vectors)
        h = (upper.h + upper.h.T).toarray() + np.diag(model.diagonal(atoms))
        s = (upper.s + upper.s.T).toarray() + np.eye(len(h))
        try:
            levels, states = la.eigh(h, s)
        except la.LinAlgError:
            raise InputError("The overlap is not positive definite. Are atoms too close?") from None
        neutral = np.array([model.electrons(number) for number in atoms.numbers])
        filling, energy = _fill(levels, neutral.sum(), max(self.parameters["smearing"], 1e-7))
        weighted = states[:, filling > 1e-16] * filling[filling > 1e-16]
        filled = states[:, filling > 1e-16].T
        # E = Tr(ρ H) - Tr(ρ_E S) is stationary in the states, so only the blocks' changes count.
        densities = np.array([weighted @ filled, -(weighted * levels[filling > 1e-16]) @ filled])

        starts = np.r_[0, np.cumsum(model.counts(atoms))]
        forces = np.zeros((len(atoms), 3))
        for own, first, second in element_pairs(atoms.numbers[i], atoms.numbers[j]):
            corners = starts[i[own]], starts[j[own]]
            repulsion, gradient = _pair_terms(
                model, first, second, vectors[own], corners, densities
            )
            energy += repulsion
            np.add.at(forces, i[own], gradient)
            np.add.at(forces, j[own], -gradient)
        populations = (densities[0] * s).sum(axis=1)
        self.results = {
            "energy": energy,
            "free_energy": energy,
            "forces": forces,
            "charges": neutral - np.add.reduceat(populations, starts[:-1]),
            "populations": populations,
        }


def _fill(levels: Array, electrons: float, smearing: float) -> tuple[Array, float]:
    """The electrons in each level, and their free energy."""

    def share(potential: float) -> Array:
        return expit((potential - levels) / smearing)

    bounds = levels[0] - 1 - 50 * smearing, levels[-1] + 1 + 50 * smearing
    f = share(brentq(lambda mu: 2 * share(mu).sum() - electrons, *bounds, xtol=1e-15, maxiter=500))
    return 2 * f, float(2 * f @ levels - 2 * smearing * (entr(f) + entr(1 - f)).sum())


def _pair_terms(
    model: DftbModel, first: int, second: int, vectors: Array, corners: Any, densities: Array
) -> tuple[float, Array]:
    """The repulsive energy, and the whole energy's gradient in each pair's vector."""
    repulsion = model.table(first, second).repulsion
    distances = np.linalg.norm(vectors, axis=1)
    assert repulsion is not None
    energies, slopes = repulsion(distances / Bohr)
    gradient = (Hartree / Bohr * slopes / distances)[:, None] * vectors
    for axis, step in enumerate(_DISPLACEMENT * np.eye(3)):
        ahead, behind = (model.pair_blocks(first, second, vectors + d) for d in (step, -step))
        rows, columns = block_indices(corners[0], corners[1], ahead)
        change = (densities[:, rows, columns] * (ahead - behind)).sum(axis=(0, 2, 3))
        gradient[:, axis] += change / _DISPLACEMENT  # a block and its transpose, over two steps
    return float(Hartree * energies.sum()), gradient
