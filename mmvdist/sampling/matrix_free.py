"""Gibbs sampling of large problems: workers draw x by conjugate gradients, the driver θ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, squared
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import WhiteNoise
from mmvdist.messages import ProblemInfo, Reply, Result, Stage, State
from mmvdist.methods.method import Method
from mmvdist.methods.reweighting import mean_square
from mmvdist.precision import precision
from mmvdist.reductions import DriverOnly
from mmvdist.sampling.hierarchy import Draw, Hierarchy, Target, estimated_noise, estimating_stages
from mmvdist.sampling.plan import DRIVER, START, WORKERS
from mmvdist.sampling.stepwise import Drawn, Local, StepwiseChain, Tally, Variables

STRIDES = (0.8, 0.4, 0.0)  # for `Hierarchy.draw_levels`; after the warm-up, only the last is used


class GibbsRounds(StepwiseChain, Method, kind="matrix-free Gibbs"):
    """A round draws x given θ on the workers, and θ and the levels given x on the driver."""

    class Shared(NamedTuple):
        weights: np.ndarray
        noise_factor: float
        draw: DriverOnly[Draw]
        variance: float  # as in `Hierarchy`
        tally: DriverOnly[Tally] = Tally()
        noise: float | None = None  # as in `Hierarchy.of`

    target: Target

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return [*estimating_stages(info), *super().stages(info)]

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        x, squares = guess(group)
        return Local(x), Drawn(pooled(group, squares))

    def init_global(self, info: ProblemInfo, shared: State, drawn: Drawn) -> Shared:
        variance, noise = mean_square(info, drawn.energy), estimated_noise(info, shared)
        uniform = self.plan.random(info.entry, START).random(drawn.energy.size + 2)
        with precision(float):
            first = _first(self.target.hierarchy(info, variance, noise), drawn.energy, uniform)
        return self._shared(info, *jax.device_get(first), variance, Tally(), noise)

    def _shared(self, info: ProblemInfo, draw: Draw, weights: np.ndarray, *rest: Any) -> Shared:
        return self.Shared(weights.astype(info.dtype), float(np.exp(draw.log_noise)), draw, *rest)

    def _draw_x(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        key = self.plan.key(info.entry, WORKERS, info.round)
        weights, noise_factor = shared.weights, shared.noise_factor
        x, squares, misfits, steps = _draw_x(group, local.x, weights, noise_factor, key)
        return x, Drawn(pooled(group, squares), np.sum(np.asarray(misfits), dtype=float), steps)

    def _draw_rest(
        self, info: ProblemInfo, shared: Shared, drawn: Drawn
    ) -> tuple[State, Variables]:
        hierarchy = self.target.hierarchy(info, shared.variance, shared.noise)
        rows = drawn.energy.shape
        random = self.plan.random(info.entry, DRIVER, info.round)
        # In the warm-up the levels may be thousands of standard deviations from where they belong.
        first_stride = 0 if info.round < self.plan.warmup else len(STRIDES) - 1
        for_levels = random.random((len(STRIDES), 3, 3))
        if (shape := hierarchy.law._inverse_gamma_shape()) is None:
            for_rows = random.random((3, *rows))
        else:
            for_rows = random.standard_gamma(shape + info.components / 2, rows)
        last, sums = jax.tree.map(np.asarray, shared.draw), Drawn(drawn.energy, drawn.misfit)
        with precision(float):
            moved = _draw_rest(hierarchy, last, sums, for_rows, for_levels, first_stride)
        draw, weights, named = jax.device_get(moved)
        shared = self._shared(info, draw, weights, shared.variance, shared.tally, shared.noise)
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
    draw = hierarchy.first(energy, uniform)
    return draw, 1 / hierarchy.variances(draw)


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
    if hierarchy.law._inverse_gamma_shape() is None:
        draw = hierarchy.draw_local(draw, drawn.energy, for_rows)
    else:
        scale = hierarchy.unit * jnp.exp(draw.log_scale)
        draw = draw._replace(log_t=jnp.log((1 + drawn.energy / (2 * scale)) / for_rows))

    def levels(number: Array, draw: Draw) -> Draw:
        uniform, stride = for_levels[number], jnp.array(STRIDES)[number]
        return hierarchy.draw_levels(draw, drawn.energy, drawn.misfit, uniform, stride)

    draw = jax.lax.fori_loop(first, len(STRIDES), levels, draw)
    return draw, 1 / hierarchy.variances(draw), hierarchy.named(draw)
