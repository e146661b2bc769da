"""Fisher scoring on the evidence for an operator's parameters φ, given θ and the noise.

With the posterior mean m, its residual r, and a draw u of x − m, the log evidence has the gradient

    (r · ∂F m − E[F u · ∂F u]) / σ².

Its curvature is taken as (∂F m) · C⁻¹ (∂F m), where C is the data's covariance. That leaves out
what x could take up of a change, so a step is far longer than one of expectation-maximisation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, along_axis, ratio
from mmvdist.linalg.group import Group
from mmvdist.messages import ParameterPrior, ProblemInfo
from mmvdist.operators.parametric import nodes, with_parameters
from mmvdist.problem.operator_images import OperatorImages
from mmvdist.reductions import Sum

LONGEST_STEP = 0.25  # in prior standard deviations


class Scores(NamedTuple):
    gradient: Sum[NDArray]  # (row, parameter), as the table of parameters is
    curvature: Sum[NDArray]  # (row, parameter, parameter)


class Estimate(NamedTuple):
    values: NDArray
    covariance: NDArray  # (row, parameter, parameter)
    last_step: NDArray  # in prior standard deviations
    damping: NDArray  # (row, 1). It halves when a step turns back
    moved: float = 0.0  # the most that a value did in the last step, over its posterior std

    @classmethod
    def at(cls, info: ProblemInfo) -> "Estimate":
        guess, std, _ = _prior(info)
        covariance = std[..., None] ** 2 * np.eye(std.shape[1])
        return cls(np.nan_to_num(guess), covariance, 0 * std, np.ones((len(std), 1)))

    @property
    def std(self) -> NDArray:
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    def offsets(self, info: ProblemInfo) -> NDArray:
        """From the guess, in prior standard deviations."""
        return ratio(np.nan_to_num(self.values - _prior(info).guess), _prior(info).std)

    def after(self, info: ProblemInfo, scores: Scores) -> "Estimate":
        """The step is found in units of the prior's standard deviations."""
        prior = _prior(info)
        unit, units = prior.std, prior.std[:, None] * prior.std[..., None]
        curvature = units * (scores.curvature + scores.curvature.mT) / 2
        sizes, directions = np.linalg.eigh(curvature)
        covariance = directions / (1 + sizes.clip(0))[:, None] @ directions.mT
        step = (covariance @ (unit * scores.gradient - self.offsets(info))[..., None])[..., 0]
        step /= np.maximum(abs(step).max(1, keepdims=True) / LONGEST_STEP, 1)
        turns_back = np.sum(step * self.last_step, 1, keepdims=True) < 0
        damping = np.minimum(self.damping * np.where(turns_back, 0.5, 1.25), 1)
        values = self.values + damping * unit * step
        after = Estimate(values, units * covariance, step, damping)
        return after._replace(moved=float(ratio(abs(values - self.values), after.std).max()))


def _prior(info: ProblemInfo) -> ParameterPrior:
    assert info.parameter_prior is not None
    return info.parameter_prior


def _groups(vectors: Group | OperatorImages) -> Sequence[Group]:
    return [vectors] if isinstance(vectors, Group) else vectors.groups


def row_sets(vectors: Group | OperatorImages) -> list[NDArray]:
    """The rows of the table that these vectors read, in sets that can be changed at once.

    A set has one row, or one for each vector if those are solved independently.
    """
    owners = [np.ravel(node.owner) for group in _groups(vectors) for node in nodes(group.forward)]
    if not owners or (isinstance(vectors, Group) and not vectors.stacked):
        return owners
    return list(np.unique(np.concatenate(owners))[:, None])


def changes(vectors: Group | OperatorImages, table: NDArray) -> list[NDArray]:
    """A table for each set of rows and each parameter, with ones at these and zeros elsewhere."""
    rows, parameters = np.indices(table.shape)
    return [
        (np.isin(rows, own) & (parameters == number)).astype(table.dtype)
        for own in row_sets(vectors)
        for number in range(table.shape[1])
    ]


def scores(
    vectors: Group | OperatorImages,
    table: NDArray,
    noise_factor: float,
    fit: tuple[Sequence[Array], Sequence[Array]],
    solve: Callable[[int, Sequence[Array]], Sequence[Array]],
) -> Scores:
    """From the `fit`, which is the mean and a draw of x − mean in each group of the `vectors`.

    `solve` gives the mean under other data, which are the effect of the change with that number.
    """
    groups = _groups(vectors)
    means, draws = fit
    gradient, curvature = np.zeros(table.shape), np.zeros((*table.shape, table.shape[1]))
    for group, mean, draw in zip(groups, means, draws, strict=True):
        gradient += _pulled(group, table, mean, group.y - group.measure(mean))
        gradient -= _pulled(group, table, draw, group.measure(draw))
    for number, change in enumerate(changes(vectors, table)):
        effects = [_pushed(g, table, mean, change) for g, mean in zip(groups, means, strict=True)]
        each = zip(groups, means, effects, solve(number, effects), strict=True)
        for group, mean, effect, taken in each:
            pulled = np.asarray(_pulled(group, table, mean, effect - group.measure(taken)))
            curvature += pulled[..., None] * change[:, None]
    return Scores(gradient / noise_factor, curvature / noise_factor)


def _measured(group: Group, x: Array) -> Callable[[Array], Array]:
    return lambda table: replace(group, forward=with_parameters(group.forward, table)).measure(x)


@jax.jit
def _pushed(group: Group, table: Array, x: Array, change: Array) -> Array:
    """∂F x, along a `change` of the table."""
    return jax.jvp(_measured(group, x), (table,), (change,))[1]


@jax.jit
def _pulled(group: Group, table: Array, x: Array, data: Array) -> Array:
    """data · ∂F x over the stated noise variances, for each entry of the table."""
    weighted = data / along_axis(group.noise_variance, 0, data.ndim)
    return jax.grad(lambda at: jnp.vdot(weighted, _measured(group, x)(at)).real)(table)
