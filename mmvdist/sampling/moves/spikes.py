"""A move between two readings of a wild sample of a record: an outlier, or a spike of the signal.

The weights of the outliers would hold either one in place, so here they are integrated out. Every
other sample is offered a fresh value, along with the θ of its two differences.
"""

import jax.numpy as jnp
from jax.scipy.special import logit, ndtri
from jax.scipy.stats import logistic

from mmvdist.arrays import Array, Shape, from_parts, squared
from mmvdist.sampling.moves import relocation
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import variances_of
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.posterior.noise import Student, parts_of

SCATTER = 0.7  # of a proposed log t, in widths of its law


def applies(posterior: Posterior) -> bool:
    return isinstance(posterior.noise, Student) and relocation.applies(posterior)


def random_shape(posterior: Posterior) -> Shape:
    """Four numbers for each sample that is offered a move, and one for each of its real values."""
    group = posterior.group
    return (4 + group.components, (group.shape[0] - 1) // 2) if applies(posterior) else (0,)


class _Samples:
    """Every other sample of a draw, as (vector, sample). Its two log t are (2, sample)."""

    def __init__(self, posterior: Posterior, draw: Draw, places: Array):
        self.posterior, self.hierarchy, self.draw = posterior, posterior.hierarchy, draw
        self.neighbours = jnp.stack([draw.x[:, places - 1], draw.x[:, places + 1]])
        self.gains, self.y = (each[:, places] for each in posterior.standardised_samples(draw))

    def _variances(self, log_t: Array) -> Array:
        return variances_of(self.hierarchy, self.draw._replace(log_t=log_t))

    def log_density(self, x: Array, log_t: Array) -> Array:
        hierarchy, energy = self.hierarchy, squared(x - self.neighbours).sum(1)
        rows = hierarchy.log_law(log_t) + hierarchy.log_rows(
            self.draw._replace(log_t=log_t), energy
        )
        data = self.posterior.noise.log_density(self.draw.latent, self.y - self.gains * x)
        return rows.sum(0) + data.sum(0)

    def _centres(self) -> tuple[Array, Array]:
        """Of the log t that are proposed: for a flat signal, and for a spike up to the data."""
        hierarchy, middle = self.hierarchy, self.neighbours.mean(0)
        height = squared(self.y - self.gains * middle).sum(0) / squared(self.gains).sum(0)
        of_spike = jnp.log(jnp.nan_to_num(height) / hierarchy.unit) - self.draw.log_scale
        return jnp.asarray(hierarchy.typical), jnp.maximum(of_spike, hierarchy.typical)

    def _gaussian(self, log_t: Array, is_spike: Array) -> tuple[Array, Array]:
        """The mean and precision of a proposed x. Only a spike heeds the data."""
        weights = 1 / self._variances(log_t)[:, None]
        precision = weights.sum(0) + is_spike * squared(self.gains)
        of_data = self.posterior.group.project(is_spike * self.gains.conj() * self.y)
        return ((weights * self.neighbours).sum(0) + of_data) / precision, precision

    def proposal(self, uniform: Array) -> tuple[Array, Array]:
        """A flat signal or a spike, whatever the samples are now."""
        is_spike, (flat, spike) = uniform[0] < 0.5, self._centres()
        scatter = SCATTER * self.hierarchy.width * logit(uniform[1:3])
        log_t = jnp.where(is_spike, spike, flat) + scatter
        mean, precision = self._gaussian(log_t, is_spike)
        normal = from_parts(ndtri(uniform[3:]).reshape(-1, *mean.shape))
        return mean + normal / jnp.sqrt(precision), log_t

    def log_proposal_density(self, x: Array, log_t: Array) -> Array:
        parts, each = parts_of(x), []
        for is_spike, centre in enumerate(self._centres()):
            mean, precision = self._gaussian(log_t, jnp.asarray(is_spike))
            of_x = (parts * jnp.log(precision) - precision * squared(x - mean)).sum(0) / 2
            of_t = logistic.logpdf(log_t, centre, SCATTER * self.hierarchy.width).sum(0)
            each.append(of_x + of_t)
        return jnp.logaddexp(*each)


def move(posterior: Posterior, draw: Draw, is_odd: Array, uniform: Array) -> Draw:
    """The weights of the result are out of date."""
    places = 1 + is_odd + 2 * jnp.arange(uniform.shape[1])
    rows, samples = jnp.stack([places - 1, places]), _Samples(posterior, draw, places)
    old, new = (draw.x[:, places], draw.log_t[rows]), samples.proposal(uniform[1:])
    before, after = (
        samples.log_density(*each) - samples.log_proposal_density(*each) for each in (old, new)
    )
    accepts = (places < len(draw.log_t)) & (jnp.log(uniform[0]) < after - before)
    x, log_t = (jnp.where(accepts, *both) for both in zip(new, old, strict=True))
    x, log_t = jnp.asarray(draw.x).at[:, places].set(x), jnp.asarray(draw.log_t).at[rows].set(log_t)
    return draw._replace(x=x, log_t=log_t)
