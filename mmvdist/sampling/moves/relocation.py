"""A move that carries the edges of a record further than to the next sample.

The record is cut into runs. In each, the difference with the largest θ is taken out with its θ,
and put back anywhere among the others. The prior is the same for every place, so the place is drawn
by the likelihood alone, in which the weights of any outliers are integrated out.
"""

import jax.numpy as jnp

from mmvdist.arrays import Array, Shape
from mmvdist.sampling.moves import lattice
from mmvdist.sampling.moves.edges import differences_in
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.posterior.noise import Autoregressive

LONGEST_RUN = 32  # differences


def applies(posterior: Posterior) -> bool:
    """Whether each sample has a measurement and a noise of its own, and all rows are alike."""
    group, hierarchy = posterior.group, posterior.hierarchy
    is_record = len(group.shape) == 1 and group.shape[0] > 4 and differences_in(group.transform)
    are_alike = hierarchy.owners is None and not jnp.ndim(hierarchy.unit)
    is_independent = posterior.is_pointwise and not isinstance(posterior.noise, Autoregressive)
    return bool(is_record) and are_alike and is_independent


def _runs(posterior: Posterior) -> tuple[int, int]:
    """Their number and their length, which leave room to shift them by a whole run."""
    (rows,) = posterior.group.rows
    length = min(LONGEST_RUN, rows // 2)
    return rows // length - 1, length


def random_shape(posterior: Posterior) -> Shape:
    return (1 + _runs(posterior)[0],) if applies(posterior) else (0,)


def move(posterior: Posterior, draw: Draw, uniform: Array) -> Draw:
    """The weights of the result are out of date."""
    (count, length), x, log_t = _runs(posterior), jnp.asarray(draw.x), jnp.asarray(draw.log_t)
    first = (uniform[0] * (len(log_t) - count * length + 1)).astype(int)
    rows, within = first + jnp.arange(count * length).reshape(count, -1), jnp.arange(length)
    # Row k lies between the samples k and k + 1, so the samples `inner` can change.
    old, inner = log_t[rows].argmax(1)[:, None], rows[:, 1:]
    jump = jnp.diff(x)[:, rows[:, :1] + old]
    before_edge = jnp.where(within[1:] <= old, x[:, inner], x[:, inner + 1] - jump)
    after_edge = jnp.where(within[1:] <= old, x[:, inner - 1] + jump, x[:, inner])
    gains, y = (each[:, inner] for each in posterior.standardised_samples(draw))
    early, late = (
        posterior.noise.log_density(draw.latent, y - gains * values).sum(0)
        for values in (before_edge, after_edge)
    )
    log_likelihoods = jnp.pad(jnp.cumsum(early - late, 1), [(0, 0), (1, 0)])
    new = lattice.choose(log_likelihoods.T, uniform[1:])[:, None]
    among_others = within - (within > new)
    sources = jnp.where(within == new, old, among_others + (among_others >= old))
    return draw._replace(
        x=x.at[:, inner].set(jnp.where(within[1:] <= new, before_edge, after_edge)),
        log_t=log_t.at[rows].set(log_t[rows[:, :1] + sources]),
    )
