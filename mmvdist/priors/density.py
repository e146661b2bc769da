"""What follows from a prior's density alone: its outline, its modes and its potential."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, LinearMap, Scalar
from mmvdist.errors import InputError
from mmvdist.precision import precision

LOG_MOMENTS = np.arange(-60, 60, 0.1)  # around the typical t, at which a potential is tabulated


class Law(Protocol):
    """A prior of the relative variance t."""

    def __hash__(self) -> int: ...

    def _log_density_of_log(self, log_t: Array) -> Array: ...


class Profile(NamedTuple):
    """The outline of the density of log t."""

    typical: float  # its mode
    width: float  # its standard deviation near the mode, or 1 if that is less
    order_at_zero: float  # the power with which P(t < ε) vanishes


def evaluated(law: Law, log_t: NDArray) -> NDArray:
    """The log density of log t in double precision, and −∞ where it is out of range."""
    import jax

    with precision(float):
        values = np.asarray(jax.jit(law._log_density_of_log)(log_t))
    return np.where(np.isfinite(values), values, -np.inf)


@lru_cache(32)
def profile(law: Law) -> Profile:
    """Read off a fine grid that spans the range of floating point."""
    step = 0.01
    log_t = np.arange(-700, 700, step)
    values = evaluated(law, log_t)
    peak = int(np.argmax(values))
    if not 0 < peak < len(values) - 1 or not np.isfinite(values[peak - 1 : peak + 2]).all():
        raise InputError(
            f"t · p(t) of {law!r} has no peak between 0 and infinity: give a proper density of t"
        )
    before, at, after = values[peak - 1 : peak + 2]
    curvature = (2 * at - before - after) / step**2
    typical = log_t[peak] + (after - before) / (2 * step * curvature)
    order = (values[100] - values[0]) / (100 * step) if np.isfinite(values[0]) else np.inf
    return Profile(float(typical), min(1.0, float(curvature**-0.5)), round(float(order), 6))


def fine_grid(law: Law) -> NDArray:
    """Values of log t that span all that matters. Between them the density is nearly linear."""
    typical, width, _ = profile(law)
    return typical + width * np.arange(-80, 80, 0.02)


def bisect_peak(log_density: LinearMap, low: Scalar, high: Scalar) -> Array:
    """A local maximum between `low` and `high`, entry by entry. For use under `jit`."""
    import jax

    slope = jax.grad(lambda points: log_density(points).sum())

    def halve(number: Array, middle: Array) -> Array:
        return middle + jax.numpy.sign(slope(middle)) * abs(high - low) * 0.5**number / 4

    return jax.lax.fori_loop(0, 45, halve, (low + high) / 2)


def potential(law_for: Callable[[int], Law], moment: NDArray, size: NDArray) -> NDArray:
    """−2 log p(s) and the width 1 / E[1/t], for `size` real values with the energy `moment`."""
    found, size = np.empty((2, *moment.shape)), np.broadcast_to(size, moment.shape)
    for count in np.unique(size):
        law, own = law_for(int(count)), size == count
        places = np.log(np.maximum(moment[own], 1e-300)) - profile(law).typical
        found[:, own] = [
            np.interp(places, LOG_MOMENTS, row) for row in potential_table(law, int(count))
        ]
    return np.stack([found[0], np.exp(found[1])])


@lru_cache(32)
def potential_table(law: Law, size: int) -> NDArray:
    """The penalty and the logarithm of the width at the `LOG_MOMENTS`, by sums over log t."""
    typical, width, _ = profile(law)
    step = min(0.02, width, size**-0.5)  # less than the width of the integrand
    log_t = typical + np.arange(-80, 80, step)
    of_variance, precisions = evaluated(law, log_t) - size / 2 * log_t, np.exp(-log_t)

    def integrals(moment: float) -> tuple[float, float]:
        logs = of_variance - moment / 2 * precisions
        weights = np.exp(logs - logs.max())
        total = weights.sum()
        return -2 * (logs.max() + np.log(step * total)), np.log(total / (weights @ precisions))

    return np.transpose(list(map(integrals, np.exp(typical + LOG_MOMENTS))))
