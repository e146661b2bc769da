"""Gibbs sampling under `ImagePrior`, for any forward operator and for scans.

A chain first runs what `solve(..., std=True)` runs: it learns the frame, the variances and the
noise level, and calibrates them on held-out data. Those are estimates, so the chain samples around
them. Each coefficient's variance is inverse gamma, centred on the learned one and as certain as
`POOLED` coefficients would make it, which gives the coefficient Student's t distribution. An
unknown noise variance is centred likewise. A draw is recorded with its deviation from the mean
widened as those behind `std` are.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.linalg import Gaussian, Group, WhiteNoise
from mmvdist.methods import held_out, image_evidence, results
from mmvdist.methods.image_evidence import ImageEvidence
from mmvdist.methods.presenter import presenter_of
from mmvdist.protocol import DriverOnly, Output, ProblemInfo, Reply, Result, Stage
from mmvdist.sampling.moments import Sums
from mmvdist.sampling.plan import DRIVER, RECORD, WORKERS
from mmvdist.sampling.stepwise import Drawn, StepwiseChain, Tally, Variables
from mmvdist.uncertainty.spread import widened

POOLED = 20.0  # about how many coefficients the smoothing of a learned variance takes in


class ImageChain(StepwiseChain, kind="ImagePrior Gibbs"):
    state_version = 3

    class Local(NamedTuple):
        x: Any  # (vector, 2, ...): the mean given the variances, and the draw
        sums: Sums | None
        learned: image_evidence.Local

    class Shared(NamedTuple):
        noise_factor: float
        learned: image_evidence.Shared
        tally: DriverOnly[Tally] = Tally()

    method: ImageEvidence

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        with_std = replace(info, options=replace(info.options, std=True))
        learning = [stage._replace(preliminary=True) for stage in self.method.stages(with_std)]
        return [*learning, *super().stages(info)]

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        return self.method.prepare(info, replace(group, fold=None))

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        return self.Local(np.stack([local.x, local.x], 1), None, local), None

    def init_global(self, info: ProblemInfo, shared: Any, statistics: None) -> Shared:
        return self.Shared(shared.noise_factor, shared)

    def _draw_x(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        spread = self.method._spread(info, group, local.learned, shared.learned)
        # The vectors of a series are one to the posterior, and stay apart in `group`.
        whole, apart = spread.group, np.shape(local.learned.x)
        mean, x = (local.x[:, n].reshape(whole.count, *whole.forward.in_shape) for n in (0, 1))
        gammas, data, rows = self._random_numbers(info, whole, spread.weights.dtype)
        weights, log_variance = _draw_weights(whole, x, spread.weights, gammas)
        if info.round >= self.plan.warmup:
            mean, _ = _draw(whole, weights, shared.noise_factor, 0 * data, 0 * rows, mean)
        x, steps = _draw(whole, weights, shared.noise_factor, data, rows, mean)
        both = np.stack([np.reshape(each, apart) for each in (mean, x)], 1)
        misfit = np.sum(np.asarray(_misfit(group, both[:, 1])), dtype=float)
        logs = np.sum(np.asarray(log_variance), dtype=float) * group.count / whole.count
        return both, Drawn(logs, misfit, steps)

    def _random_numbers(self, info: ProblemInfo, group: Group, dtype: Any) -> list[np.ndarray]:
        """For each vector: gamma variates for its rows, and white noise on its data and rows."""
        shapes = (POOLED + 1) / 2 * group.transform.leverage().astype(np.float32)

        def of_vector(vector: int) -> list[np.ndarray]:
            random = self.plan.random(info.entry, WORKERS, info.round, vector)
            white = [random.standard_normal(each, np.float32) for each in WhiteNoise.shapes(group)]
            return [random.standard_gamma(shapes, group.rows, np.float32), *white]

        by_kind = zip(*map(of_vector, np.asarray(group.index).tolist()), strict=True)
        return [np.stack(numbers).astype(dtype, copy=False) for numbers in by_kind]

    def _draw_rest(self, info: ProblemInfo, shared: Shared, drawn: Drawn) -> tuple[Any, Variables]:
        typical = np.exp(drawn.energy / info.group_vectors)
        variables = {"vartheta": Output((), results.as_variance(info, typical))}
        if info.noise_variance and not info.noise_is_bound:
            return shared, variables
        # The learned level counts as much as the data do.
        squares = info.measurements * shared.learned.noise_factor + drawn.misfit
        random = self.plan.random(info.entry, DRIVER, info.round)
        factor = float(squares / random.chisquare(2 * info.measurements))
        variables["noise_variance"] = Output((), results.noise_variance(info, factor))
        return shared._replace(noise_factor=factor), variables

    def _observe(
        self, info: ProblemInfo, group: Group, x: Any, shared: Any
    ) -> tuple[Variables, Any]:
        factors = self.method._widening(shared.learned)
        signal = group.signal(x[:, 0]) + widened(group, x[:, 1] - x[:, 0], factors)
        vectors = np.asarray(group.index).tolist()
        randoms = [self.plan.random(info.entry, RECORD, info.round, vector) for vector in vectors]
        presenter = presenter_of(group)
        return presenter.draw(info, group, signal, shared.noise_factor, randoms), None

    def local_result(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Result:
        signal = group.signal(local.learned.x)
        return presenter_of(group).check(info, group, signal, shared.learned.noise_factor)

    def global_result(self, info: ProblemInfo, shared: Any, statistics: None) -> Result:
        result = super().global_result(info, shared, None).adding(prior=self.method.prior._kind)
        return result._replace(warnings=held_out.warnings(shared.learned.misses, info.shape))


@jax.jit
def _draw_weights(group: Group, x: Array, learned: Array, gammas: Array) -> tuple[Array, Array]:
    """Each vector's weights given its x, and the mean logarithm of their variances.

    A row of a redundant frame is only its leverage's share of an observation.
    """
    shares = jnp.asarray(group.transform.leverage(), learned.dtype)
    weights = 2 * gammas * learned / (POOLED * shares + learned * group.coefficients(x) ** 2)
    in_use = weights > 0
    logs = jnp.log(shares / jnp.where(in_use, weights, 1))
    return weights, jnp.mean(logs, tuple(range(1, weights.ndim)), where=in_use)


@jax.jit
def _draw(
    group: Group, weights: Array, noise_factor: Any, data: Array, rows: Array, start: Array
) -> tuple[Array, Array]:
    white = WhiteNoise.of(group, data, rows)
    return Gaussian.of(group, weights, noise_factor).draw(white, start)


_misfit = jax.jit(Group.misfit)
