"""The Gaussian of x given the weights, whose precision is A = FᴴF/σ² + Rᴴ diag(weights) R.

Its mean is A⁻¹ Fᴴy/σ², and A⁻¹ is the covariance of one real component. A draw solves the same
equations with white noise added to the data and to the prior's mean (Papandreou and Yuille, 2010).
Everything here is for use under `jit`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, Scalar, from_parts
from mmvdist.backends import lapack
from mmvdist.linalg import krylov
from mmvdist.linalg.cg import Accuracy, solve_for_draw
from mmvdist.linalg.group import Group
from mmvdist.linalg.preconditioners import NormalEquations
from mmvdist.linalg.prepared import Prepared, WhiteNoise, dense
from mmvdist.operators.base import Operator

QUADRATURE_STEPS = 30  # Lanczos steps behind an estimated log determinant
# As in `cg`, but less: a sparse prior's θ follows single rows, and so would follow their errors.
DRAW_ERROR = 1e-3


def is_direct(group: Group) -> bool:
    """Whether the group is prepared for solves by Cholesky factors."""
    return isinstance(group, Prepared) and group.gram is not None


class Gaussian(ABC):
    """The Gaussians of a group's vectors. Build them with `Gaussian.of`."""

    def __init__(self, group: Group, weights: Array, noise_factor: Scalar):
        self.group, self.weights = group, weights
        self.noise_variance = noise_factor * group.noise_variance
        self.own_weights = weights.ndim > len(group.rows)

    @staticmethod
    def of(group: Group, weights: Array, noise_factor: Scalar = 1.0) -> "Gaussian":
        """For `weights` of shape `group.rows`, or one such array for each vector.

        `noise_factor` multiplies the group's noise variances.
        """
        kind = CholeskyGaussian if is_direct(group) else IterativeGaussian
        return kind(group, weights, noise_factor)

    @abstractmethod
    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        """A⁻¹ right for each vector, and the largest relative residual."""

    @abstractmethod
    def draw(self, white: WhiteNoise, start: Array) -> tuple[Array, Array]:
        """A draw of x, and the most CG steps that any vector took.

        A count of `MAX_DRAW_STEPS` means that a solve did not settle.
        """

    @abstractmethod
    def log_determinant(self) -> Array:
        """log det A over all real components, for each vector."""

    def map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(its NormalEquations, *items)` for each vector, stacked."""

        def one(
            forward: Operator, transform: Operator, own: Array | None, variance: Array, *items: Any
        ) -> Any:
            weights = self.weights if own is None else own
            equations = NormalEquations(forward, transform, weights, variance, self.group.real)
            return function(equations, *items)

        own = self.weights if self.own_weights else None
        return self.group.map(one, own, self.noise_variance, *arrays)

    def data_term(self) -> Array:
        """Fᴴ y / σ², the right-hand side whose solution is the mean."""
        return jax.vmap(jnp.divide)(self.group.adjoint_of_data(), self.noise_variance)

    def perturbation(self, white: WhiteNoise) -> Array:
        """A right-hand side whose covariance is A, so that its solution is a draw of x − mean."""

        def one(equations: NormalEquations, back: Array, rows: Array) -> Array:
            prior = equations.transform.adjoint(from_parts(jnp.sqrt(equations.weights) * rows))
            return back / jnp.sqrt(equations.noise_variance) + self.group.project(prior)

        return self.map(one, *white)


class IterativeGaussian(Gaussian):
    """Matrix-free, by preconditioned conjugate gradients. Its log determinant is an estimate."""

    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        def one(equations: NormalEquations, right: Array, start: Array) -> tuple[Array, Array]:
            return equations.solve(equations.noise_variance * right, start, accuracy)

        x, residuals = self.map(one, right, start)
        return x, residuals.max()

    def draw(self, white: WhiteNoise, start: Array) -> tuple[Array, Array]:
        def one(equations: NormalEquations, right: Array, start: Array) -> tuple[Array, Array]:
            variance = equations.noise_variance
            return solve_for_draw(equations.system(), variance * right, start, variance, DRAW_ERROR)

        x, steps = self.map(one, self.data_term() + self.perturbation(white), start)
        return x, steps.max()

    def log_determinant(self) -> Array:
        def one(equations: NormalEquations) -> Array:
            zeros = self.group.project(jnp.zeros(equations.forward.in_shape))
            diagonal, matrix = equations.diagonal() + zeros.real, equations.system().matrix
            side = diagonal**-0.5
            rest = krylov.log_determinant(
                lambda x: side * matrix(side * x), zeros, QUADRATURE_STEPS
            )
            return rest + jnp.log(diagonal / equations.noise_variance).sum()

        return self.map(one) * (1 if self.group.real else 2)


class CholeskyGaussian(Gaussian):
    """Exact, by Cholesky factors: one for all vectors where they are alike."""

    def __init__(self, group: Any, weights: Array, noise_factor: Scalar):
        super().__init__(group, weights, noise_factor)
        self.shared = group.alike and not self.own_weights
        self.size = math.prod(group.forward.in_shape)

        def factor(equations: NormalEquations, gram: Array) -> Array:
            transform, variance = equations.transform, equations.noise_variance
            prior = dense(transform.weighted_gram(equations.weights), transform.in_shape)
            return lapack.cholesky(gram / variance + (prior.real if group.real else prior))

        if self.shared:
            first = (group.forward, group.transform, weights, self.noise_variance[0], group.real)
            self.factors = factor(NormalEquations(*first), group.gram[0])[None]
        else:
            grams = jnp.broadcast_to(group.gram, (group.count, self.size, self.size))
            self.factors = self.map(factor, grams)

    def _columns(self, vectors: Array) -> Array:
        return vectors.reshape(len(self.factors), -1, self.size).mT

    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        x = jax.vmap(lapack.cholesky_solve)(self.factors, self._columns(right))
        return x.mT.reshape(right.shape), jnp.zeros(())

    def draw(self, white: WhiteNoise, start: Array) -> tuple[Array, Array]:
        x, _ = self.solve(self.data_term() + self.perturbation(white), start, Accuracy())
        return x, jnp.zeros((), int)

    def deviation(self, normal: Array) -> Array:
        """A draw of x − mean from standard normal numbers in the shape of x, which is quicker."""
        columns = jax.vmap(lapack.adjoint_factor_solve)(self.factors, self._columns(normal))
        return columns.mT.reshape(normal.shape)

    def roots(self) -> Array:
        """Vectors u_j with Σ_j u_j u_jᴴ = A⁻¹, as (factor, j, *shape)."""
        identity = jnp.eye(self.size, dtype=self.factors.dtype)
        inverse = jax.vmap(lambda factor: lapack.factor_solve(factor, identity))(self.factors)
        return inverse.conj().reshape(-1, self.size, *self.group.forward.in_shape)

    def log_determinant(self) -> Array:
        halves = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2).real).sum(1)
        return jnp.broadcast_to(halves * (2 if self.group.real else 4), self.group.count)
