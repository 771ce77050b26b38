"""Run the study, or resume it, and draw its figures into docs/figures.

python workflows/study/figures.py [FOLDER FOR THE STORES]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ensemble

HERE = Path(__file__).parent
FIGURES = HERE.parent.parent / "docs" / "figures"
STORES = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE

diameter, probability, temperature = (
    ensemble.reduce(ensemble.run(HERE / f"{name}.toml", STORES / f"{name}.zarr")).compute()
    for name in ("diameter", "probability", "temperature")
)
n = np.array([int(label.strip("()").split(",")[0]) for label in diameter.chirality.values])
about = {"long_name": "diameter", "units": "nm"}
by_diameter = diameter.assign_coords(diameter=("chirality", 3 * n * 0.142 / np.pi, about))

figure = Figure((12, 4.4), layout="constrained")
left, right = figure.subplots(1, 2)
diameter.sel(orientation="any", length=slice(1200)).ensemble.plot("conductance", ax=left)
temperature.sel(chirality="(10,10)").ensemble.plot("conductance", ax=right)
figure.savefig(FIGURES / "study-conductance.png", dpi=90)

figure = Figure((12, 8), layout="constrained")
axes = figure.subplots(2, 2).ravel()
by_diameter.swap_dims(chirality="diameter").ensemble.plot(
    "localization-length", along="diameter", ax=axes[0]
)
probability.ensemble.plot("localization-length", along="probability", ax=axes[1]).loglog()
axes[1].set_xticks(probability.probability, map(str, probability.probability.values))
axes[1].minorticks_off()
temperature.ensemble.plot("localization-length", along="temperature", ax=axes[2])
temperature.isel(energy=slice(None, None, 10)).ensemble.plot("localization-length", ax=axes[3])
figure.savefig(FIGURES / "study-localization.png", dpi=90)

for summary, name in (
    (diameter, "localization_length"),
    (probability, "localization_length_in_defects"),
    (temperature, "thermal_localization_length"),
    (temperature, "grid_bias"),
):
    for each in (name, f"{name}_error"):
        print(f"\n{each}\n{summary[each].squeeze(drop=True).to_pandas().round(2)}")
mixture = diameter.mean_log_transmission.sel(orientation="any", energy=0, length=slice(400, None))
residuals = np.polyfit(mixture.length, mixture.transpose("length", ...), 1, full=True)[1]
print(
    "\nRMS distance of ⟨ln T⟩ from a straight line:",
    np.sqrt(residuals / mixture.sizes["length"]).round(2),
)
print("Its fall over that range:", (mixture[:, 0] - mixture[:, -1]).values.round(0))
