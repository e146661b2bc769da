"""The variances of a posterior and their prior, as the kernels that move them need it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import formula


class Table(NamedTuple):
    """Functions on an even grid, one in each row of `values`."""

    start: float
    step: float
    values: NDArray


class Variances(NamedTuple):
    """The arrays have an entry for each owner of a variance, which is a row or a group of rows."""

    log_t: NDArray  # the kernels change it in place
    units: NDArray  # the variances at t = 1
    counts: NDArray  # how many real numbers share each
    kinds: NDArray  # which row of `laws` each one follows
    laws: Table  # the log densities of log t
    floor: float  # is added to every variance


@formula
def interpolated(table: Table, row: int, point: float) -> float:
    """Beyond its ends, a function keeps their values."""
    last = table.values.shape[1] - 1
    place = min(max((point - table.start) / table.step, 0.0), last)
    below = min(int(place), last - 1)
    low, high = table.values[row, below], table.values[row, below + 1]
    return low + (place - below) * (high - low)


@formula
def variance_at(variances: Variances, owner: int, log_t: float) -> float:
    return variances.units[owner] * np.exp(log_t) + variances.floor


@formula
def log_prior(variances: Variances, owner: int, log_t: float, variance: float) -> float:
    """The law of log t, with the normalising factor of the Gaussian of the owner's rows."""
    law = interpolated(variances.laws, variances.kinds[owner], log_t)
    return law - variances.counts[owner] / 2 * np.log(variance)
