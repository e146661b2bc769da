"""Expectation-maximisation under `ImagePrior`, for one image or a series, on any backend.

A round builds the frame and its weights from the last mean and the last draw. It then takes a few
steps of CG for the next mean and the next draw, from which the noise and the operator learn.
"""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar, add, along_axis, change, dot, namespace
from mmvdist.backends import threads
from mmvdist.backends.blas import one_thread
from mmvdist.checks.sparsity import noise_doubts
from mmvdist.errors import InputError
from mmvdist.linalg.cg import Accuracy, conjugate_gradients
from mmvdist.linalg.moments import Moments
from mmvdist.messages import Output, ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.base import Rounds
from mmvdist.methods.image.equations import Equations, Learned, Solution, Window
from mmvdist.methods.image.leave_out import fold_stages
from mmvdist.methods.image.sharing import LocalCovariance, SharedVariances, Sums
from mmvdist.noise.level import EXACT
from mmvdist.outputs import signal_result
from mmvdist.parameters import as_shape
from mmvdist.precision import precision
from mmvdist.priors.image import framelet
from mmvdist.priors.image.framelet import BANDS, SHARES
from mmvdist.priors.image.prior import ImagePrior
from mmvdist.problem.base import BaseProblem
from mmvdist.problem.images import Images, Pace
from mmvdist.reductions import ABSENT, Max, Same, Sum
from mmvdist.uncertainty.spread import Spread

GAIN = (
    1.5  # multiplies the precisions in the rounds, which favours sparser images, as in `Evidence`
)
EASING = 0.87  # multiplies the gain from a pace's `easing_round` on
MOMENTUM_ROUNDS = 25  # later, momentum can keep an oscillation going
# The least variance, over a stated noise variance. With none stated, it is `QUIETEST`.
FLOOR, QUIETEST = 1e-6, 1e-9
# At first each vector's artefacts hide what a series has in common. So its covariance gets at least
# this weight, which fades by the same factor in each round.
FIRST_TRUST = 0.8
DRAW_ACCURACY = Accuracy(1e-2, 300)  # of the draws behind the error bars


class Statistics(NamedTuple):
    moments: Moments  # at the start, its misfit is any upper estimate of the noise
    sums: Sums | None  # for the frame
    needs_x: Max[bool]  # as in `Images`


class Theta(NamedTuple):
    values: Sum[NDArray]  # (band, *image), summed over the vectors
    dims: Same[tuple[str, ...]]


