import errno
import json
import threading
import time

import pytest

from ensemble import InputError
from ensemble.store import lock
from ensemble.store.files import Folder
from ensemble.store.format.manifest import LEASE

ELSEWHERE = {"host": "another-node", "pid": 1, "started": 0, "token": "t"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2)
    folder = Folder(tmp_path / "s.zarr")
    folder.write(LEASE, json.dumps(ELSEWHERE).encode())
    return folder


def test_a_silent_lease_from_another_host_does_not_block(folder):
    with lock.locked(folder):
        assert "another-node" not in lock.holder_of(folder)
    assert lock.holder_of(folder) is None


def test_a_lease_that_another_host_renews_does(folder):
    stop = threading.Event()

    def renew():
        while not stop.wait(0.01):
            folder.write(LEASE, json.dumps(ELSEWHERE | {"beat": time.time()}).encode())

    thread = threading.Thread(target=renew)
    thread.start()
    try:
        with pytest.raises(InputError, match="process 1 on another-node"), lock.locked(folder):
            pass
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP])
@pytest.mark.slow
def test_without_flock_a_live_run_blocks_and_a_killed_one_does_not(code, folder, monkeypatch):
    def no_flock(*_):
        raise OSError(code, "not on this file system")

    monkeypatch.setattr("fcntl.flock", no_flock)
    folder.path.with_name("s.zarr.lock").write_text("1\nanother-node\n")
    with lock.locked(folder), pytest.raises(InputError, match="in use"), lock.locked(folder):
        pass
    assert lock.holder_of(folder) is None
