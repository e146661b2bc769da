"""A `Hierarchy` in the arrays that Numba's kernels take, which cannot call a prior's JAX code."""

from functools import lru_cache

import numpy as np

from mmvdist.backends.numba.variances import Table, Variances
from mmvdist.priors import density
from mmvdist.priors.base import Prior
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import Hierarchy

IMPOSSIBLE = -1e300  # a log density that can still be interpolated


def for_kernels(hierarchy: Hierarchy, draw: Draw) -> Variances:
    """Flat, with a copy of log t. The arrays of `hierarchy` are NumPy's."""

    def for_each_owner(values: object, dtype: type) -> np.ndarray:
        return np.array(np.broadcast_to(values, hierarchy.shape), dtype).ravel()  # type: ignore[call-overload]

    return Variances(
        log_t=for_each_owner(draw.log_t, float),
        units=for_each_owner(hierarchy.unit * np.exp(float(draw.log_scale)), float),
        counts=for_each_owner(hierarchy.counts, float),
        kinds=for_each_owner(0 if hierarchy.kinds is None else hierarchy.kinds, int),
        laws=_laws(hierarchy.laws),
        floor=float(hierarchy.floor),
    )


@lru_cache(32)
def _laws(laws: tuple[Prior, ...]) -> Table:
    log_t = density.fine_grid(laws[0])
    values = np.maximum([density.evaluated(law, log_t) for law in laws], IMPOSSIBLE)
    values[:, [0, -1]] = IMPOSSIBLE
    return Table(float(log_t[0]), float(log_t[1] - log_t[0]), values)


def widths_of(hierarchy: Hierarchy) -> Table:
    """The logarithm of the t that suits an owner's rows, by that of their energy over its unit."""
    moments = density.LOG_MOMENTS + float(hierarchy.typical)
    _, widths = density.potential_table(hierarchy.law, int(np.max(hierarchy.counts)))
    return Table(float(moments[0]), float(moments[1] - moments[0]), widths[None].copy())
