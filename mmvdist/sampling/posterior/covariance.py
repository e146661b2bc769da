"""An unknown covariance C across the vectors: row k of R x has the covariance θ_k C.

Its prior is inverse Wishart, with the identity as its mean and the fewest degrees of freedom that
give it one. The latent unknowns are the entries of Bartlett's triangular factor of C⁻¹, which are
independent under that prior.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, as_parts, from_parts
from mmvdist.backends import lapack
from mmvdist.linalg.group import Group
from mmvdist.sampling.posterior.draw import Named
from mmvdist.sampling.posterior.effect import Effect, standard_normal

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Rotation(NamedTuple):
    into: Array
    back: Array  # its inverse


class Covariance(Effect):
    rank: Scalar  # of the transform of one vector, which counts the rows that C is learned from
    rotation: Array | None  # as in `Group`: C is that of the group's own vectors
    vectors: int = eqx.field(static=True)
    parts: int = eqx.field(static=True)  # 2 if x, and so C, is complex

    latent_names = ("latent_pivots", "latent_couplings")
    variable_names = ("group_covariance",)

    @property
    def _freedom(self) -> np.ndarray:
        """The degrees of freedom of the χ² of each squared pivot."""
        return self.parts * (self.vectors - np.arange(self.vectors)) + 2.0

    def priors(self) -> dict[str, "Distribution"]:
        from numpyro.distributions import Chi2, TransformedDistribution, transforms

        logs = TransformedDistribution(Chi2(self._freedom), transforms.ExpTransform().inv)
        below = standard_normal((self.parts, self.vectors * (self.vectors - 1) // 2))
        return {"latent_pivots": logs.to_event(), "latent_couplings": below}

    def mixing(self, latent: Named) -> Array:
        """The triangular T that makes the vectors independent: C⁻¹ = Tᴴ T."""
        below = from_parts(latent["latent_couplings"])
        factor = jnp.diag(jnp.exp(latent["latent_pivots"] / 2)).astype(below.dtype)
        factor = factor.at[np.tril_indices(self.vectors, -1)].set(below)
        return factor.conj().T / self.parts**0.5

    def root(self, latent: Named) -> Array:
        """The inverse of `mixing`."""
        factor = self.mixing(latent).conj().T
        return lapack.adjoint_factor_solve(factor, jnp.eye(self.vectors, dtype=factor.dtype))

    def latent_of_mixing(self, mixing: Array) -> Named:
        factor = self.parts**0.5 * mixing.conj().T
        below = factor[np.tril_indices(self.vectors, -1)]
        return {
            "latent_pivots": 2 * jnp.log(jnp.diagonal(factor).real),
            "latent_couplings": as_parts(below, 0).reshape(self.parts, -1),
        }

    def log_determinant(self, latent: Named) -> Array:
        """That of T over the real numbers, up to a constant."""
        return self.parts / 2 * latent["latent_pivots"].sum()

    def named(self, latent: Named) -> Named:
        # No density depends on C itself, and `lapack` has no gradients.
        root = self.root(jax.lax.stop_gradient(latent))
        root = root if self.rotation is None else self.rotation @ root
        product = root @ root.conj().T
        return {"group_covariance": as_parts((product + product.conj().T) / 2, -1)}

    def latent_of(self, named: Named) -> Named:
        matrix = named["group_covariance"]
        matrix = matrix if self.parts == 1 else from_parts(matrix, -1)
        if self.rotation is not None:
            into = lapack.left_inverse(self.rotation)
            matrix = into @ matrix @ into.conj().T
        precision = lapack.cholesky_solve(lapack.cholesky(matrix), jnp.eye(self.vectors))
        return self.latent_of_mixing(lapack.cholesky(precision).conj().T)

    def independent(self, group: Group, latent: Named) -> tuple[Group, Rotation | None]:
        """The `group` whose prior has no covariance, and any rotation of x to its own.

        Vectors that are stacked keep their x, and their transform does the mixing. The others are
        rotated, in such a way that their noise stays independent too.
        """
        mixing = self.mixing(latent)
        if group.stacked:
            transform = eqx.tree_at(lambda posed: posed.matrices, group.transform, mixing[None])
            return replace(group, transform=transform), None
        levels, basis = lapack.eigh(mixing * group.noise_variance @ mixing.conj().T)
        into = basis.conj().T @ mixing
        y, rotation = jnp.tensordot(into, group.y, 1), Rotation(into, self.root(latent) @ basis)
        return replace(group, y=y, noise_variance=levels, alike=False), rotation

    def drawn(self, scatter: Array, key: Array) -> Named:
        """The latent unknowns given x, whose rows z_k have the `scatter` Σ z_k z_kᴴ / θ_k."""
        for_pivots, for_couplings = jax.random.split(key)
        halves = (self._freedom + self.parts * self.rank) / 2
        standard: Named = {
            "latent_pivots": jnp.log(2 * jax.random.gamma(for_pivots, halves)),
            "latent_couplings": jax.random.normal(
                for_couplings, self.priors()["latent_couplings"].shape()
            ),
        }
        scatter = scatter.real if self.parts == 1 else scatter
        identity = jnp.eye(self.vectors, dtype=scatter.dtype)
        spread = lapack.cholesky_solve(lapack.cholesky(identity + scatter / self.parts), identity)
        return self.latent_of_mixing(self.mixing(standard) @ lapack.cholesky(spread).conj().T)
