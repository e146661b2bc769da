"""Posterior variances given the weights: exact, by random probes, or by Lanczos steps.

All three give deviations u_j whose Σ_j u_j u_jᴴ is, or estimates, the covariance of x. Any variance
is then a sum of squares over them. A probe is a draw of x − mean from fixed random signs. As the
signs are the same in every round, each round's draws are the warm start of the next round's.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.linalg import krylov
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import CholeskyGaussian, Gaussian, WhiteNoise, as_number
from mmvdist.linalg.group import Group
from mmvdist.linalg.preconditioners import NormalEquations
from mmvdist.operators.base import Operator, squared


class Variances(NamedTuple):
    """Expectations for u = x − mean, summed over the real and imaginary part."""

    x: Array  # E|u|², for each vector
    rows: Array  # E|R u|², summed over the vectors
    fit: Array  # E‖F u‖² over the group's noise variances, summed over the vectors
    explained: Array | None = None  # from probes: a second estimate, of 1/weights − `rows`


def from_deviations(group: Group, deviations: Array) -> Variances:
    """For `deviations` of (vector, j, *shape). Vectors that are alike may all share one set."""

    def one(forward: Operator, transform: Operator, u: Array, variance: Array) -> Any:
        fit = jax.vmap(forward.misfit, (0, None))(u, jnp.zeros(forward.out_shape)).sum() / variance
        return squared(u).sum(0), squared(jax.vmap(transform.forward)(u)).sum(0), fit

    copies = group.count // len(deviations)
    distinct = group.single(0) if copies > 1 else group
    x, rows, fit = distinct.map(one, deviations, distinct.noise_variance)
    return Variances(jnp.repeat(x, copies, 0), copies * group.pool(rows), copies * fit.sum())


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


def random_probes(group: Group, numbers: Sequence[int]) -> WhiteNoise:
    """Random signs, as (vector, probe, ...). They depend on the vector and the number alone."""
    data, rows = WhiteNoise.shapes(group)
    signs = partial(random_signs, group.index, numbers)
    return _back_projected(group, signs(0, data), signs(1, rows))


def random_signs(
    vectors: Any, numbers: Sequence[int], stream: int, shape: tuple[int, ...]
) -> np.ndarray:
    """(vector, number, *shape). The `stream` is 0 for those on the data, and 1 on the rows."""
    seeds = [(int(vector), n, stream) for vector in np.asarray(vectors) for n in numbers]
    bits = np.stack([np.random.default_rng(seed).integers(0, 2, shape, bool) for seed in seeds])
    return (2 * bits.view(np.int8) - 1).reshape(len(vectors), -1, *shape)


@jax.jit
def _back_projected(group: Group, data: Array, rows: Array) -> WhiteNoise:
    return jax.vmap(WhiteNoise.of, (None, 1, 1), 1)(group, data, rows)


def solve_with_probes(
    gaussian: Gaussian, right: Array, x: Array, draws: Array, accuracy: Accuracy
) -> tuple[Array, Array, Array]:
    """The mean for `right`, the draws for the group's probes, and the mean's residual.

    `x` and `draws` are the warm starts. A field of `accuracy` may hold a value for the mean and one
    for each probe. All solves go through one loop, so that the solver is compiled once.
    """
    probes = jax.tree.map(lambda values: values.swapaxes(0, 1), gaussian.group.probes)
    rights = jnp.concatenate([right[None], jax.lax.map(gaussian.perturbation, probes)])
    starts = jnp.concatenate([x[None], draws.swapaxes(0, 1)])
    accuracies = jax.tree.map(lambda limit: jnp.broadcast_to(limit, len(starts)), accuracy)
    solved, residuals = jax.lax.map(lambda one: gaussian.solve(*one), (rights, starts, accuracies))
    return solved[0], solved[1:].swapaxes(0, 1), residuals[0]


def from_probes(gaussian: Gaussian, draws: Array) -> Variances:
    """Unbiased estimates, from the `draws` that `solve_with_probes` gave.

    `explained` is how far the data move a draw from the prior's own. It is precise where the data
    say little, while `rows` is precise where they leave little variance.
    """

    def explained(equations: NormalEquations, draws: Array, signs: Array) -> Array:
        coefficients = jax.vmap(equations.transform.forward)(draws)
        return squared(coefficients - jax.vmap(as_number)(signs) * equations.weights**-0.5).mean(0)

    group = gaussian.group
    variances = from_deviations(group, draws / draws.shape[1] ** 0.5)
    by_vector = gaussian.map(explained, draws, group.probes.rows)
    return variances._replace(explained=group.pool(by_vector))


def below_prior(
    variance: np.ndarray, explained: np.ndarray | None, prior: np.ndarray
) -> np.ndarray:
    """An estimate of a posterior `variance`, held below the `prior` one as the truth is.

    Fixed probes err the same way in every round. On a row that the data hardly see, that would
    compound until θ is spurious. The ratio of the two estimates errs less than either.
    """
    if explained is None:
        return np.minimum(variance, prior)
    return prior * (variance / np.maximum(variance + explained, np.finfo(variance.dtype).tiny))
