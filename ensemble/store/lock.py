"""One run at a time for each store. A dead run's lock does not block."""

import errno
import json
import logging
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

from ensemble.errors import InputError, UnfinishedError
from ensemble.store.files import Folder
from ensemble.store.format.manifest import LEASE

if sys.platform != "win32":
    import fcntl

log = logging.getLogger("ensemble")

HEARTBEAT = 5.0  # s
_PATIENCE = 6  # heartbeats that a run on another host may miss


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """The kernel's lock settles races on one host. The lease also reaches across hosts."""
    with ExitStack() as stack:
        is_locked = bool(folder.path) and stack.enter_context(_file_lock(folder))
        _wait_for_lease(folder)
        this_run = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "token": uuid.uuid4().hex,
        }
        folder.write(LEASE, json.dumps(this_run).encode())
        if not is_locked:
            time.sleep(0.5)  # of two runs that wrote at once, the later one wins
            if (holder := _lease(folder)) and holder["token"] != this_run["token"]:
                raise _in_use(folder, holder)
        stack.callback(_release, folder)
        stop = threading.Event()
        beating = threading.Thread(target=_beat, args=(folder, this_run, stop), daemon=True)
        beating.start()
        stack.callback(beating.join)
        stack.callback(stop.set)
        yield


def holder_of(folder: Folder) -> str | None:
    """The run that holds the lease, unless it is known to be dead."""
    lease = _lease(folder)
    return None if lease is None or _is_alive(lease) is False else _named(lease)


@contextmanager
def _file_lock(folder: Folder) -> Iterator[bool]:
    """Whether the file system has locks. Nothing stands in for one: it would outlive a kill."""
    assert folder.path is not None
    with ExitStack() as stack:
        is_locked = False
        try:
            folder.path.resolve().parent.mkdir(parents=True, exist_ok=True)
            # Beside the store, because Zarr warns of files that it does not know.
            file = stack.enter_context(open(f"{folder.path.resolve()}.lock", "ab"))
            if sys.platform != "win32":
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_locked = True
        except OSError as error:
            if error.errno == errno.EWOULDBLOCK:
                raise _in_use(folder, _lease(folder)) from None
            try:
                (folder.path / LEASE).parent.mkdir(parents=True, exist_ok=True)
            except OSError as cause:
                raise InputError(
                    f"The store {folder} cannot be made: {cause.strerror}. Name another place."
                ) from None
        yield is_locked


def _release(folder: Folder) -> None:
    with suppress(UnfinishedError):  # a lease that is left behind does not block
        folder.remove(LEASE)


def _lease(folder: Folder) -> dict[str, Any] | None:
    raw = folder.read(LEASE)
    with suppress(ValueError, TypeError):
        if {"host", "pid", "started", "token"} <= set(lease := json.loads(raw or b"")):
            return lease
    return None


def _is_alive(lease: dict[str, Any]) -> bool | None:
    """None on another host."""
    if lease["host"] != socket.gethostname():
        return None
    try:
        process = psutil.Process(lease["pid"])
        return process.status() != "zombie" and abs(process.create_time() - lease["started"]) < 2
    except psutil.Error:
        return False


def _wait_for_lease(folder: Folder) -> None:
    """Clocks differ between hosts, so a lease counts as live only if it is seen to change."""
    lease = _lease(folder)
    if lease is None or _is_alive(lease) is False:
        return
    if _is_alive(lease):
        raise _in_use(folder, lease)
    log.info(
        f"{folder} was last used by {_named(lease)}. Waiting up to {_PATIENCE * HEARTBEAT:g} s to "
        "see whether that run is alive."
    )
    for _ in range(5 * _PATIENCE):
        time.sleep(HEARTBEAT / 5)
        if (now := _lease(folder)) is None:
            return
        if now != lease:
            raise _in_use(folder, now)


def _beat(folder: Folder, holder: dict[str, Any], stop: threading.Event) -> None:
    while not stop.wait(HEARTBEAT):
        with suppress(UnfinishedError):  # the run's own next write reports it
            folder.write(LEASE, json.dumps(holder | {"beat": time.time()}).encode())


def _named(lease: dict[str, Any]) -> str:
    return f"process {lease['pid']} on {lease['host']}"


def _in_use(folder: Folder, lease: dict[str, Any] | None) -> InputError:
    holder = f" ({_named(lease)})" if lease else ""
    return InputError(f"{folder} is in use by another run{holder}. Wait for it, or stop it.")
