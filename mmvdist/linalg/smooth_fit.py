"""A lightly regularised least-squares fit: a first x under any operator, and a bound on the noise.

The back-projection is a poor start: it is blurred twice, and dark in the gaps. Variances that are
learned from it would keep it so for many rounds.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, from_parts, ratio, squared
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.linalg.group import Group
from mmvdist.operators.base import Operator

SMOOTHING = 0.1  # the weight of the penalty, over the mean diagonal of FᴴF
ACCURACY = Accuracy(1e-4, 40)


Penalty = Callable[[Operator, Array], Array]  # takes the transform and x to Rᴴ R x, or the like


@partial(jax.jit, static_argnums=1)
def smooth_fit(group: Group, penalty: Penalty) -> tuple[Array, Array]:
    """x, and an upper estimate of the noise factor, summed over the vectors.

    What the fit leaves of the data is mostly noise. Its median is set against what the same fit
    leaves of white noise.
    """
    parts = 2 if jnp.iscomplexobj(group.y) else 1
    white = from_parts(jax.random.normal(jax.random.key(0), (parts, *group.y.shape[1:])))

    def one(forward: Operator, transform: Operator, y: Array) -> tuple[Array, Array]:
        weight = SMOOTHING * jnp.mean(forward.diagonal(jnp.ones(())))
        gram = forward.gram(group.real)
        system = System(lambda x: gram(x) + weight * group.project(penalty(transform, x)))

        def fit(data: Array) -> tuple[Array, Array]:
            back = group.project(forward.adjoint(data))
            x, _ = conjugate_gradients(system, back, None, ACCURACY)
            left = jnp.where(forward.measured(), squared(data - forward.forward(x)), jnp.nan)
            return x, jnp.nan_to_num(jnp.nanmedian(left))

        x, left = jax.lax.map(fit, jnp.stack([y, white * forward.measured()]))
        return x[0], ratio(left[0], left[1])

    x, levels = group.map(one, group.y)
    return x, jnp.sum(levels / group.noise_variance)


def by_transform(transform: Operator, x: Array) -> Array:
    """The `Penalty` Rᴴ R x, scaled so that its mean diagonal is 1."""
    return transform.gram()(x) / jnp.mean(transform.diagonal(jnp.ones(())))


def by_differences(_: Operator, x: Array) -> Array:
    """The `Penalty` on first differences along the last two axes, whatever the transform is."""

    def along(axis: int) -> Array:
        return -jnp.diff(jnp.diff(x, axis=axis), axis=axis, prepend=0.0, append=0.0)

    return along(-1) + along(-2)
