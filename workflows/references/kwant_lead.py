"""Makes tests/reference/kwant-lead.json. Run it with a Python that has Kwant.

The lead is a honeycomb ribbon in a magnetic field. Its blocks are complex, and only some of a
cell's sites couple to the next cell, so a wrong direction or order would show.
"""

import json
from pathlib import Path

import kwant
import numpy as np

TARGET = Path(__file__).parents[2] / "tests/reference/kwant-lead.json"
ENERGIES = [0.5, 0.9, 1.4]
SHIFTS = {(0, 1): 0.8, (1, 4): -1.3, (2, 0): 0.6}  # (cell, site) -> eV

lattice = kwant.lattice.honeycomb(norbs=1)
symmetry = kwant.TranslationalSymmetry(lattice.vec((1, 0)))
ribbon = kwant.Builder(symmetry)
ribbon[lattice.shape(lambda p: 0 <= p[1] < 3.4, (0, 0))] = lambda site: 0.1 * site.pos[1]
ribbon[lattice.neighbors()] = lambda a, b: (
    -np.exp(0.15j * (a.pos[0] - b.pos[0]) * (a.pos[1] + b.pos[1]))
)
lead = ribbon.finalized()

device = kwant.Builder()
device.fill(ribbon, lambda site: 0 <= symmetry.which(site)[0] < 3, lead.sites[0])
for (cell, index), shift in SHIFTS.items():
    site = symmetry.act([cell], lead.sites[index])
    device[site] = 0.1 * site.pos[1] + shift
device.attach_lead(ribbon)
device.attach_lead(ribbon.reversed())
whole = device.finalized()

found = {
    "program": f"Kwant {kwant.__version__}",
    "energies": ENERGIES,
    "shifts": [[*place, shift] for place, shift in SHIFTS.items()],
    "transmission": [kwant.smatrix(whole, energy).transmission(0, 1) for energy in ENERGIES],
}
for name in ("cell_hamiltonian", "inter_cell_hopping"):
    matrix = getattr(lead, name)()
    found[name] = [matrix.real.tolist(), matrix.imag.tolist()]
TARGET.write_text(json.dumps(found) + "\n")
