"""A cluster inside one MPI job: rank 0 schedules, rank 1 drives, and the others work."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from distributed import Client

from ensemble.errors import InputError
from ensemble.execution.pool import SETTINGS, quiet
from ensemble.execution.tls import new_certificate, write_certificate


@contextmanager
def mpi_client(interface: str | None) -> Iterator[Client | None]:
    """The driver's rank gets a client. The others get None, once it has finished."""
    try:
        from dask_mpi import initialize
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f'--mpi needs dask-mpi and an MPI library ({error}). Use pip install ".[mpi]".'
        ) from None
    world = MPI.COMM_WORLD
    if world.size < 3:
        raise InputError(
            f"--mpi needs three ranks or more, and has {world.size}. Use mpirun -np 3."
        )
    # The certificate travels by MPI, so the ranks need no shared folder.
    certificate = world.bcast(new_certificate() if world.rank == 0 else None)
    logging.getLogger("distributed").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory(prefix="ensemble-") as folder:
        tls = write_certificate(Path(folder), *certificate)
        settings = {"distributed.comm.require-encryption": True, "temporary_directory": folder}
        with dask.config.set(SETTINGS | tls | settings), quiet("distributed"):
            options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            if not initialize(
                interface,
                memory_limit=0,
                protocol="tls",
                worker_options=options,
                exit=False,
                **options,
            ):
                yield None
                return
            client = Client(set_as_default=False)
            try:
                client.wait_for_workers(world.size - 2)  # a late one would never be told to stop
                yield client
            finally:
                client.shutdown()
