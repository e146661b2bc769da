"""The whole posterior of one problem, and the densities that the moves need. For `jit`."""

import math
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, Scalar, along_axis, as_parts, namespace, squared
from mmvdist.backends import lapack
from mmvdist.linalg.group import Group
from mmvdist.sampling.posterior.covariance import Covariance, Rotation
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.effect import Effect
from mmvdist.sampling.posterior.hierarchy import Hierarchy, row_weights
from mmvdist.sampling.posterior.noise import Student, White, parts_of
from mmvdist.sampling.posterior.parameters import Parameters

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Kind = TypeVar("Kind", bound="Posterior")


class Conditioned(NamedTuple):
    """The problem given all unknowns but x, as one with white noise and independent vectors."""

    group: Group
    weights: Array  # of its rows
    noise_factor: Scalar
    rotation: Rotation | None  # across the vectors, from the posterior's x to this group's own

    def own(self, x: Array) -> Array:
        return x if self.rotation is None else jnp.tensordot(self.rotation.into, x, 1)

    def posed(self, x: Array) -> Array:
        """The inverse of `own`."""
        return x if self.rotation is None else namespace(x).tensordot(self.rotation.back, x, 1)


class Solved(NamedTuple):
    """What the marginal density needs of the Gaussian of x in a `Conditioned` problem."""

    energy: Array  # of the rows of its mean
    misfit: Scalar  # of its mean, over the stated noise variances
    log_determinant: Scalar  # of its precision, over all real numbers


