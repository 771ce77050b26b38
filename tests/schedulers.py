"""A check against a deadlock with the user's Dask client, which itself shows only now and then."""

import dask
import xarray as xr

import ensemble


def _refuse(*_, **__):
    raise AssertionError("A value was asked of the default scheduler, which may be a busy client.")


def assert_reduces_without_the_users_scheduler(data):
    lazy, in_memory = data.chunk(), data.compute()
    for reduce in (ensemble.reduce, lambda dataset: dataset.ensemble.wires()):
        result = reduce(lazy)
        with dask.config.set(scheduler=_refuse):
            result = result.compute(scheduler="synchronous")
        xr.testing.assert_allclose(result, reduce(in_memory).compute(), rtol=1e-12, atol=0)
