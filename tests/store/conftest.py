"""The stores of a released format. A test module names its `ARCHIVE`, and the `KINDS` in it."""

import shutil
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("stores")
    shutil.unpack_archive(Path(__file__).parent / request.module.ARCHIVE, folder, filter="data")
    return folder


@pytest.fixture
def copy(unpacked, tmp_path, request):
    def copied(name):
        others = (f"{each}.zarr" for each in request.module.KINDS if each != name)
        shutil.copytree(
            unpacked, tmp_path, ignore=shutil.ignore_patterns(*others), dirs_exist_ok=True
        )
        return tmp_path / f"{name}.toml"

    return copied
