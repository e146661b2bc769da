"""The noise models of a posterior, which are those that `solve` fits.

Their methods take noise that has been divided by its standard deviation, with the vectors on the
first axis. Both parts of a complex number have that deviation.
"""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtr, ndtri

from mmvdist.arrays import Array, Scalar, Shape, from_parts, squared
from mmvdist.linalg.group import Group
from mmvdist.noise import autoregression, outliers
from mmvdist.operators import Identity
from mmvdist.operators.whitened import Whitened
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.effect import Effect, standard_normal

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def parts_of(values: Array) -> int:
    return 2 if jnp.iscomplexobj(values) else 1


class White(Effect):
    """Independent Gaussian noise, and the base class of the others."""

    measured: Array  # a mask that broadcasts to the data

    name: ClassVar[str] = "white"
    extra_normals: ClassVar[int] = 0  # for each measurement, that `simulated` needs beside its own

    @classmethod
    def of(cls, measured: np.ndarray) -> "White":
        return cls(measured)

    def whitened(self, group: Group, draw: Draw) -> Group:
        """The `group` whose noise is white, given the unknowns of this model."""
        return group

    def log_jacobian(self, draw: Draw, y: Array) -> Scalar:
        """The log determinant of that whitening, as far as it depends on `draw.latent`."""
        return 0.0

    def log_density(self, latent: Named, noise: Array) -> Array:
        """A term for each measurement, whose sum over those that were measured is the whole."""
        return -(squared(noise) + parts_of(noise) * math.log(2 * math.pi)) / 2

    def log_density_given_the_rest(self, latent: Named, noise: Array) -> Array:
        """That of each measurement given all others, as cross-validation needs it."""
        return self.log_density(latent, noise)

    def weights_shape(self, y: Array) -> Shape:
        """Of the `uniform` that `with_weights` takes."""
        return (0,)

    def with_weights(self, draw: Draw, noise: Array, uniform: Array) -> Draw:
        """`draw` with any unknowns of single measurements drawn anew."""
        return draw

    @classmethod
    def simulated(cls, named: Named, normal: Array, extra: Array) -> Array:
        """Noise of this model from standard `normal` noise, for the variables of one draw."""
        return normal


class Student(White):
    """A share of the measurements are outliers, whose noise is Student's t: see `noise.outliers`.

    The share is at most 30%, and 4% in the median. The t's scale is at least 3 times the Gaussian's
    standard deviation, and 6 times in the median.
    """

    name, latent_names = "student", ("latent_outliers",)
    variable_names = ("outlier_share", "outlier_spread")
    extra_normals = 3

    def priors(self) -> dict[str, "Distribution"]:
        return {"latent_outliers": standard_normal((2,))}

    def named(self, latent: Named) -> Named:
        for_share, for_spread = latent["latent_outliers"]
        return {
            "outlier_share": outliers.MOST_SHARE * jax.nn.sigmoid(1.5 * for_share - 2),
            "outlier_spread": outliers.LEAST_SPREAD * (1 + jnp.exp(2 * for_spread + 1)),
        }

    def latent_of(self, named: Named) -> Named:
        for_share = (logit(named["outlier_share"] / outliers.MOST_SHARE) + 2) / 1.5
        for_spread = (jnp.log(named["outlier_spread"] / outliers.LEAST_SPREAD - 1) - 1) / 2
        return {"latent_outliers": jnp.stack([for_share, for_spread])}

    def whitened(self, group: Group, draw: Draw) -> Group:
        scales = jnp.sqrt(draw.weights)
        return group.whitened_by(scales, 0 * scales, jnp.zeros(scales.shape, int))

    def _either(self, latent: Named, noise: Array) -> tuple[Array, Array]:
        """The log densities that each measurement has this noise and is sound, or an outlier."""
        named, squares, parts = self.named(latent), squared(noise), parts_of(noise)
        share, spread = named["outlier_share"], named["outlier_spread"]
        sound = jnp.log1p(-share) - squares / 2
        return sound, jnp.log(share) + outliers.log_student(squares, spread, parts)

    def log_density(self, latent: Named, noise: Array) -> Array:
        constant = parts_of(noise) / 2 * math.log(2 * math.pi)
        return jnp.logaddexp(*self._either(latent, noise)) - constant

    def outlier_probability(self, latent: Named, noise: Array) -> Array:
        sound, wild = self._either(latent, noise)
        return jax.nn.sigmoid(wild - sound)

    def weights_shape(self, y: Array) -> Shape:
        return (3, *y.shape)

    def with_weights(self, draw: Draw, noise: Array, uniform: Array) -> Draw:
        """Given the noise, the t's precision is a χ² with 2 degrees and one more for each part."""
        of_parts = ndtri(uniform[1]) ** 2 if parts_of(noise) == 1 else -2 * jnp.log(uniform[1])
        chi_square = of_parts - 2 * jnp.log(uniform[2])
        spread = self.named(draw.latent)["outlier_spread"]
        wild = chi_square / (outliers.FREEDOM * spread + squared(noise))
        is_outlier = uniform[0] < self.outlier_probability(draw.latent, noise)
        return draw._replace(weights=jnp.where(is_outlier, wild, 1.0))

    @classmethod
    def simulated(cls, named: Named, normal: Array, extra: Array) -> Array:
        precision = (extra[1] ** 2 + extra[2] ** 2) / outliers.FREEDOM
        wild = jnp.sqrt(named["outlier_spread"] / precision)
        return normal * jnp.where(ndtr(extra[0]) < named["outlier_share"], wild, 1.0)


