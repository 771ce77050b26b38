"""The study's script, on campaigns that are shrunk to seconds."""

import runpy

import pytest

from ensemble import Campaign
from tests.support import ROOT


def shrunk(**tables):
    """Strong impurities in the π band, with the study's own sweeps, contacts and temperatures."""
    campaign = Campaign(**tables)
    sweep = {key: values[-2:] for key, values in (campaign.sweep or {}).items()}
    tube = tables.get("wire", {}).get("chirality", (3, 3))
    if tube[1]:  # an armchair one
        tube = (3, 3)
        if "chirality" in sweep:
            sweep["chirality"] = [(3, 3), (4, 4)]
    energies = campaign.sampling.energies
    if any(campaign.statistics.temperatures):  # a grid stands for the resonances
        mu = (campaign.statistics.chemical_potentials or [0])[0]
        energies = {"start": mu - 0.2, "stop": mu + 0.2, "count": 9}
    impurities = {"kind": "substitution", "onsite": 30}
    return Campaign(
        wire={"chirality": tube},
        defects=impurities if campaign.defects else [],
        disorder={"length": 400} | ({"probability": 0.02} if campaign.defects else {}),
        sampling={"realizations": 24, "lengths": 10, "energies": energies},
        sweep=sweep or None,
        **{name: tables[name] for name in tables.keys() & {"statistics", "inelastic", "contacts"}},
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_the_study_gives_the_tables_of_its_page(client, tmp_path):
    study = runpy.run_path(ROOT / "workflows/study/run.py")
    for case in [*study["CASES"]][4:-1]:  # they take the same steps as the first
        del study["CASES"][case]
    small = study["Study"](tmp_path, shrunk, client=client, progress=False)
    reduced, tables = small.tables(is_reduced=True), small.tables()
    assert tables.keys() - reduced.keys() == {"families", "measurement"}
    page = (ROOT / "docs/study.md").read_text()
    for name, text in tables.items():
        assert f"<!-- {name} -->\n{text.splitlines()[0]}" in page and "nan" not in text
    cells = tables["probability"].splitlines()[-1].split(" | ")
    (xi, statistical), numerical = map(float, cells[1].split("±")), float(cells[2].rstrip("%"))
    assert 0 < statistical < xi / 4 and 0 < numerical < 50
    # The π band's gap in (7,0) is 2 |t| |1 + 2 cos(5π/7)|.
    assert tables["families"].splitlines()[2].startswith("| (7,0) | 1 | 0.55 | 1.33 |")
    assert len(list(tmp_path.glob("study-*.png"))) == 2