class Posterior(eqx.Module):
    """All vectors of a problem as one group, with the priors of all unknowns."""

    group: Group
    hierarchy: Hierarchy
    noise: White
    parameters: Parameters | None
    covariance: Covariance | None
    is_pointwise: bool = eqx.field(static=True)  # whether F is known to be diagonal

    @property
    def effects(self) -> list[Effect]:
        return [each for each in (self.noise, self.parameters, self.covariance) if each is not None]

    @property
    def latent_names(self) -> list[str]:
        return [name for effect in self.effects for name in effect.latent_names]

    @property
    def distinct(self) -> int:
        """How many precision matrices the vectors of a `Conditioned` problem have among them."""
        is_alike = self.group.alike and not (self.covariance or isinstance(self.noise, Student))
        return 1 if is_alike else self.group.count

    def latent_priors(self) -> dict[str, "Distribution"]:
        return {name: law for effect in self.effects for name, law in effect.priors().items()}

    def operated(self, latent: Named) -> Group:
        """The group with its forward operator at the parameters in `latent`."""
        if self.parameters is None:
            return self.group
        return self.group.with_parameters(self.parameters.table(latent))

    def conditioned(self, draw: Draw) -> Conditioned:
        # What a group has prepared holds only for its own operator and data.
        group, rotation = self.operated(draw.latent), None
        group = group.extended(Group) if self.latent_names else group
        if self.covariance:
            group, rotation = self.covariance.independent(group, draw.latent)
        group = self.noise.whitened(group, draw)
        return Conditioned(
            group, row_weights(self.hierarchy, draw), jnp.exp(draw.log_noise), rotation
        )

    def rows(self, x: Array) -> Array:
        """R x, as (vector, *rows) also if the vectors are stacked."""
        return self.group.coefficients(x).reshape(-1, *self.group.rows)

    def energy(self, draw: Draw) -> Array:
        """The sum of squares of each row over the vectors, once those are made independent."""
        if self.covariance is None:
            return self.group.energy(draw.x)
        mixing = self.covariance.mixing(draw.latent)
        return squared(jnp.tensordot(mixing, self.rows(draw.x), 1)).sum(0)

    def deviations(self, log_noise: Scalar) -> Array:
        """The standard deviations of the noise, which broadcast to the data."""
        variances = jnp.exp(log_noise) * self.group.noise_variance
        return along_axis(jnp.sqrt(variances), 0, self.group.y.ndim)

    def residuals(self, draw: Draw) -> Array:
        return self.group.y - self.operated(draw.latent).measure(draw.x)

    def standard_noise(self, draw: Draw) -> Array:
        """The residuals, over the standard deviation of the noise."""
        return self.residuals(draw) / self.deviations(draw.log_noise)

    def standardised_samples(self, draw: Draw) -> tuple[Array, Array]:
        """If `is_pointwise`: the diagonal of F, and the data, each over the noise's deviation."""
        deviations = self.deviations(draw.log_noise)
        return self.group.measure(jnp.ones_like(draw.x)) / deviations, self.group.y / deviations

    def log_prior(self, draw: Draw) -> Array:
        """That of the levels and the latent unknowns."""
        total = self.hierarchy.log_scale_prior(draw.log_scale)
        total += self.hierarchy.log_noise_prior(draw.log_noise)
        for name, law in self.latent_priors().items():
            total += law.log_prob(draw.latent[name])
        return jnp.asarray(total + self.log_normaliser(draw))

    def log_normaliser(self, draw: Draw) -> Scalar:
        """What a covariance across the vectors adds to the log density of x."""
        if self.covariance is None:
            return 0.0
        return self.covariance.rank * self.covariance.log_determinant(draw.latent)

    def log_likelihood(self, draw: Draw, residuals: Array) -> Array:
        """Up to a constant, with any weights of the outliers integrated out."""
        terms = self.noise.log_density(draw.latent, residuals / self.deviations(draw.log_noise))
        of_level = self.hierarchy.measurements * draw.log_noise / 2
        return jnp.sum(terms, where=self.noise.measured) - of_level

    def log_marginal(self, draw: Draw, solved: Solved) -> Array:
        """The log posterior with x integrated out, up to terms in the weights alone."""
        hierarchy, log_determinant = self.hierarchy, solved.log_determinant
        if self.covariance and not self.group.stacked:  # the rotation has changed the units of x
            unknowns = math.prod(self.group.shape)
            log_determinant += 2 * unknowns * self.covariance.log_determinant(draw.latent)
        energy = hierarchy.pooled(solved.energy)
        rows = jnp.sum(hierarchy.log_law(draw.log_t) + hierarchy.log_rows(draw, energy))
        data = hierarchy.log_data(draw.log_noise, solved.misfit)
        data += self.noise.log_jacobian(draw, self.group.y)
        return self.log_prior(draw) + rows + data - log_determinant / 2

    def pointwise_log_likelihood(self, draw: Draw) -> Array:
        """That of each measurement given all others, and 0 in a gap."""
        deviations, noise = self.deviations(draw.log_noise), self.standard_noise(draw)
        terms = self.noise.log_density_given_the_rest(draw.latent, noise)
        return jnp.where(self.noise.measured, terms - parts_of(noise) * jnp.log(deviations), 0)

    def outlier_probability(self, draw: Draw) -> Array | None:
        if not isinstance(self.noise, Student):
            return None
        return self.noise.outlier_probability(draw.latent, self.standard_noise(draw))

    def signal(self, x: Array) -> Array:
        """The problem's vectors, from the group's unknowns."""
        x, rotation = x.reshape(-1, *self.group.shape), self.group.rotation
        return self.group.with_offset(x if rotation is None else jnp.tensordot(rotation, x, 1))

    def unknowns(self, signal: Array) -> Array:
        """The inverse of `signal`."""
        group = self.group
        x = signal if group.offset is None else signal - group.offset
        x = (
            x
            if group.rotation is None
            else jnp.tensordot(lapack.left_inverse(group.rotation), x, 1)
        )
        return x.reshape(group.count, *group.forward.in_shape)

    def named(self, draw: Draw) -> Named:
        """The variables that users see. Diagnostics need real numbers, so complex ones split."""
        variables = {"x": as_parts(self.signal(draw.x), -1)} | self.hierarchy.named(draw)
        for effect in self.effects:
            variables |= effect.named(draw.latent)
        return variables


def on_device(posterior: Kind) -> Kind:
    return jax.tree.map(jnp.asarray, posterior)