class Autoregressive(White):
    """As in `noise.autoregression`, with a correlation ρ whose prior is uniform."""

    previous: Array  # the place of the measurement before each one
    distance: Array

    name, latent_names = "autoregressive", ("latent_correlation",)
    variable_names = ("noise_correlation",)

    @classmethod
    def of(cls, measured: np.ndarray) -> "Autoregressive":
        return cls(measured, *autoregression.predecessors(measured))

    def priors(self) -> dict[str, "Distribution"]:
        return {"latent_correlation": standard_normal()}

    def named(self, latent: Named) -> Named:
        even = 2 * ndtr(latent["latent_correlation"]) - 1
        return {"noise_correlation": autoregression.MOST_CORRELATION * even}

    def latent_of(self, named: Named) -> Named:
        even = named["noise_correlation"] / autoregression.MOST_CORRELATION
        return {"latent_correlation": ndtri((even + 1) / 2)}

    def _whitener(self, latent: Named) -> tuple[Array, Array, Array]:
        """The arrays of `operators.whitened`."""
        correlation = self.named(latent)["noise_correlation"]
        scales, lags = autoregression.scales_and_lags(correlation, self.distance)
        return self.measured * scales, self.measured * lags, self.previous

    def whitened(self, group: Group, draw: Draw) -> Group:
        return group.whitened_by(*self._whitener(draw.latent))

    def _log_scales(self, latent: Named, like: Array) -> Array:
        scales = jnp.where(self.measured, self._whitener(latent)[0], 1.0)
        return jnp.broadcast_to(parts_of(like) * jnp.log(scales), like.shape)

    def log_jacobian(self, draw: Draw, y: Array) -> Array:
        return self._log_scales(draw.latent, y).sum()

    def log_density(self, latent: Named, noise: Array) -> Array:
        innovations = Whitened(Identity(noise.shape), *self._whitener(latent)).whiten(noise)
        return super().log_density(latent, innovations) + self._log_scales(latent, noise)

    def log_density_given_the_rest(self, latent: Named, noise: Array) -> Array:
        """For the precision Q = WᵀW, it lies (Q noise) / Q_ii from its mean given the others."""
        scales, lags, previous = (jnp.broadcast_to(a, noise.shape) for a in self._whitener(latent))
        whitener = Whitened(Identity(noise.shape), scales, lags, previous)
        squares = Whitened(Identity(noise.shape), scales**2, -(lags**2), previous)
        diagonal = jnp.where(self.measured, squares.adjoint(jnp.ones(noise.shape)), 1.0)
        standard = whitener.adjoint(whitener.forward(noise)) / jnp.sqrt(diagonal)
        return super().log_density(latent, standard) + parts_of(noise) / 2 * jnp.log(diagonal)

    @classmethod
    def simulated(cls, named: Named, normal: Array, extra: Array) -> Array:
        correlation, fresh = named["noise_correlation"], jnp.moveaxis(normal, -1, 0)

        def following(last: Any, new: Any) -> tuple[Any, Any]:
            value = correlation * last + jnp.sqrt(1 - correlation**2) * new
            return value, value

        _, later = jax.lax.scan(following, fresh[0], fresh[1:])
        return jnp.moveaxis(jnp.concatenate([fresh[:1], later]), 0, -1)


def noise_model(name: str) -> type[White]:
    """The class for a problem's `noise_model`. A posterior takes "auto" as white."""
    kinds: list[type[White]] = [Student, Autoregressive]
    return next((kind for kind in kinds if kind.name == name), White)


def simulated_noise(kind: type[White], named: Named, normals: Array) -> Array:
    """From standard normal numbers with the parts, and then `extra_normals`, on the first axis."""
    parts = len(normals) - kind.extra_normals
    return kind.simulated(named, from_parts(normals[:parts]), normals[parts:])
