"""Gibbs sampling across workers: workers draw x by conjugate gradients, the driver θ."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, along_axis, squared
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import WhiteNoise
from mmvdist.messages import VECTOR, Output, ProblemInfo, Reply, Result, State
from mmvdist.methods.method import Method
from mmvdist.methods.reweighting import mean_square
from mmvdist.outputs import noise_variances
from mmvdist.precision import precision
from mmvdist.reductions import ABSENT, DriverOnly
from mmvdist.sampling.chains.stepwise import Drawn, Local, StepwiseChain, Tally, Variables
from mmvdist.sampling.moves import given_x
from mmvdist.sampling.plan import DRIVER, START, WORKERS
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import Hierarchy, row_weights
from mmvdist.sampling.posterior.noise import White, parts_of
from mmvdist.sampling.posterior.target import Target

# For `given_x.move_levels`. After the warm-up, only the last is used.
STRIDES = (given_x.LONGEST_STRIDE, given_x.LONGEST_STRIDE / 2, 0.0)


class GibbsRounds(StepwiseChain, Method, kind="matrix-free Gibbs"):
    """A round draws x given θ on the workers, and θ and the levels given x on the driver."""

    class Shared(NamedTuple):
        weights: np.ndarray
        noise_factor: float
        draw: DriverOnly[Draw]
        variance: float  # as in `Hierarchy`
        tally: DriverOnly[Tally] = Tally()

    target: Target

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        x, squares = guess(group)
        return Local(x), Drawn(pooled(group, squares))

    def init_global(self, info: ProblemInfo, shared: State, drawn: Drawn) -> Shared:
        variance = mean_square(info, drawn.energy)
        hierarchy = self.target.hierarchy(info, variance)
        uniform = self.plan.random(info.entry, START).random(math.prod(hierarchy.shape) + 2)
        with precision(float):
            first = _first(hierarchy, drawn.energy, uniform)
        return self._shared(info, *jax.device_get(first), variance, Tally())

    def _shared(self, info: ProblemInfo, draw: Draw, weights: np.ndarray, *rest: Any) -> Shared:
        return self.Shared(weights.astype(info.dtype), float(np.exp(draw.log_noise)), draw, *rest)

    def _draw_x(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        key = self.plan.key(info.entry, WORKERS, info.round)
        weights, noise_factor = shared.weights, shared.noise_factor
        x, squares, misfits, steps = _draw_x(group, local.x, weights, noise_factor, key)
        return x, Drawn(pooled(group, squares), np.sum(np.asarray(misfits), dtype=float), steps)

    def _of_data(
        self, info: ProblemInfo, group: Group, variables: Variables, shared: Shared, x: Array
    ) -> Variables:
        """With the log likelihood of each measurement, which is 0 in a gap."""
        outputs = super()._of_data(info, group, variables, shared, x)
        if "posterior_predictive/y" not in outputs or len(info.data_shapes) > 1:
            return outputs
        variances = along_axis(noise_variances(info, group, shared.noise_factor), 0, group.y.ndim)
        noise = np.asarray(group.y - group.measure(x)) * info.y_scale / np.sqrt(variances)
        terms = White(ABSENT).log_density({}, noise) - parts_of(noise) / 2 * np.log(variances)
        values = (group.measured() * terms).reshape(group.count, -1)
        pointwise = {"y": Output((VECTOR, "observation"), values)}
        return outputs | self._kept(info, "log_likelihood", pointwise)

    def _draw_rest(
        self, info: ProblemInfo, shared: Shared, drawn: Drawn
    ) -> tuple[State, Variables]:
        hierarchy = self.target.hierarchy(info, shared.variance)
        rows = hierarchy.shape
        random = self.plan.random(info.entry, DRIVER, info.round)
        # In the warm-up the levels may be thousands of standard deviations from where they belong.
        first_stride = 0 if info.round < self.plan.warmup else len(STRIDES) - 1
        for_levels = random.random((len(STRIDES), 3, 3))
        if (shape := hierarchy.inverse_gamma_shape) is None:
            for_rows = random.random((3, *rows))
        else:
            for_rows = random.standard_gamma(shape + hierarchy.counts / 2, rows)
        last, sums = jax.tree.map(np.asarray, shared.draw), Drawn(drawn.energy, drawn.misfit)
        with precision(float):
            moved = _draw_rest(hierarchy, last, sums, for_rows, for_levels, first_stride)
        draw, weights, named = jax.device_get(moved)
        shared = self._shared(info, draw, weights, shared.variance, shared.tally)
        return shared, self.target.variables(info, named)

    def global_result(self, info: ProblemInfo, shared: Shared, statistics: None) -> Result:
        return super().global_result(info, shared, None).adding(**self.target.attributes(info))


def pooled(group: Group, squares: Array) -> np.ndarray:
    """The sum over vectors. In double precision, how they are sharded leaves no trace in it."""
    return np.asarray(squares).reshape(-1, *group.rows).sum(0, dtype=float)


@jax.jit
def guess(group: Group) -> tuple[Array, Array]:
    """The back-projection, and the squares of its coefficients."""
    x = group.backproject()
    return x, squared(group.coefficients(x))


@jax.jit
def _first(hierarchy: Hierarchy, energy: Array, uniform: Array) -> tuple[Draw, Array]:
    draw = hierarchy.first(hierarchy.wide_enough(energy), uniform)
    return draw, row_weights(hierarchy, draw)


@jax.jit
def _draw_x(
    group: Group, x: Array, weights: Array, noise_factor: Scalar, key: Array
) -> tuple[Array, ...]:
    x, steps = Gaussian.of(group, weights, noise_factor).draw(WhiteNoise.normal(group, key), x)
    return x, squared(group.coefficients(x)), group.misfit(x), steps


@jax.jit
def _draw_rest(
    hierarchy: Hierarchy, draw: Draw, drawn: Drawn, for_rows: Array, for_levels: Array, first: int
) -> tuple[Draw, Array, dict[str, Array]]:
    """Move t by the random numbers `for_rows`, and the levels by each stride from the `first`."""
    energy = hierarchy.pooled(drawn.energy)
    if hierarchy.inverse_gamma_shape is None:
        draw = given_x.move_variances(hierarchy, draw, energy, for_rows)
    else:
        scale = hierarchy.unit * jnp.exp(draw.log_scale)
        draw = draw._replace(log_t=jnp.log((1 + energy / (2 * scale)) / for_rows))

    def levels(number: Array, draw: Draw) -> Draw:
        uniform, stride = for_levels[number], jnp.array(STRIDES)[number]
        return given_x.move_levels(hierarchy, draw, energy, drawn.misfit, uniform, stride)

    draw = jax.lax.fori_loop(first, len(STRIDES), levels, draw)
    return draw, row_weights(hierarchy, draw), hierarchy.named(draw)
