import logging
import shutil
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

import ensemble
from ensemble import EnsembleWarning
from ensemble.dftb import parameters
from ensemble.dftb.model import DftbModel
from ensemble.dftb.skf import read_table
from ensemble.errors import InputError
from tests.support import INPUTS


@pytest.fixture
def server(data, tmp_path, monkeypatch):
    """Serves 3ob on loopback, laid out by commit, and gives the folder of its files."""
    folder = tmp_path / "served" / parameters.known_sets()["3ob"]["commit"]
    folder.mkdir(parents=True)
    shutil.copyfile(data / "skf/3ob-3-1/C-C.skf", folder / "C-C.skf")
    http = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder.parent))
    threading.Thread(target=http.serve_forever, daemon=True).start()
    monkeypatch.setattr(parameters, "DOWNLOADS", f"http://127.0.0.1:{http.server_port}/{{commit}}/")
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / "cache")
    yield folder
    http.shutdown()
    http.server_close()


def test_a_set_is_downloaded_once_and_its_citation_given(server, caplog):
    with caplog.at_level(logging.INFO, "ensemble"):
        first = parameters.load_tables("3ob", "C")
    assert "Gaus, Goez and Elstner" in caplog.text
    (server / "C-C.skf").unlink()
    assert parameters.load_tables("3ob", "C")["C", "C"].fingerprint == first["C", "C"].fingerprint


def test_a_download_with_another_checksum_is_not_kept(server, tmp_path):
    (server / "C-C.skf").write_text("tampered")
    with pytest.raises(InputError, match="checksum"):
        parameters.load_tables("3ob", "C")
    assert not list((tmp_path / "cache").rglob("*.skf"))


def test_without_the_server_the_message_says_where_the_files_go(server, tmp_path):
    (server / "C-C.skf").unlink()
    with pytest.raises(InputError, match=r"github\.com/dftbparams/3ob.*put it in.*DFTB_PREFIX"):
        parameters.load_tables("3ob", "C")


def test_a_prefix_that_holds_another_set_is_passed_over(server, data, monkeypatch):
    monkeypatch.setenv("DFTB_PREFIX", str(data / "skf/mio-1-1"))
    assert len(parameters.load_tables("3ob", "C")["C", "C"].rows) == 649
    assert len(parameters.load_tables("mio", "C")["C", "C"].rows) == 499


def test_an_element_without_parameters_is_named(skf):
    with pytest.raises(InputError, match="no parameters for C with Xe"):
        parameters.load_tables("3ob", ["C", "Xe"])


def test_a_set_that_lacks_an_element_names_one_that_has_it(skf):
    with pytest.raises(InputError, match=r'parameters = "matsci"'):
        parameters.load_tables("3ob", ["B", "C"])


def test_boron_is_downloaded_with_matsci(server, data):
    folder = server.with_name(parameters.known_sets()["matsci"]["commit"])
    shutil.copytree(data / "skf/matsci-0-3", folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    assert ("B", "C") in parameters.load_tables("matsci", ["B", "C"])


def test_a_first_row_of_placeholders_gives_no_shells():
    table = read_table(INPUTS / "skf-placeholder/H-H.skf", same_element=True)
    assert DftbModel({("H", "H"): table}).orbitals(1) == 1


def test_a_range_separated_set_is_refused(tmp_path):
    text = (INPUTS / "skf-placeholder/H-H.skf").read_text()
    (tmp_path / "H-H.skf").write_text(f"{text}\nRangeSep\nLC 0.300000\n")
    with pytest.raises(InputError, match="RangeSep"):
        read_table(tmp_path / "H-H.skf", same_element=True)


def test_a_cutoff_that_is_too_short_for_silicon_names_one_that_is_not(skf):
    wire, cell = (INPUTS / "silicon-cutoff" / f"{name}.extxyz" for name in ("wire", "cell"))
    model = {"parameters": "pbc", "charges": "dftb2"}
    with pytest.warns(EnsembleWarning, match=r"too short.*model\.cutoff = 4\.5"):
        ensemble.transmit(wire, [2.4], lead=cell, model=model)
    # DFTB+ gives a gap of 4.62 eV.
    found = ensemble.transmit(
        wire, [-2.32, -2.3, 2.3, 2.32], lead=cell, model=model | {"cutoff": 4.5}
    )
    assert list(found.channels > 0) == [True, False, False, True]
