"""The three-dimensional Anderson transition, from cubic bars with periodic sides, at E = 0.

python workflows/anderson_transition.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import curve_fit

import ensemble

HERE = Path(__file__).parent
WIDTHS, DISORDERS = [6, 8, 10, 12, 14], [15.5, 16.0, 16.5, 17.0, 17.5]  # sites; W / t
GROUPS = 15
NU, PUBLISHED = 1.57, (16.5, 0.576)  # Phys. Rev. B 63, 214202


def ratio_of(width: int) -> np.ndarray:
    """By disorder: the error of ξ / width, its value, and that without each group of wires."""
    ring, one = -np.roll(np.eye(width), 1, 0) - np.roll(np.eye(width), -1, 0), np.eye(width)
    slab = {"h0": np.kron(ring, one) + np.kron(one, ring), "h1": -np.eye(width**2)}
    campaign = ensemble.Campaign(
        wire={"kind": "matrices", "period": "1 nm"} | slab,
        disorder={"cells": 100 * width},
        sampling={"realizations": 150, "energies": [0.0], "lengths": 10},
        sweep={"anderson": DISORDERS},
    )
    data = ensemble.run(campaign, HERE / f"bar-{width}.zarr").sel(energy=0).compute()
    parts = (data.sel(realization=data.realization % GROUPS != left) for left in range(GROUPS))
    whole, *others = (ensemble.reduce(each) for each in (data, *parts))
    rows = whole.localization_length_error, *(x.localization_length for x in (whole, *others))
    return np.array(rows) / width


def scaling(where: np.ndarray, critical: float, crossing: float, a: float, b: float) -> np.ndarray:
    x = (where[1] - critical) * where[0] ** (1 / NU)
    return crossing + a * x + b * x**2


errors, ratios, *samples = np.stack([ratio_of(width) for width in WIDTHS], axis=1)
grid = np.reshape(np.meshgrid(WIDTHS, DISORDERS, indexing="ij"), (2, -1))
fit, *fits = (
    curve_fit(scaling, grid, each.ravel(), [16, 0.6, 0, 0], errors.ravel())[0]
    for each in (ratios, *samples)
)
# The disorders of one bar share their random numbers, so the errors come from a jackknife.
spread = np.std(fits, axis=0) * np.sqrt(GROUPS - 1)
print(f"ξ / width = {fit[1]:.3f} ± {spread[1]:.3f} at W = {fit[0]:.2f} ± {spread[0]:.2f} t")

figure, ax = plt.subplots(figsize=(6, 4.2), layout="constrained")
line = np.linspace(DISORDERS[0], DISORDERS[-1])
for index, colour in enumerate(plt.cm.viridis(np.linspace(0, 0.9, len(WIDTHS)))):
    width = WIDTHS[index]
    style = {"color": colour, "label": f"{width} × {width}", "markersize": 3}
    ax.errorbar(DISORDERS, ratios[index], errors[index], fmt="o", **style)
    ax.plot(line, scaling([width, line], *fit), color=colour, linewidth=1)
ax.errorbar(*fit[:2], spread[1], spread[0], "s", color="black", capsize=2, label="crossing")
ax.plot(*PUBLISHED, "*", color="#D55E00", markersize=10, zorder=5, label="published")
ax.set(xlabel="disorder W / t", ylabel="ξ / width")
ax.legend(frameon=False, fontsize="small")
figure.savefig(HERE / "anderson-transition.png", dpi=130)
