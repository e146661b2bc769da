"""x given the weights: a Gaussian with precision A = FᴴF/σ² + Rᴴ diag(weights) R.

Everything here is for use under `jit`. A⁻¹ is the covariance of one real component.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from mmvdist.linalg.cg import Accuracy, conjugate_gradients
from mmvdist.linalg.group import Group
from mmvdist.linalg.systems import solve_in_waves, system
from mmvdist.operators.base import LinearMap, Operator, Shape, squared
from mmvdist.operators.fourier import Fourier


def conditional(group: Group, weights: Array, noise: Any = 1.0) -> "Conditional":
    """The Gaussian for `weights` of shape `group.rows`, or one such array a vector.

    `noise` multiplies the group's noise variances.
    """
    return (Iterative if group.gram is None else Direct)(group, weights, noise)


class Conditional(ABC):
    def __init__(self, group: Group, weights: Array, noise: Any):
        self.group, self.weights, self.noise = group, weights, noise * group.noise
        self.own_weights = weights.ndim > len(group.rows)

    def map(self, function: Any, *arrays: Any) -> Any:
        """`function(forward, transform, weights, noise, *items)` for each vector."""

        def one(forward: Operator, transform: Operator, own: Any, *items: Any) -> Any:
            return function(forward, transform, self.weights if own is None else own, *items)

        return self.group.map(one, self.weights if self.own_weights else None, self.noise, *arrays)

    @abstractmethod
    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        """A⁻¹ right for each vector, and the largest relative residual."""

    def data_term(self, back: Array | None = None) -> Array:
        """Fᴴ y / σ², whose solution is the mean. Pass `back` = Fᴴ y if it is at hand."""
        back = self.group.adjoint(self.group.y) if back is None else back
        return back / _along(self.noise, back)

    def perturbation(self, key: Array) -> Array:
        """A right-hand side whose solution is a draw of x − mean: its covariance is A.

        Each vector's numbers depend on `key` and its index alone, however vectors are grouped.
        """

        def one(
            forward: Operator, transform: Operator, w: Array, noise: Array, index: Array
        ) -> Any:
            data, prior = self._disturbances(key, index)
            total = forward.adjoint(data / jnp.sqrt(noise)) + transform.adjoint(jnp.sqrt(w) * prior)
            return self.group.project(total)

        return self.map(one, self.group.index)

    def explained(self, key: Array, draw: Array) -> Array:
        """An estimate of 1/weights − Var(R x), pooled, from the solution of `perturbation(key)`.

        It is how far the data move the draw from the prior's own, and so is precise where that is
        little, while |R draw|² is precise where the data leave little variance.
        """

        def one(_: Operator, transform: Operator, w: Array, __: Array, *items: Array) -> Array:
            index, draw = items
            prior = self._disturbances(key, index)[1] / jnp.sqrt(w)
            return squared(transform.forward(draw) - prior)

        return self.group.pool(self.map(one, self.group.index, draw))

    def _disturbances(self, key: Array, index: Array) -> tuple[Array, Array]:
        """White noise for one vector's data, and for its coefficients."""
        group, (first, second) = self.group, jax.random.split(jax.random.fold_in(key, index))
        return (
            _normal(first, group.forward.out_shape, jnp.iscomplexobj(group.y)),
            _normal(
                second, group.transform.out_shape, group.transform.is_complex or not group.real
            ),
        )


class Iterative(Conditional):
    """Matrix-free, by preconditioned conjugate gradients."""

    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        def one(
            forward: Operator, transform: Operator, w: Array, noise: Array, right: Array, x: Array
        ) -> Any:
            posed = (forward, transform, w, noise, self.group.real)
            spectrum = transform.spectrum()
            if isinstance(forward, Fourier) and spectrum is not None and np.ndim(spectrum):
                return solve_in_waves(*posed, noise * right, x, accuracy)
            return conjugate_gradients(system(*posed), noise * right, x, accuracy)

        x, residuals = self.map(one, right, start)
        return x, residuals.max()


class Direct(Conditional):
    """By Cholesky factors: one for all vectors where they are alike."""

    def __init__(self, group: Group, weights: Array, noise: Any):
        super().__init__(group, weights, noise)
        self.shared = group.alike and not self.own_weights
        self.size = math.prod(group.forward.in_shape)

        def factor(_: Operator, transform: Operator, w: Array, noise: Array, gram: Array) -> Array:
            prior = dense(transform.weighted_gram(w), transform.in_shape)
            return jnp.linalg.cholesky(gram / noise + (prior.real if group.real else prior))

        if self.shared:
            one = factor(group.forward, group.transform, weights, self.noise[0], group.gram[0])
            self.factors = one[None]
        else:
            grams = jnp.broadcast_to(group.gram, (group.count, self.size, self.size))
            self.factors = self.map(factor, grams)

    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        columns = right.reshape(len(self.factors), -1, self.size).mT
        x = jax.vmap(lambda factor, b: cho_solve((factor, True), b))(self.factors, columns)
        return x.mT.reshape(right.shape), jnp.zeros(())

    def roots(self) -> Array:
        """Vectors u_j with Σ_j u_j u_jᴴ = A⁻¹, as (factor, j, *shape)."""
        identity = jnp.eye(self.size, dtype=self.factors.dtype)
        inverse = jax.vmap(lambda f: solve_triangular(f, identity, lower=True))(self.factors)
        return inverse.conj().reshape(-1, self.size, *self.group.forward.in_shape)

    def log_determinant(self) -> Array:
        """log det A over all real components, for each vector."""
        halves = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2).real).sum(1)
        return jnp.broadcast_to(halves * (2 if self.group.real else 4), self.group.count)


def dense(function: LinearMap, shape: Shape) -> Array:
    """The matrix of a linear function on arrays of `shape`."""
    size = math.prod(shape)
    return jax.vmap(function)(jnp.eye(size).reshape(size, *shape)).reshape(size, -1).T


@jax.jit
def dense_gram(group: Group) -> Array:
    """What `Group.gram` holds for a direct solve."""

    def one(forward: Operator, *_: Any) -> Array:
        return dense(forward.gram(group.real), forward.in_shape)

    return group.map(one, group.index) if group.own_forward else one(group.forward)[None]


def _normal(key: Array, shape: Shape, is_complex: bool) -> Array:
    """Noise with variance 1 in each real component."""
    if is_complex:
        return jax.lax.complex(*jax.random.normal(key, (2, *shape)))
    return jax.random.normal(key, shape)


def _along(values: Array, array: Array) -> Array:
    """One value a vector, shaped to broadcast against `array`."""
    return values.reshape(-1, *[1] * (array.ndim - 1))
