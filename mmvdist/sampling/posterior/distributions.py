"""The distributions of t, of x and of the data, as NumPyro has them."""

import math
from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from mmvdist.arrays import Array, Shape, as_parts, from_parts
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.linalg.group import Group
from mmvdist.operators.base import Operator
from mmvdist.priors.density import fine_grid
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.hierarchy import Hierarchy, row_weights
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.posterior.noise import White, parts_of, simulated_noise


def split(x: Array) -> Array:
    """Complex numbers as real and imaginary parts on a last axis: diagnostics need real ones."""
    return as_parts(x, -1)


def joined(group: Group, reals: Array) -> Array:
    """The unknowns that `split` took apart."""
    return reals if group.real else from_parts(reals, -1)


class _OneByOne(dist.Distribution):
    """A distribution that makes one draw at a time."""

    @abstractmethod
    def _draw(self, key: Array) -> Array:
        """One draw."""

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.lax.map(self._draw, keys).reshape(self.shape(sample_shape))


class Laws(_OneByOne):
    """The relative variances, under laws of which only the densities are known."""

    support = dist.constraints.positive
    pytree_data_fields = ("hierarchy",)

    def __init__(self, hierarchy: Hierarchy):
        self.hierarchy = hierarchy
        super().__init__(hierarchy.shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.hierarchy.log_law(jnp.log(value)) - jnp.log(value)

    def _draw(self, key: Array) -> Array:
        """By the inverse of each law's distribution function, which is summed on a grid."""
        uniform, each = jax.random.uniform(key, self.batch_shape), []
        for law in self.hierarchy.laws:
            log_t = fine_grid(law)
            densities = jax.nn.softmax(jnp.nan_to_num(law._log_density_of_log(log_t), nan=-np.inf))
            each.append(jnp.interp(uniform, jnp.cumsum(densities) - densities / 2, log_t))
        kinds = 0 if self.hierarchy.kinds is None else self.hierarchy.kinds
        return jnp.exp(jnp.choose(kinds, each, mode="clip"))


def relative_variances(hierarchy: Hierarchy) -> dist.Distribution:
    known = hierarchy.law._distribution() if hierarchy.kinds is None else None
    return (Laws(hierarchy) if known is None else known.expand(hierarchy.shape)).to_event()


class RowGaussian(_OneByOne):
    """The unknowns x, whose rows R x are Gaussian with the variances and covariance of a `draw`.

    The density is flat in the null space of R, and a draw is zero there.
    """

    support = dist.constraints.real
    pytree_data_fields = ("posterior", "draw")

    def __init__(self, posterior: Posterior, draw: Draw):
        self.posterior, self.draw, group = posterior, draw, posterior.group
        super().__init__((), (group.count, *group.forward.in_shape, *(() if group.real else (2,))))
        self.support = dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        posterior, hierarchy = self.posterior, self.posterior.hierarchy
        energy = posterior.energy(self.draw._replace(x=joined(posterior.group, value)))
        of_rows = hierarchy.log_rows(self.draw, hierarchy.pooled(energy)).sum()
        return of_rows + posterior.log_normaliser(self.draw)

    def _draw(self, key: Array) -> Array:
        """The x whose rows come nearest to independent draws."""
        group, covariance = self.posterior.group, self.posterior.covariance
        rows, precisions = (
            group.transform.out_shape,
            row_weights(self.posterior.hierarchy, self.draw),
        )
        normal = jax.random.normal(key, (2 if group.complex_rows else 1, group.count, *rows))
        wanted = from_parts(normal) / jnp.sqrt(precisions)
        if covariance:
            across = wanted.reshape(covariance.vectors, -1)
            wanted = covariance.root(self.draw.latent) @ across
        # Independent rows are met exactly under any weights, and equal ones take the fewest steps.
        is_redundant = math.prod(rows) > math.prod(group.forward.in_shape)
        weights = precisions if is_redundant else jnp.ones(())

        def one(_: Operator, transform: Operator, wanted: Array) -> Array:
            right = group.project(transform.adjoint(weights * wanted))
            gram = transform.weighted_gram(weights)
            system = System(lambda x: group.project(gram(x)))
            return conjugate_gradients(system, right, 0 * right, Accuracy(1e-9, 10 * right.size))[0]

        return split(group.map(one, wanted.reshape(group.count, *rows)))


class Data(_OneByOne):
    """The data around `fitted`, under a noise model. Complex entries have a last axis of 2."""

    support = dist.constraints.real
    pytree_data_fields = ("noise", "latent", "fitted", "deviations")

    def __init__(self, noise: White, latent: Named, fitted: Array, deviations: Array):
        self.noise, self.latent, self.fitted, self.deviations = noise, latent, fitted, deviations
        super().__init__(fitted.shape, (2,) if jnp.iscomplexobj(fitted) else ())
        self.support = dist.constraints.independent(dist.constraints.real, len(self.event_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        y = from_parts(value, -1) if self.event_shape else value
        standard = self.noise.log_density(self.latent, (y - self.fitted) / self.deviations)
        return jnp.where(self.noise.measured, standard - parts_of(y) * jnp.log(self.deviations), 0)

    def _draw(self, key: Array) -> Array:
        count = parts_of(self.fitted) + self.noise.extra_normals
        normals = jax.random.normal(key, (count, *self.fitted.shape))
        noise = simulated_noise(type(self.noise), self.noise.named(self.latent), normals)
        return split(self.fitted + self.deviations * noise)
