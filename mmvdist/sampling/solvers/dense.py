"""The solver for problems small enough to factorise the precision of x."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from mmvdist.arrays import Array, Scalar, Shape, from_parts
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import CholeskyGaussian, is_direct
from mmvdist.linalg.prepared import Prepared, dense
from mmvdist.sampling.moves import blocks, pairs
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Conditioned, Posterior, Solved
from mmvdist.sampling.solvers.base import ExactSolver

FEW_ROWS = 64  # sweeps then cost little, and two make one draw that is better worth storing


@dataclass(frozen=True)
class DenseSolver(ExactSolver):
    def repeats(self, posterior: Posterior) -> int:
        return 2 if math.prod(posterior.group.rows) <= FEW_ROWS else 1

    def shape_for_x(self, posterior: Posterior) -> Shape:
        group = posterior.group
        return (1 if group.real else 2, group.count, *group.forward.in_shape)

    def draw_x(self, posterior: Posterior, draw: Draw, uniform: Array) -> tuple[Array, Scalar]:
        given = posterior.conditioned(draw)
        gaussian, mean = _solved(given)
        return given.posed(mean + gaussian.deviation(from_parts(ndtri(uniform)))), 0

    def log_marginal(self, posterior: Posterior, draw: Draw) -> Scalar:
        gaussian, mean = _solved(posterior.conditioned(draw))
        energy, misfit = gaussian.group.energy(mean), gaussian.group.misfit(mean).sum()
        solved = Solved(energy, misfit, gaussian.log_determinant().sum())
        return posterior.log_marginal(draw, solved)

    def shape_for_variances(self, posterior: Posterior) -> Shape:
        if pairs.fits(posterior):
            return (self.repeats(posterior), *pairs.random_shape(posterior.group))
        entries = posterior.distinct * math.prod(posterior.group.forward.in_shape) ** 2
        return (self.repeats(posterior), *blocks.random_shape(posterior.hierarchy, entries))

    def rivals(self, posterior: Posterior, draw: Draw) -> Array:
        if not pairs.fits(posterior):
            return super().rivals(posterior, draw)
        even = jnp.full(posterior.group.rows, 1 / posterior.hierarchy.variance)
        return pairs.rivals(_solved(posterior.conditioned(draw)._replace(weights=even))[0])

    def move_variances(
        self, posterior: Posterior, draw: Draw, rivals: Array, uniform: Array
    ) -> Draw:
        hierarchy = posterior.hierarchy

        def sweep(draw: Draw, uniform: Array) -> Any:
            gaussian, mean = _solved(posterior.conditioned(draw))
            if pairs.fits(posterior):
                return pairs.sweep(hierarchy, gaussian, mean, draw, rivals, uniform), None
            return blocks.sweep(hierarchy, _space(gaussian, mean), draw, uniform), None

        return jax.lax.scan(sweep, draw, uniform)[0]


def _solved(given: Conditioned) -> tuple[CholeskyGaussian, Array]:
    """The Gaussian of x, and its mean."""
    group = given.group if is_direct(given.group) else Prepared.build(given.group, direct=True)
    gaussian = CholeskyGaussian(group, given.weights, given.noise_factor)
    right = gaussian.data_term()
    return gaussian, gaussian.solve(right, right, Accuracy())[0]


def _space(gaussian: CholeskyGaussian, mean: Array) -> blocks.Space:
    """Here K is the covariance of x, and d the change of the rows' weight."""
    group = gaussian.group.single(0) if gaussian.shared else gaussian.group
    rows = group.map(lambda _, own, index: dense(own.forward, own.in_shape), group.index)
    if group.real and jnp.iscomplexobj(rows):
        rows = jnp.concatenate([rows.real, rows.imag], axis=1)
    roots = gaussian.roots().reshape(group.count, gaussian.size, -1)
    means = mean.reshape(group.count, -1, gaussian.size).mT

    def change(before: Array, after: Array, count: Array) -> tuple[Array, Array]:
        return 1 / after - 1 / before, -count / 2 * jnp.log(after)

    sharing = means.shape[2] * (1 if group.real else 2)
    return blocks.Space(roots.mT @ roots.conj(), means, rows, sharing, change, sign=1)
