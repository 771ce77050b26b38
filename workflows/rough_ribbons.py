"""The transport gap of armchair ribbons with rough edges, against their width.

python workflows/rough_ribbons.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ensemble

HERE = Path(__file__).parent
WIDTHS = np.array([32, 41, 50, 62, 77, 92])  # dimer lines. With ideal edges, all are metals.
THRESHOLD = np.log(0.01)

campaign = ensemble.Campaign(
    wire={"kind": "ribbon", "edge": "armchair"},
    disorder={
        "length": "100 nm",
        "terms": [{"kind": "rough-edge", "depth": "0.3 nm", "correlation_length": "1 nm"}],
    },
    sampling={
        "realizations": 40,
        "energies": (np.linspace(0.1, 1, 19) ** 2).round(4),
        "lengths": 4,
    },
    sweep={"width": WIDTHS},
)
summary = ensemble.reduce(ensemble.run(campaign, HERE / "rough-ribbons.zarr")).isel(length=-1)
logs, errors = summary.mean_log_transmission.values, summary.mean_log_transmission_error.values
energies, nm = summary.energy.values, (WIDTHS - 1) * 0.123


def gaps(curves: np.ndarray) -> np.ndarray:
    """Twice the energy from which on the typical T first exceeds the threshold."""
    return np.array([2 * np.interp(THRESHOLD, np.maximum.accumulate(x), energies) for x in curves])


gap, gap_error = gaps(logs), (gaps(logs - errors) - gaps(logs + errors)) / 2
print(*(f"{w:.1f} nm: {x:.2f} ± {e:.2f} eV" for w, x, e in np.c_[nm, gap, gap_error]), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for width, curve, colour in zip(
    nm, logs, plt.cm.viridis(np.linspace(0, 0.9, len(nm))), strict=True
):
    left.semilogy(energies, np.exp(curve), color=colour, label=f"{width:.1f} nm")
left.axhline(np.exp(THRESHOLD), color="grey", linestyle=":")
left.set(xlabel="energy (eV)", ylabel="typical transmission at 100 nm", ylim=(1e-12, 10))
left.legend(title="width", frameon=False, fontsize="small")
right.errorbar(nm, gap, gap_error, fmt="o", color="black", capsize=2, label="T < 0.01")
power, log_size = np.polyfit(np.log(nm), np.log(gap), 1)
line = np.linspace(nm[0], nm[-1])
right.plot(line, np.exp(log_size) * line**power, color="grey", label=f"width$^{{{power:.1f}}}$")
right.set(xlabel="width (nm)", ylabel="transport gap (eV)", ylim=(0, None))
right.legend(frameon=False)
figure.savefig(HERE / "rough-ribbons.png", dpi=130)
