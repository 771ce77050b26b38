"""The transmission of one defect near the Fermi level, by which its relaxation is judged."""

import numpy as np

from ensemble.core.blocks import Array, Wire
from ensemble.models import atomistic
from ensemble.models.bands import band_edges
from ensemble.models.model import Model
from ensemble.structures.lattice import Lattice, Patch
from ensemble.transport.solver import Problem, solver_at

_DEPTHS = np.linspace(0, 0.3, 7)  # eV from the Fermi level, or into the bands beside a gap


def reflection(lattice: Lattice, patch: Patch, model: Model) -> Array:
    """The open channels less T, at each energy."""
    system = atomistic.build_system(lattice, model)
    lead, size, fermi = system.wire.lead, system.cells_per_layer[0], system.fermi_energy
    whole = lattice.padded(patch, size, size + -patch.units % size)
    problem = Problem([Wire(lead, (atomistic.build_scatterer(lattice, size, model, whole)[0],))])
    below, above = band_edges(lead, system.bands, fermi)
    energies = np.r_[below - _DEPTHS[:0:-1], fermi, above + _DEPTHS[1:]]
    solvers = (solver_at(problem, energy, "pivoted") for energy in energies)
    return np.array([(1 - solver.defect_eigenvalues[0]).sum() for solver in solvers])
