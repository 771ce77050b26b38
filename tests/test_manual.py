"""Every command and snippet of the manual is run as it stands, page by page."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from unittest import mock

import pytest
import xarray as xr

import ensemble
from ensemble import Campaign
from tests.support import REFERENCE, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Each with what runs it instead.
ELSEWHERE = {
    r"python -m (pip|venv) ": ".ci/run, and the tests of installs",
    r"micromamba |python workflows/benchmarks/": "the benchmarks need an idle machine",
    r"python workflows/study/": "test_study.py, on a smaller study",
    r"siesta ": "workflows/references/siesta.py, whose output stands in for it here",
}
USUAL = {"wire": {"chirality": [4, 4]}, "disorder": {"cells": 1000}}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def is_runnable(page):
    """The examples of extending.md change the package, and have tests of their own."""
    return page.name != "extending.md" and {"sh", "python"} & {kind for kind, _ in blocks(page)}


def budget_in(store):
    budget = xr.open_zarr(store, group="convergence").load()
    return budget.assign_coords(budget.attrs["labels"])


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """What a reader has after the README's first command, and the outputs of other programs."""
    folder = tmp_path_factory.mktemp("checkout")
    stores = shutil.ignore_patterns("*.zarr*")
    shutil.copytree(ROOT / "workflows", folder / "workflows", ignore=stores)
    for program, target in (("siesta", "."), ("wannier90", "."), ("siesta", "workflows/siesta")):
        shutil.copytree(REFERENCE / program, folder / target, dirs_exist_ok=True)
    ensemble.run(folder / "workflows/first.toml", folder / "workflows/first.zarr", progress=False)
    return folder


@pytest.fixture
def follow(checkout, cli, client, tmp_path, monkeypatch, skf, sisl):
    """Gives what each command of a page printed."""
    shutil.copytree(checkout, tmp_path, dirs_exist_ok=True)
    borrowed = mock.Mock(return_value=client)  # starting workers for each command would be slow
    monkeypatch.setattr("ensemble.execution.pool.LocalPool.client", borrowed)

    def command(line):
        program, *arguments = shlex.split(line, comments=True)
        if program == "cd":
            return monkeypatch.chdir(*arguments)
        if program == "python":
            return subprocess.check_output([sys.executable, *arguments])
        status, text = cli(*arguments)
        assert (program, status) == ("ensemble", 0), text
        return text

    def follow(page):
        names, printed = {"__name__": "example"}, {}
        for kind, code in blocks(page):
            if kind == "python":
                exec(code, names)
            elif kind == "toml" and (named := re.match(r"# (\S+\.toml)", code)):
                (tmp_path / named[1]).write_text(code)
            elif kind == "sh":
                lines = [x for x in code.splitlines() if not any(re.match(e, x) for e in ELSEWHERE)]
                printed |= {line: command(line) for line in lines}
        return printed

    return follow


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.parametrize("page", [*filter(is_runnable, PAGES)], ids=lambda page: page.stem)
def test_a_page_runs(page, follow, tmp_path):
    printed = follow(page)
    assert not any("Traceback" in str(text) for text in printed.values())
    if page.stem == "tutorial":
        assert "the wire is long enough" in printed["ensemble plan tube.toml"]
        assert " *" in printed["ensemble run tube.toml"]
        assert re.search(r"Change the .* first", printed["ensemble converge tube.toml"])
        assert "No setting moves ξ" in printed["ensemble converge converged.toml"]
        assert (tmp_path / "tutorial.png").exists() and (tmp_path / "conductance.pdf").exists()
        budget, converged = (budget_in(tmp_path / name) for name in ("tube.zarr", "converged.zarr"))
        is_exposed = (abs(budget["shift"]) > 3 * budget.shift_error + 0.005).any("energy")
        assert set(budget.setting[is_exposed].values) == {"cutoff", "margin", "charges"}
        assert abs(converged["shift"].sel(setting="solver tolerance")).max() < 1e-6


@pytest.mark.parametrize(
    "code", [code for page in PAGES for kind, code in blocks(page) if kind == "toml"], ids=len
)
def test_a_part_of_a_campaign_file_is_valid(code):
    given = tomllib.loads(code)
    tables = USUAL | given
    tables["disorder"] = given.get("disorder", {})
    if "junction" in given:
        tables |= {"wire": None, "defects": {"kind": "vacancy"}}
    if "sweep" in given:
        tables["defects"] = [{"kind": "vacancy"}, {"kind": "divacancy"}]
    if not tables["disorder"].keys() & {"length", "cells"}:
        tables["disorder"] |= {"length": 100} | ({"count": 3} if "defects" in tables else {})
    assert set(given) <= {key for key, value in Campaign(**tables) if value}


def test_links_to_headings_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}

    links = [
        (page.parent / (target or page.name), anchor)
        for page in PAGES
        for target, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text())
    ]
    assert len(links) > 40 and not [link for link in links if link[1] not in anchors(link[0])]
