"""The means of the observables that a dataset has."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ensemble.analysis.moments import Moments
from ensemble.core.attributes import described
from ensemble.core.blocks import Array
from ensemble.observables import OBSERVABLES

_BLOCK_VALUES = 1 << 20


def statistics_in(dataset: xr.Dataset) -> dict[str, tuple[str, str, str, Callable[[Array], Array]]]:
    """By name: the stored variable, a long name, units, and the function of that variable."""
    return {
        name: (observable.variable, long_name, observable.units, function)
        for observable in OBSERVABLES.values()
        if observable.variable in dataset
        for name, (long_name, function) in observable.statistics.items()
    }


def means(wire: xr.Dataset) -> dict[str, xr.Variable]:
    """Over the realizations in which each is defined."""
    means = {}
    for name, (variable, long_name, units, function) in statistics_in(wire).items():
        values = wire[variable].transpose("realization", "energy", "length", ...).variable
        by_group = [Moments(values.shape[2:]) for _ in range(values.shape[1])]
        rows = max(1, _BLOCK_VALUES // int(np.prod(values.shape[2:])))
        with np.errstate(all="ignore"):
            for energy, moments in enumerate(by_group):
                for first in range(0, len(values), rows):
                    block = values[first : first + rows, energy].compute(scheduler="synchronous")
                    moments.add(function(block.data))
            mean, error = np.array([(moment.mean, moment.error) for moment in by_group]).swapaxes(
                0, 1
            )
        about = f"mean {long_name}"
        means[f"mean_{name}"] = xr.Variable(values.dims[1:], mean, described(about, units))
        about = f"standard error of {about}"
        means[f"mean_{name}_error"] = xr.Variable(values.dims[1:], error, described(about, units))
    return means
