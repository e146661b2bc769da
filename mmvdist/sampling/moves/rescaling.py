"""How the variances follow their scale, when that moves with x integrated out.

The data hold a large θ in place, and a small one must follow the scale, or its prior would hold the
scale in place. So the move keeps softplus⁻¹(θ / pivot) − log scale fixed for each θ. Far below the
pivot that is log t, and far above it, it is nearly θ itself.
"""

import math

from mmvdist.arrays import Array, Scalar, namespace
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import Hierarchy

# The pivot lies so many times above the typical θ, and at this share of the rows' mean square at
# least. A law with light tails then has no θ above it.
ABOVE_TYPICAL, LEAST_SHARE = 100.0, 0.1


def log_pivot(hierarchy: Hierarchy, draw: Draw) -> Scalar:
    """Over the unit of the variances. It depends on the draw, so only the warm-up may move it."""
    xp = namespace(draw.log_scale)
    least = xp.log(LEAST_SHARE * hierarchy.variance / xp.mean(hierarchy.unit))
    return xp.maximum(draw.log_scale + hierarchy.typical + math.log(ABOVE_TYPICAL), least)


def followed(start: Draw, moved: Draw, log_pivot: Scalar) -> tuple[Draw, Array]:
    """`moved` with the t that follow from those of `start`, and the log Jacobian of that."""
    xp = namespace(start.log_t, moved.log_scale)
    size = xp.exp(start.log_t + start.log_scale - log_pivot)
    free = size + xp.log(-xp.expm1(-size)) + moved.log_scale - start.log_scale
    size = xp.logaddexp(0, free)
    log_size = xp.log(size)
    log_t = log_size + log_pivot - moved.log_scale
    return moved._replace(log_t=log_t), xp.sum(xp.log(-xp.expm1(-size)) - log_size)