class ImageEvidence(Rounds, kind="ImageEvidence"):
    """What `solve` runs for `prior`, at the `pace` that suits the problem."""

    Local, Shared, state_version = Solution, Learned, 3
    _ignores_offsets = True

    prior: ImagePrior
    pace: Pace = field(compare=False)

    @classmethod
    def posed(cls, prior: ImagePrior, problem: BaseProblem) -> tuple[BaseProblem, "ImageEvidence"]:
        """The problem as one of images, and its method."""
        shape, is_series = as_shape(prior.shape or problem.shape), prior._couples(problem.vectors)
        if len(shape) not in (2, 3):
            raise InputError(
                f"ImagePrior needs images or volumes, and the signals have shape {shape}: if they "
                "are flattened images, give their shape, as in ImagePrior(shape=(128, 128))"
            )
        return problem.as_images(shape, is_series), cls(prior, problem.paces[is_series])

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        # In working units the data have a mean square of 1.
        by_noise = self.pace.share_of_noise * math.sqrt(info.noise_variance or 0)
        tolerance = min(max(self.pace.tolerance, by_noise), 3 * self.pace.tolerance)
        fit = info.stage(self, tolerance, 100)._replace(least_rounds=self.pace.least_rounds)
        folds = fold_stages(info, fit._replace(tolerance=tolerance)) if info.options.std else []
        return [fit, *folds]

    def sharing(self, info: ProblemInfo) -> SharedVariances | LocalCovariance:
        floor = FLOOR * info.noise_variance if info.noise_variance else QUIETEST
        if self.prior._couples(info.vectors):
            return LocalCovariance(info.shape, floor)
        return SharedVariances(info.shape, info.vectors, floor)

    def prepare(self, info: ProblemInfo, group: Images) -> Window:
        return Window(group)

    @one_thread()
    def init_local(self, info: ProblemInfo, window: Window, local: State, shared: State) -> Reply:
        x, noise_bound = window.images.start(window.likelihood)
        x = window.backend.asarray(x)
        gram, zeros = window.likelihood.gram(x), namespace(x).zeros_like(x)
        first = Solution(x, x, zeros, (gram, gram, zeros), window.images.parameters)
        sums = self.sharing(info).sums(window, first, None)
        return first, Statistics(Moments(misfit=noise_bound or ABSENT), sums, window.images.needs_x)

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> Learned:
        bound = float(statistics.moments.misfit or 0) / info.group_vectors
        factor = 1.0 if info.noise.is_stated else max(bound, QUIETEST)
        # Until there is a draw, the noise stands in for the posterior variance.
        first_variance = info.noise_variance or factor
        return self.sharing(info).learned(Learned(factor), statistics.sums, first_variance)

    @one_thread()
    def local_step(self, info: ProblemInfo, window: Window, local: State, shared: State) -> Reply:
        window, local = window.resumed(local)
        sharing, pace, likelihood = self.sharing(info), self.pace, window.likelihood
        first_variance = 0.0 if info.round else (info.noise_variance or shared.noise_factor)
        frame = sharing.frame(
            window, local, shared, first_variance, FIRST_TRUST ** (info.round + 1)
        )
        gain = GAIN * (EASING if info.round >= pace.easing_round else 1)
        equations = Equations(likelihood, frame, shared.noise_factor, gain)

        def solve(is_mean: bool) -> tuple[Array, Array, Array]:
            """The solution, its residual, and FᴴF of it."""
            with precision(info.dtype):  # this may be another thread
                if is_mean:
                    momentum = pace.momentum if 1 < info.round < MOMENTUM_ROUNDS else 0
                    right, start = equations.for_mean, equations.at(*local.ahead(momentum))
                else:
                    right = equations.for_deviation(window.signs(frame, 0))
                    start = equations.at(local.draw, local.grams[2])
                accuracy = Accuracy(1e-6, pace.steps[0 if is_mean else 1], pace.reduction)
                found, residual = conjugate_gradients(equations.system, right, start, accuracy)
                return found, residual, likelihood.gram(found)

        # The vectors of a series keep the threads busy by themselves.
        side_by_side = threads.each if len(local.x) == 1 else map
        (x, residual, of_x), (draw, _, of_draw) = side_by_side(solve, (True, False))
        moments = Moments(
            misfit=likelihood.misfit(x, of_x),
            change=change(x[None], local.x[None]),
            residual=residual,
            fit=dot(draw, of_draw),
        )
        local = Solution(x, local.x, draw, (of_x, local.grams[0], of_draw), window.images.learn(x))
        sums = sharing.sums(window, local, shared.normal)
        return local, Statistics(moments, sums, window.images.needs_x)

    @one_thread()
    def global_step(
        self, info: ProblemInfo, shared: State, statistics: State
    ) -> tuple[State, Round]:
        moments, last = statistics.moments, shared.noise_factor
        used, noise_rounds = moments.used(last), self.pace.noise_rounds
        unused = max(info.measurements - used, 1.0)  # the probe's estimate may even be negative
        factor = info.noise.learn(last, moments.misfit, unused)
        is_plunging = info.round >= noise_rounds.stop and factor <= last / 2  # as for exact data
        if info.round not in noise_rounds and not is_plunging:
            factor = last
        shared = Learned(max(factor, QUIETEST), used / info.measurements)
        record = Round(moments.change, residual=moments.residual, final=not statistics.needs_x)
        return self.sharing(info).learned(shared, statistics.sums, 0.0), record

    def posterior(
        self, info: ProblemInfo, window: Window, local: Solution, shared: Learned
    ) -> Equations:
        """The Gaussian behind the error bars. It has the variances as learned, with no gain."""
        frame = self.sharing(info).frame(window, local, shared)
        return Equations(window.likelihood, frame, shared.noise_factor)

    def deviation(self, window: Window, posterior: Equations, number: int) -> tuple[Array, Scalar]:
        """A draw of x − mean from other signs than the probe's, and its relative residual."""
        right = posterior.for_deviation(window.signs(posterior.frame, 1 + number))
        return conjugate_gradients(posterior.system, right, None, DRAW_ACCURACY)

    def widening(self, shared: Learned) -> NDArray | None:
        """The factor on the draws in each ring. They are never narrower than with the gain."""
        return None if shared.misses is None else shared.misses.widening(least=GAIN**-0.5)

    @one_thread()
    def local_result(
        self, info: ProblemInfo, window: Window, local: Solution, shared: Learned
    ) -> Result:
        window = window.at(local)
        images, factors = window.images, self.widening(shared)
        posterior = self.posterior(info, window, local, shared) if info.options.std else ABSENT

        def draw(number: int) -> tuple[NDArray, Scalar]:
            deviation, residual = self.deviation(window, posterior, number)
            return images.widened(deviation, factors), residual / DRAW_ACCURACY.tolerance

        signal = images.signal(local.x)
        result = signal_result(info, images, signal, shared.noise_factor, Spread(draw))
        weights = np.asarray(self.sharing(info).own_frame(window, local, shared).own_weights)
        variances = add((1 / own).reshape(BANDS, -1, *info.shape).sum(1) for own in weights)
        theta = info.as_variance(variances * along_axis(SHARES / GAIN, 0, 1 + len(info.shape)))
        dims, values, _ = images.outputs.on_grid(info, ("theta_band",), theta)
        return result._replace(statistics=Theta(np.asarray(values), dims))

    def global_result(self, info: ProblemInfo, shared: Learned, theta: Theta) -> Result:
        is_series, values = self.prior._couples(info.vectors), theta.values / info.vectors
        # With fewer measurements than unknowns, the gaps cause most of the error, not the noise.
        is_noisy = info.measurements >= info.unknowns and shared.noise_factor > EXACT
        is_judged = is_noisy and not info.noise.is_stated and not is_series
        return Result(
            warnings=shared.misses.warnings(info.shape) if shared.misses else (),
            doubts=noise_doubts(shared.used) if is_judged else (),
        ).adding(
            method="Evidence",
            prior=self.prior._kind,
            smoothing=framelet.SMOOTHING,
            gain=GAIN,
            noise_variance=info.noise_level(shared.noise_factor),
            group_covariance="learn" if is_series else None,
            theta=Output(theta.dims, values),
            theta_image=Output(theta.dims[1:], values[1:].sum(0)),
        )
