"""The distributions of x and of the data, as NumPyro has them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions as dist

from mmvdist.arrays import Array, Scalar, as_parts, from_parts
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.linalg.group import Group
from mmvdist.operators.base import Operator


def split(x: Array) -> Array:
    """Complex numbers as real and imaginary parts on a last axis: diagnostics need real ones."""
    return as_parts(x, -1)


def joined(group: Group, reals: Array) -> Array:
    """The unknowns that `split` took apart."""
    return reals if group.real else from_parts(reals, -1)


class RowGaussian(dist.Distribution):
    """The unknowns of `group`, whose rows R x are Gaussian with these `variances`.

    The density is flat in the null space of R, and a draw is zero there.
    """

    support = dist.constraints.real
    pytree_data_fields = ("group", "variances")

    def __init__(self, group: Group, variances: Array):
        self.group, self.variances = group, variances
        parts = () if group.real else (2,)
        super().__init__((), (group.count, *group.forward.in_shape, *parts))
        self.support = dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        energy = self.group.energy(joined(self.group, value))
        by_row = self.group.components * jnp.log(self.variances) + energy / self.variances
        return -jnp.sum(by_row) / 2

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.lax.map(self._draw, keys).reshape(*sample_shape, *self.event_shape)

    def _draw(self, key: Array) -> Array:
        """The x whose rows come nearest to independent draws."""
        group, rows = self.group, self.group.transform.out_shape
        normal = jax.random.normal(key, (group.count, 2 if group.complex_rows else 1, *rows))
        # Independent rows are met exactly under any weights, and equal ones take the fewest steps.
        is_redundant = math.prod(rows) > math.prod(group.forward.in_shape)
        weights = 1 / self.variances if is_redundant else jnp.ones(())

        def one(_: Operator, transform: Operator, normal: Array) -> Array:
            wanted = jnp.sqrt(self.variances) * from_parts(normal)
            right = group.project(transform.adjoint(weights * wanted))
            gram = transform.weighted_gram(weights)
            system = System(lambda x: group.project(gram(x)))
            return conjugate_gradients(system, right, 0 * right, Accuracy(1e-9, 10 * right.size))[0]

        return split(group.map(one, normal))


@jax.jit
def measured_entries(group: Group) -> Array:
    """A mask in the shape of `group.y`."""
    return group.map(lambda f, *_: jnp.broadcast_to(f.measured(), f.out_shape), group.index)


def data_distribution(group: Group, fitted: Array, noise_factor: Scalar) -> dist.Distribution:
    """The data's distribution, given `fitted` = F x. Complex entries have a last axis of 2."""
    measured = measured_entries(group)
    deviations = jnp.sqrt(noise_factor * group.noise_variance).reshape(-1, *[1] * (fitted.ndim - 1))
    if not jnp.iscomplexobj(group.y):
        return dist.Normal(fitted, deviations).mask(measured)
    pairs = split(fitted.astype(group.y.dtype))
    return dist.Normal(pairs, deviations[..., None]).to_event(1).mask(measured)
