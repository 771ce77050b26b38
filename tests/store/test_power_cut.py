"""After a power cut, a file that was not synced may come back empty."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import ensemble
from ensemble.store import files
from ensemble.store.format import manifest
from tests.campaigns import assert_same_results


@pytest.fixture
def cuts(monkeypatch, tmp_path):
    """Copies of the store, as a cut would leave it after each write that is not the lease's."""
    store, synced, found = tmp_path / "store.zarr", {}, []
    fsync, replace = os.fsync, files._replace

    def remembering(descriptor):
        fsync(descriptor)
        if (path := Path(f"/proc/self/fd/{descriptor}")).is_file():
            synced[path.stat().st_ino] = path.read_bytes()

    def writing(target, content, durable):
        replace(target, content, durable)
        if store in target.parents and target.name != "lease":
            found.append(tmp_path / f"cut-{len(found)}.zarr")
            shutil.copytree(
                store, found[-1], ignore=shutil.ignore_patterns("lease*"), copy_function=cut
            )

    def cut(source, target):
        content = Path(source).read_bytes()
        Path(target).write_bytes(content if synced.get(os.stat(source).st_ino) == content else b"")

    monkeypatch.setattr(os, "fsync", remembering)
    monkeypatch.setattr(files, "_replace", writing)
    return found


@pytest.mark.slow
def test_a_good_manifest_is_always_on_disk_and_the_run_resumes(cuts, run, tmp_path):
    run(sampling={"realizations": 7})
    run()
    assert len(cuts) > 50
    for cut in cuts:
        assert manifest.find_manifest(files.Folder(cut))
    for index in np.linspace(0, len(cuts) - 1, 4).astype(int):
        run(name=cuts[index].name)
        assert_same_results(cuts[index], tmp_path / "store.zarr")
        assert ensemble.verify(cuts[index], samples=0).passed


def test_the_damaged_copy_of_the_manifest_is_the_first_to_be_replaced(run, tmp_path, monkeypatch):
    run()
    folder, written = files.Folder(tmp_path / "store.zarr"), []
    monkeypatch.setattr(files, "_replace", lambda target, *_: written.append(target.parent.name))
    (folder.path / "provenance/spare/zarr.json").write_bytes(b"")
    stored = manifest.read_manifest(folder)
    stored.failures = ["changed"]
    stored.write(folder)
    assert written == ["spare", "provenance"]
