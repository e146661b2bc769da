"""The solver for a sparse x under a matrix with few rows, from the covariance of the data.

As in `linalg.data_space` that is F diag(θ) Fᴴ + σ² I, but here it is compiled.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from mmvdist.arrays import Array, Scalar, Shape, from_parts, squared
from mmvdist.backends import lapack
from mmvdist.linalg.data_space import JITTER
from mmvdist.linalg.prepared import dense
from mmvdist.sampling.moves import blocks, exchange
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Conditioned, Posterior, Solved
from mmvdist.sampling.solvers.base import ExactSolver


class _Gaussian:
    """The first axis of its arrays counts the distinct matrices, and the last one their vectors."""

    def __init__(self, given: Conditioned):
        group = given.group
        distinct = group.single(0) if group.alike else group
        adjoints = distinct.map(lambda own, *_: dense(own.adjoint, own.out_shape), distinct.index)
        deviations = jnp.sqrt(distinct.noise_variance)[:, None, None]
        matrices = adjoints.conj().mT / deviations
        y = group.y.reshape(distinct.count, -1, matrices.shape[1]).mT / deviations
        if group.real and jnp.iscomplexobj(y):
            matrices, y = (jnp.concatenate([each.real, each.imag], 1) for each in (matrices, y))
        self.matrices, self.y = matrices.astype(y.dtype), y
        self.theta, self.noise = 1 / given.weights.reshape(-1, 1), given.noise_factor
        self.sharing = y.shape[2] * (1 if group.real else 2)
        signal = self.matrices @ (self.theta * self.matrices.conj().mT)
        least = JITTER * jnp.trace(signal, axis1=1, axis2=2).real[:, None, None]
        self.identity = jnp.broadcast_to(jnp.eye(y.shape[1], dtype=y.dtype), signal.shape)
        self.factors = jax.vmap(lapack.cholesky)(signal + (self.noise + least) * self.identity)

    def solve(self, data: Array) -> Array:
        return jax.vmap(lapack.cholesky_solve)(self.factors, data)

    def signal(self, solution: Array) -> Array:
        """The mean of x for the data whose `solution` this is."""
        return self.theta * (self.matrices.conj().mT @ solution)


@dataclass(frozen=True)
class DataSpaceSolver(ExactSolver):
    def _measurements(self, posterior: Posterior) -> int:
        group = posterior.group
        return group.y[0].size * (2 if group.real and jnp.iscomplexobj(group.y) else 1)

    def shape_for_x(self, posterior: Posterior) -> Shape:
        group, distinct = posterior.group, posterior.distinct
        length = math.prod(group.shape) + self._measurements(posterior)
        return 1 if group.real else 2, distinct, length, group.count // distinct

    def draw_x(self, posterior: Posterior, draw: Draw, uniform: Array) -> tuple[Array, Scalar]:
        """A draw from the prior, corrected by the data (Bhattacharya and others, 2016)."""
        given, normal = posterior.conditioned(draw), from_parts(ndtri(uniform))
        gaussian = _Gaussian(given)
        for_prior, for_noise = jnp.split(normal, [len(gaussian.theta)], axis=1)
        x = jnp.sqrt(gaussian.theta) * for_prior
        simulated = gaussian.matrices @ x + jnp.sqrt(gaussian.noise) * for_noise
        x += gaussian.signal(gaussian.solve(gaussian.y - simulated))
        return given.posed(x.mT.reshape(draw.x.shape)), 0

    def log_marginal(self, posterior: Posterior, draw: Draw) -> Scalar:
        gaussian = _Gaussian(posterior.conditioned(draw))
        solution = gaussian.solve(gaussian.y)
        energy = squared(gaussian.signal(solution)).sum((0, 2)).reshape(posterior.group.rows)
        pivots = jnp.diagonal(gaussian.factors, axis1=1, axis2=2).real
        of_each = jnp.log(pivots**2 / gaussian.noise).sum(1) - jnp.log(gaussian.theta).sum()
        misfit = squared(gaussian.noise * solution).sum()
        solved = Solved(energy, misfit, gaussian.sharing * of_each.sum())
        return posterior.log_marginal(draw, solved)

    def shape_for_variances(self, posterior: Posterior) -> Shape:
        entries = posterior.distinct * self._measurements(posterior) ** 2
        moves, numbers = blocks.random_shape(posterior.hierarchy, entries)
        return moves + 1 + exchange.ATTEMPTS, numbers

    def move_variances(
        self, posterior: Posterior, draw: Draw, rivals: Array, uniform: Array
    ) -> Draw:
        """Here K is the precision of the data, and d the change of θ itself."""
        gaussian = _Gaussian(posterior.conditioned(draw))

        def change(before: Array, after: Array, count: Array) -> tuple[Array, Array]:
            return after - before, jnp.zeros_like(after)

        inverse, solutions = gaussian.solve(gaussian.identity), gaussian.solve(gaussian.y)
        columns = gaussian.matrices.conj().mT
        space = blocks.Space(inverse, solutions, columns, gaussian.sharing, change, sign=-1)
        for_swaps, for_sweep = jnp.split(uniform, [1 + exchange.ATTEMPTS])
        hierarchy, log_marginal = posterior.hierarchy, partial(self.log_marginal, posterior)
        draw = blocks.sweep(hierarchy, space, draw, for_sweep)
        return exchange.move(hierarchy, log_marginal, gaussian.matrices[0], draw, for_swaps)
