"""Stores on servers with real folders, all on loopback."""

import asyncio
import importlib.util
import logging
import threading
from contextlib import contextmanager

import pytest
import xarray as xr

import ensemble
from tests.campaigns import assert_same_results, small
from tests.support import needs

pytestmark = pytest.mark.slow


@contextmanager
def ftp(root):
    needs(importlib.util.find_spec("pyftpdlib"), "pyftpdlib")
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler
    from pyftpdlib.servers import FTPServer

    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    handler = type("Handler", (FTPHandler,), {"authorizer": DummyAuthorizer()})
    handler.authorizer.add_user("me", "made-up", str(root), perm="elradfmwMT")
    server, stop = FTPServer(("127.0.0.1", 0), handler), threading.Event()

    def serve():
        while not stop.is_set():
            server.serve_forever(0.05, blocking=False, handle_exit=False)

    (thread := threading.Thread(target=serve)).start()
    try:
        yield f"ftp://me:made-up@127.0.0.1:{server.address[1]}"
    finally:
        stop.set()
        thread.join()
        server.close_all()


@contextmanager
def sftp(root):
    needs(all(map(importlib.util.find_spec, ("asyncssh", "paramiko"))), "asyncssh and paramiko")
    import asyncssh

    class Server(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            return (username, password) == ("me", "made-up")

    async def start():
        return await asyncssh.listen(
            "127.0.0.1",
            0,
            server_factory=Server,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=bytes(root)),
        )

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(start())
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        yield f"sftp://me:made-up@127.0.0.1:{server.get_port()}"
    finally:
        loop.call_soon_threadsafe(server.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


@pytest.mark.parametrize("serving", [ftp, sftp])
def test_a_store_is_made_grown_and_repaired_like_a_local_one(serving, run, client, tmp_path):
    (root := tmp_path / "served").mkdir()
    with serving(root) as address:
        url = f"{address}/new/folders/tube.zarr"
        ensemble.run(small(sampling={"realizations": 7}), url, client, progress=False)
        (root / "new/folders/tube.zarr/log_transmission/c/0/0/0").write_bytes(b"")
        assert ensemble.verify(url, samples=1).damaged == ("log_transmission/c/0/0/0",)
        xr.testing.assert_equal(ensemble.run(small(), url, client, progress=False), run())
        assert ensemble.status(url).done == 6 and "made-up" not in str(ensemble.status(url))

        sweep = small(sweep={"count": [3, 4]})
        remote = ensemble.run(sweep, f"{address}/sweep.zarr", client, progress=False)
        xr.testing.assert_equal(remote, run(sweep, "sweep.zarr"))
    assert_same_results(root / "new/folders/tube.zarr", tmp_path / "store.zarr")
