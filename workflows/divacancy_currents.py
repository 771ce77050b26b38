"""The current through a (5,5) tube with three divacancies.

python workflows/divacancy_currents.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from ase.build import nanotube

import ensemble

atoms = nanotube(5, 5, length=24)
bonds = [np.argsort(atoms.get_distances(atom, range(len(atoms))))[:2] for atom in (105, 232, 363)]
del atoms[np.concatenate(bonds)]
result = ensemble.transmit(atoms, 0.3, lead=nanotube(5, 5), local=True)
print(f"T = {result.transmission.item():.4f}")

figure, panels = plt.subplots(2, figsize=(7, 5.2), layout="constrained")
for kind, ax in zip(("bond-current", "atom-density"), panels, strict=True):
    result.ensemble.plot(kind, ax=ax)
figure.savefig(Path(__file__).with_name("divacancy-currents.png"), dpi=130)
