"""Posterior variances given the weights: exact, by random probes, or by Lanczos steps.

All three give deviations u_j whose Σ_j u_j u_jᴴ is, or estimates, the covariance of x. Any variance
is then a sum of squares over them. A probe is a draw of x − mean from fixed random signs. As the
signs are the same in every round, each round's draws are the warm start of the next round's.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, from_parts, squared
from mmvdist.linalg import krylov
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import CholeskyGaussian, Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.preconditioners import NormalEquations
from mmvdist.linalg.prepared import WhiteNoise
from mmvdist.operators.base import Operator


def from_deviations(group: Group, deviations: Array) -> Moments:
    """For `deviations` of (vector, j, *shape). Vectors that are alike may all share one set."""

    def one(forward: Operator, transform: Operator, u: Array, variance: Array) -> tuple:
        fit = squared(jax.vmap(forward.forward)(u)).sum() / variance
        return squared(jax.vmap(transform.forward)(u)).sum(0), fit

    copies = group.count // len(deviations)
    distinct = group.single(0) if copies > 1 else group
    rows, fit = distinct.map(one, deviations, distinct.noise_variance)
    return Moments(variance=copies * group.pool(rows), fit=copies * fit.sum())


def deviations(gaussian: Gaussian, lanczos_steps: int = 0) -> Array:
    """Exact deviations from a Cholesky factor, or those of so many Lanczos steps.

    Lanczos variances rise with the steps towards the exact ones, and never pass them (Seeger and
    Nickisch, 2011, section 4.4).
    """

    def one(equations: NormalEquations) -> Array:
        zeros = gaussian.group.project(jnp.zeros(equations.forward.in_shape))
        root = krylov.inverse_root(equations.system().matrix, zeros, min(lanczos_steps, zeros.size))
        return root * jnp.sqrt(equations.noise_variance)

    roots = gaussian.map(one) if lanczos_steps else cast(CholeskyGaussian, gaussian).roots()
    return roots * (1 if gaussian.group.real else 2**0.5)


def solve_with_probes(
    gaussian: Gaussian, probes: WhiteNoise, right: Array, x: Array, draws: Array, accuracy: Accuracy
) -> tuple[Array, Array, Array]:
    """The mean for `right`, the draws for the `probes`, and the mean's residual.

    `x` and `draws` are the warm starts. All solves go through one loop, so that the solver is
    compiled once.
    """
    probes = jax.tree.map(lambda values: values.swapaxes(0, 1), probes)
    rights = jnp.concatenate([right[None], jax.lax.map(gaussian.perturbation, probes)])
    starts = jnp.concatenate([x[None], draws.swapaxes(0, 1)])
    solved, residuals = jax.lax.map(
        lambda one: gaussian.solve(one[0], one[1], accuracy), (rights, starts)
    )
    return solved[0], solved[1:].swapaxes(0, 1), residuals[0]


def from_probes(gaussian: Gaussian, probes: WhiteNoise, draws: Array) -> Moments:
    """Unbiased estimates, from the `draws` that `solve_with_probes` gave.

    `explained` is how far the data move a draw from the prior's own. It is precise where the data
    say little, while `variance` is precise where they leave little variance.
    """

    def explained(equations: NormalEquations, draws: Array, signs: Array) -> Array:
        coefficients = jax.vmap(equations.transform.forward)(draws)
        return squared(coefficients - from_parts(signs * equations.weights**-0.5, 1)).mean(0)

    group = gaussian.group
    variances = from_deviations(group, draws / draws.shape[1] ** 0.5)
    by_vector = gaussian.map(explained, draws, probes.rows)
    return variances._replace(explained=group.pool(by_vector))


def below_prior(variance: Array, explained: Array | None, prior: np.ndarray) -> np.ndarray:
    """An estimate of a posterior `variance`, held below the `prior` one as the truth is.

    Fixed probes err the same way in every round. On a row that the data hardly see, that would
    compound until θ is spurious. The ratio of the two estimates errs less than either.
    """
    if explained is None:
        return np.minimum(variance, prior)
    return prior * (variance / np.maximum(variance + explained, np.finfo(variance.dtype).tiny))
