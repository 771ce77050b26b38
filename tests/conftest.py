import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import DATA, needs

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep relaxations and downloads out of the user's cache, but share the compiled kernels."""
    import platformdirs
    from threadpoolctl import threadpool_limits

    import ensemble.transport.solver  # noqa: F401  (loads the BLAS libraries)

    threadpool_limits(1)
    os.environ["MPLBACKEND"] = "agg"
    if "PYTEST_XDIST_WORKER" not in os.environ:
        os.environ.setdefault("NUMBA_CACHE_DIR", str(platformdirs.user_cache_path("ensemble")))
        cache = tempfile.TemporaryDirectory(prefix="ensemble-tests-")
        config.add_cleanup(cache.cleanup)
        os.environ["XDG_CACHE_HOME"] = cache.name
    os.environ.pop("DFTB_PREFIX", None)


@pytest.fixture(scope="session")
def data() -> Path:
    needs(DATA.is_dir(), "the public data; set ENSEMBLE_TEST_DATA (see docs/development.md)")
    return DATA


@pytest.fixture
def skf(data, monkeypatch) -> Path:
    monkeypatch.setenv("DFTB_PREFIX", str(data / "skf"))
    return data / "skf"
