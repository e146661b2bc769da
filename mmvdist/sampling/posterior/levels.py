"""The prior of an unknown level: the scale of the variances, or the noise variance."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar
from mmvdist.precision import precision

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# By default the scale is log-normal. With this standard deviation, 95% of it spans eight orders of
# magnitude, so the data give it its units and nothing more.
SPREAD = 4.7
SCATTER = 2.0  # chains start up to this far to either side, in the logarithm


class Level(eqx.Module):
    """Its methods take the logarithm of a variance in working units."""

    centre: Scalar
    starts: tuple[Scalar, Scalar]  # between which the chains start
    site: str = eqx.field(static=True)  # the name of its latent site in the NumPyro model

    @classmethod
    def around(cls, site: str, centre: float, start: float) -> Self:
        return cls(centre, (start - SCATTER, start + SCATTER), site)

    def first(self, uniform: Scalar) -> Scalar:
        return self.starts[0] + uniform * (self.starts[1] - self.starts[0])

    @abstractmethod
    def log_density(self, log_level: Scalar) -> Scalar: ...

    @abstractmethod
    def distribution(self) -> "Distribution":
        """That of its site."""

    def as_site(self, log_level: Scalar) -> Scalar:
        return log_level

    def from_site(self, value: Scalar) -> Scalar:
        return value


class LogNormalLevel(Level):
    """The default for the scale."""

    def log_density(self, log_level: Scalar) -> Scalar:
        return -(((log_level - self.centre) / SPREAD) ** 2) / 2

    def distribution(self) -> "Distribution":
        from numpyro.distributions import Normal

        return Normal(self.centre, SPREAD)


class HalfCauchyLevel(Level):
    """The default for the noise: its standard deviation is half-Cauchy (Gelman, 2006).

    With fewer measurements than unknowns, the data may fit with no noise at all. A prior that is
    flat in the logarithm would then put nearly all of the posterior there.
    """

    def log_density(self, log_level: Scalar) -> Scalar:
        return (log_level - self.centre) / 2 - jnp.logaddexp(0, log_level - self.centre)

    def distribution(self) -> "Distribution":
        from numpyro.distributions import HalfCauchy, TransformedDistribution, transforms

        to_log = [transforms.ExpTransform().inv, transforms.AffineTransform(self.centre, 2.0)]
        return TransformedDistribution(HalfCauchy(1.0), to_log)


class GivenLevel(Level):
    """The user's own distribution, of the variable exp(power · (log level − centre))."""

    given: "Distribution"
    power: float = eqx.field(static=True)

    @classmethod
    def of(cls, site: str, given: "Distribution", unit: float, power: float = 1) -> "GivenLevel":
        """`unit` is the variance in the data's units at which the log level is 0."""
        low, high = np.sort(np.log(_deciles(given)) / power - math.log(unit))
        return cls(-math.log(unit), (float(low), float(high)), site, given, power)

    def log_density(self, log_level: Scalar) -> Array:
        value = self.as_site(log_level)
        is_possible = self.given.support.check(value)
        value = jnp.where(is_possible, value, self.as_site(self.starts[0]))
        return jnp.where(is_possible, self.given.log_prob(value) + jnp.log(value), -jnp.inf)

    def distribution(self) -> "Distribution":
        return self.given

    def as_site(self, log_level: Scalar) -> Array:
        return jnp.exp(self.power * (log_level - self.centre))

    def from_site(self, value: Scalar) -> Array:
        return jnp.log(value) / self.power + self.centre


@lru_cache(8)
def _deciles(distribution: "Distribution") -> np.ndarray:
    """Roughly the first and the last. Not every distribution knows its quantiles."""
    with precision(float):
        return np.quantile(distribution.sample(jax.random.key(0), (100,)), [0.1, 0.9])
