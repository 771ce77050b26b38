"""Makes tests/reference/kwant-wires.json: exported wires with fields, terms and contacts, in Kwant.

python workflows/references/kwant_wires.py PYTHON_THAT_HAS_KWANT
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from distributed import Client

import ensemble
from ensemble.spec.campaign import validated
from ensemble.spec.toml_files import read_toml

ROOT = Path(__file__).parents[2]
TUBE, CHIRAL = {"chirality": [4, 4]}, {"chirality": [4, 1]}
ARMCHAIR = {"kind": "ribbon", "edge": "armchair", "width": 11}
ZIGZAG = {"kind": "ribbon", "edge": "zigzag", "width": 6}
JUNCTION = read_toml(ROOT / "workflows/t-junction.toml")["junction"]
del JUNCTION["arms"][2]["probability"]
DEFECTS = [{"kind": "divacancy"}, {"kind": "vacancy"}]
NORMAL = {"kind": "anderson", "width": 0.8, "distribution": "normal"}
GAUSSIAN = {"kind": "gaussian", "density": 0.03, "strength": 1.0, "range": 2.0}
ALLOY = {"kind": "alloy", "fraction": 0.3, "onsite": -1.2}
VACANCIES = {"kind": "vacancies", "fraction": 0.02}
ROUGH = {"kind": "rough-edge", "depth": 3.0, "correlation_length": 6.0}
DOPED = {"kind": "doped", "shift": -1.3, "screening_length": 0.4, "right": {"shift": 1.4}}


def tables(
    wire: dict, *terms: dict, field: object = None, zeeman: bool = False, **more: int
) -> dict:
    return {
        "junction" if "arms" in wire else "wire": wire,
        "defects": DEFECTS * bool(more),
        "disorder": {"length": 10, "terms": list(terms)} | more,
        "field": field and {"magnetic": field, "zeeman": zeeman},
        "sampling": {"realizations": 1, "energies": [-0.45, 0.7], "lengths": 2},
    }


CASES = {
    "along": tables(TUBE, field=[0, 0, 900], count=5),
    "along, touching": tables(TUBE, field=[0, 0, 900], count=9, min_gap=0),
    "along, chiral": tables(CHIRAL, field=[0, 0, 900], count=4),
    "oblique": tables(TUBE, field=[500, -300, 400], count=5),
    "across, touching": tables(ZIGZAG, field=[0, 400, 0], count=9, min_gap=0),
    "across, chiral": tables(CHIRAL, field=[700, 500, 0], count=3),
    "zeeman": tables(TUBE, field=[0, 0, 900], zeeman=True, count=5),
    "contacts": tables({"chirality": [7, 0]}, count=3) | {"contacts": DOPED},
    "normal": tables(TUBE, NORMAL),
    "gaussian": tables(CHIRAL, GAUSSIAN),
    "alloy": tables(ARMCHAIR, ALLOY),
    "vacancies": tables({"chirality": [6, 0]}, VACANCIES),
    "rough armchair": tables(ARMCHAIR, ROUGH),
    "rough zigzag": tables(ZIGZAG, ROUGH),
    "all": tables(
        ZIGZAG, NORMAL, GAUSSIAN, ALLOY, VACANCIES, ROUGH, field=[9, 300, 0], zeeman=True, count=3
    ),
    "junction": tables(JUNCTION, field=[100, 400, -300], count=1),
    "junction, terms": tables(
        JUNCTION,
        GAUSSIAN,
        VACANCIES | {"fraction": 0.005},
        ROUGH | {"depth": 0.8},
        field=[100, 400, -300],
    ),
}
LOCAL = ("zeeman", "rough armchair", "across, touching")  # whose currents are kept too


def exported(case: dict, store: Path, client: Client) -> dict:
    ensemble.run(validated(case, "case", ROOT / "workflows"), store, client, progress=False)
    atoms = ensemble.export(store, 0)
    every, count, field = np.arange(len(atoms)), atoms.info["lead_atoms"], case["field"] or {}
    if "junction" in case:
        vectors = atoms.info["lead_vectors"].reshape(-1, 3)
        leads = [(every[atoms.arrays["arm"] == i][-n:], vectors[i]) for i, n in enumerate(count)]
    else:
        vector = np.array([0, 0, atoms.info["period"]])
        leads = [(every[:count], -vector), (every[-count:], vector)]
    return {
        "positions": atoms.positions.tolist(),
        "onsite": atoms.arrays["onsite"].tolist(),
        "leads": [[part.tolist() for part in lead] for lead in leads],
        "is_local": store.name in LOCAL,
        "field": field.get("magnetic", [0, 0, 0]),
        "zeeman": field.get("zeeman", False),
        "energies": [atoms.info["fermi_energy"] + e for e in case["sampling"]["energies"]],
    }


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(
            processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
        ) as client,
    ):
        wires = {name: exported(x, Path(folder, name), client) for name, x in CASES.items()}
    line = [sys.argv[1], str(Path(__file__).with_name("kwant_solver.py"))]
    found = json.loads(subprocess.check_output(line, input=json.dumps(wires), text=True))
    (ROOT / "tests/reference/kwant-wires.json").write_text(json.dumps(found | {"campaigns": CASES}))
