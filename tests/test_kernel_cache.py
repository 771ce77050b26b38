"""A cache of compiled kernels is never fatal."""

import errno

import pytest
from numba.core.caching import IndexDataCacheFile

from ensemble._util import compiled


def doubled(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "cache_folder", lambda: tmp_path)
    return tmp_path


def is_loaded_from_the_cache():
    kernel = compiled.compiled(doubled)
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 30])
def test_a_damaged_entry_is_compiled_again_and_replaced(ending, kept, cache):
    assert not is_loaded_from_the_cache()
    (path,) = cache.rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:kept])
    assert not is_loaded_from_the_cache()
    assert is_loaded_from_the_cache()


def test_a_full_quota_costs_a_compilation(cache, monkeypatch):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert not is_loaded_from_the_cache()


def test_a_folder_that_cannot_be_made_costs_a_compilation(cache, monkeypatch):
    (cache / "file").touch()
    monkeypatch.setattr(compiled, "cache_folder", lambda: cache / "file/kernels")
    assert not is_loaded_from_the_cache()
