"""The moves of all other unknowns, given x. An `energy` here is that of each owner's rows."""

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, Scalar
from mmvdist.sampling.moves import lattice
from mmvdist.sampling.posterior.covariance import Covariance
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import Hierarchy, row_weights
from mmvdist.sampling.posterior.joint import Posterior

LONGEST_STRIDE = 0.8  # of `move_levels`


def move_variances(hierarchy: Hierarchy, draw: Draw, energy: Array, uniform: Array) -> Draw:
    """Move each t. `uniform` is (3, *owners)."""

    def log_density(log_t: Array) -> Array:
        return hierarchy.log_law(log_t) + hierarchy.log_rows(draw._replace(log_t=log_t), energy)

    spacing = 1 / jnp.sqrt(hierarchy.counts / 2 + hierarchy.width**-2)
    log_t = lattice.move(log_density, draw.log_t, spacing, uniform, lattice.FEW_POINTS)
    return draw._replace(log_t=log_t)


def move_levels(
    hierarchy: Hierarchy,
    draw: Draw,
    energy: Array,
    misfit: Scalar,
    uniform: Array,
    stride: Scalar = 0.0,
) -> Draw:
    """Move the scale and the noise level. `uniform` is (3, 3).

    Steps suit the conditionals' widths at a `stride` of 0, and are about 1 at a stride of 1.
    """
    if hierarchy.noise:

        def log_density(log_noise: Scalar) -> Scalar:
            return hierarchy.log_noise_prior(log_noise) + hierarchy.log_data(log_noise, misfit)

        spacing = hierarchy.measurements ** ((stride - 1) / 2)
        draw = draw._replace(
            log_noise=lattice.move(log_density, draw.log_noise, spacing, uniform[0])
        )
    if hierarchy.scale:
        # Once with θ held and once with t held: each is slow where the other is quick.
        def holding_theta(step: Array) -> Array:
            of_t = hierarchy.log_law(draw.log_t - step).sum()
            return hierarchy.log_scale_prior(draw.log_scale + step) + of_t

        spacing = (energy.size / hierarchy.width**2) ** ((stride - 1) / 2)
        step = lattice.step(holding_theta, spacing, uniform[1], energy.size)
        moved = draw._replace(log_scale=draw.log_scale + step, log_t=draw.log_t - step)

        def holding_t(step: Array) -> Array:
            scaled = moved._replace(log_scale=moved.log_scale + step)
            of_rows = hierarchy.log_rows(scaled, energy).sum()
            return hierarchy.log_scale_prior(scaled.log_scale) + of_rows

        spacing = (energy.size * jnp.mean(hierarchy.counts)) ** ((stride - 1) / 2)
        step = lattice.step(holding_t, spacing, uniform[2], energy.size)
        draw = moved._replace(log_scale=moved.log_scale + step)
    return draw


def move_covariance(
    posterior: Posterior, covariance: Covariance, draw: Draw, uniform: Array
) -> Draw:
    """Draw C. Then trade its size against that of θ, as the data see only their product.

    `uniform` holds four numbers.
    """
    hierarchy, rows = posterior.hierarchy, posterior.rows(draw.x)
    weighted = (rows * jnp.sqrt(row_weights(hierarchy, draw))).reshape(len(rows), -1)
    key = jax.random.key((uniform[3] * 2**52).astype(int))
    drawn = draw.with_latent(**covariance.drawn(weighted @ weighted.conj().T, key))
    energy, couplings = hierarchy.pooled(posterior.energy(drawn)), drawn.latent["latent_couplings"]

    def traded(step: Array) -> Draw:
        mixing = covariance.mixing(drawn.latent) * jnp.exp(step / 2)
        smaller = drawn.with_latent(**covariance.latent_of_mixing(mixing))
        if hierarchy.scale:
            return smaller._replace(log_scale=drawn.log_scale + step)
        return smaller._replace(log_t=drawn.log_t + step)

    def log_density(step: Array) -> Array:
        moved, log_jacobian = traded(step), couplings.size * step / 2
        of_rows = hierarchy.log_law(moved.log_t) + hierarchy.log_rows(moved, jnp.exp(step) * energy)
        return posterior.log_prior(moved) + of_rows.sum() + log_jacobian

    spacing = 1 / covariance.vectors if hierarchy.scale else hierarchy.width / energy.size**0.5
    return traded(lattice.step(log_density, spacing, uniform[:3], energy.size))
