"""The study's script, on campaigns that are shrunk to seconds."""

import runpy

import pytest

from ensemble import Campaign
from tests.support import ROOT


def shrunk(campaign):
    """Strong impurities in the π band, with the study's own sweeps and temperatures."""
    sweep = {key: values[-2:] for key, values in (campaign.sweep or {}).items()}
    if "chirality" in sweep:
        sweep["chirality"] = [(3, 3), (4, 4)]
    is_warm = any(campaign.statistics.temperatures)  # then a grid stands for the resonances
    energies = {"start": -0.2, "stop": 0.2, "count": 9} if is_warm else campaign.sampling.energies
    return Campaign(
        wire={"chirality": (3, 3)},
        defects={"kind": "substitution", "onsite": 30},
        disorder={"length": 400, "probability": 0.02},
        sampling={"realizations": 24, "lengths": 10, "energies": energies},
        statistics=campaign.statistics,
        sweep=sweep or None,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_the_study_gives_each_xi_with_both_errors(client, tmp_path):
    study = runpy.run_path(ROOT / "workflows/study/run.py")
    reduced = study["campaigns"](is_reduced=True)
    assert len(reduced["diameter"].sweep["chirality"]) == 4
    chosen = {name: shrunk(own) for name, own in study["campaigns"](False).items()}
    tables = study["main"](chosen, tmp_path, client=client, progress=False)
    page = (ROOT / "docs/study.md").read_text()
    for name, text in tables.items():
        assert f"<!-- {name} -->\n{text.splitlines()[0]}" in page and "nan" not in text
    xi, statistical, numerical = map(float, tables["diameter"].splitlines()[2].split(" | ")[2:5])
    assert 0 < statistical < xi / 4 and 0 < numerical < xi / 2
    assert len(list(tmp_path.glob("study-*.png"))) == 2
