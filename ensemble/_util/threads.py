"""`with one_thread():` limits BLAS, whatever the environment says."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from threadpoolctl import OpenBLASController, ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(_modules: int) -> ThreadpoolController:
    """The search takes milliseconds, so it is repeated only when an import may have added one."""
    return ThreadpoolController()


@contextmanager
def _from_any_thread() -> Iterator[None]:
    """From 3.8 on, threadpoolctl silently ignores all threads but the first that set a limit."""
    release = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    release(force=True)
    yield
    release(force=True)


class _OneThread:
    """Of tasks that overlap, the first sets the limit and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                with _from_any_thread():
                    self._limit = _libraries(len(sys.modules)).limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    with _from_any_thread():
                        self._limit.restore_original_limits()


one_thread = _OneThread()
