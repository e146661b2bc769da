"""Expectation-maximisation under `ImagePrior`, for one image or a series, on any backend.

A round builds the frame and its weights from the last mean and the last draw. It then takes a few
steps of CG for the next mean and the next draw, from which the noise level is learned.
"""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar, add, along_axis, dot, namespace
from mmvdist.backends import threads
from mmvdist.backends.blas import one_thread
from mmvdist.checks.sparsity import noise_doubts
from mmvdist.errors import InputError
from mmvdist.linalg.cg import Accuracy, conjugate_gradients
from mmvdist.linalg.moments import Moments
from mmvdist.messages import Output, ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.base import Rounds
from mmvdist.methods.image.equations import Equations, Solution, Window
from mmvdist.methods.image.learned import Learned, Start
from mmvdist.methods.image.leave_out import fold_stages
from mmvdist.methods.image.sharing import LocalCovariance, SharedVariances, Sums
from mmvdist.noise.level import EXACT
from mmvdist.outputs import signal_result
from mmvdist.parameters import as_shape
from mmvdist.precision import precision
from mmvdist.priors.image.framelet import BANDS, SHARES
from mmvdist.priors.image.prior import ImagePrior
from mmvdist.priors.image.pyramid import scales
from mmvdist.priors.image.rule import SMOOTHING, Rule, trained
from mmvdist.problem.base import BaseProblem
from mmvdist.problem.images import Images, Pace
from mmvdist.reductions import ABSENT, Max, Same, Sum
from mmvdist.uncertainty.spread import Spread

# A run that takes longer may swing between two states. So later rounds have no momentum, and go
# only half way.
BOLD_ROUNDS = 25
# An image's change is measured against at least so many times its noise, and its error.
NOISE_SIZES, DRAW_SIZES = 8.0, 25.0
NOISE_CHANGE = 0.01  # what a relative change of the noise variance counts, beside one of the image
FLOOR = 1e-6  # the least variance of the prior, over that of the noise
# At first each vector's artefacts hide what a series has in common. So its covariance gets at least
# this share, which fades by the same factor in each round.
FIRST_SHARE = 0.8
DRAW_STEPS = 300  # of CG, at most, for a draw behind the error bars


class Statistics(NamedTuple):
    moments: Moments
    sums: tuple[Sums, ...]  # for the frame of each scale
    needs_x: Max[bool]  # as in `Images`
    start: Start = ABSENT


class Theta(NamedTuple):
    values: Sum[NDArray]  # (band, *image), summed over the vectors
    dims: Same[tuple[str, ...]]


class ImageEvidence(Rounds, kind="ImageEvidence"):
    """What `solve` runs for `prior`, at the `pace` that suits the problem."""

    Local, Shared, state_version = Solution, Learned, 5
    _ignores_offsets = _keeps_arrays = True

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
        fit = info.stage(self, self.pace.tolerance, 100)
        refit = fit._replace(tolerance=self.pace.tolerance)
        return [fit, *(fold_stages(info, refit) if info.options.std else ())]

    def sharing(self, info: ProblemInfo) -> SharedVariances | LocalCovariance:
        if self.prior._couples(info.vectors):
            return LocalCovariance(info.shape)
        return SharedVariances(scales(info.shape, self.pace.scales), info.vectors)

    def rule(self, info: ProblemInfo, shared: Learned, is_first: bool = False) -> Rule:
        """Until there is a draw, the noise stands in for the posterior variance."""
        floor = (info.noise_variance or 1.0) * shared.error_factor * (1.0 if is_first else FLOOR)
        return Rule(
            networks=trained()[: self.pace.scales],
            noise=shared.error_factor / shared.precision,
            floor=floor,
            gain=self.pace.gain,
            is_cautious=self.pace.is_cautious,
            is_level_hidden=bool(shared.is_level_hidden),
        )

    def prepare(self, info: ProblemInfo, group: Images) -> Window:
        return Window(group)

    @one_thread()
    def init_local(self, info: ProblemInfo, window: Window, local: State, shared: State) -> Reply:
        x, noise_bound = window.images.start(window.likelihood)
        x = window.backend.asarray(x)
        gram, zeros = window.likelihood.gram(x), namespace(x).zeros_like(x)
        first = Solution(x, x, zeros, (gram, gram, zeros))
        sums = self.sharing(info).sums(window, first, ())
        start = Start(
            misfit=window.likelihood.misfit(x, gram),
            noise_bound=noise_bound or 0.0,
            model_error=len(x) * window.images.model_error,
            precision=len(x) * float(window.likelihood.diagonal.mean()),
            is_level_hidden=window.images.is_level_hidden,
        )
        return first, Statistics(Moments(), sums, window.images.needs_x, start)

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> Learned:
        return self.with_first_frame(info, Learned.at(info, statistics.start), statistics)

    def with_first_frame(self, info: ProblemInfo, shared: Learned, statistics: State) -> Learned:
        rule = self.rule(info, shared, is_first=True)
        return self.sharing(info).learned(shared, statistics.sums, rule)

    @one_thread()
    def local_step(self, info: ProblemInfo, window: Window, local: State, shared: State) -> Reply:
        local = local.on(window.backend)
        sharing, pace, likelihood = self.sharing(info), self.pace, window.likelihood
        rule = self.rule(info, shared, is_first=info.round == 0)
        frame = sharing.frame(window, local, shared, rule, FIRST_SHARE ** (info.round + 1))
        equations = Equations(likelihood, frame, shared.error_factor)

        def solve(is_mean: bool) -> tuple[Array, Array, Array]:
            """The solution, its residual, and FᴴF of it."""
            with precision(info.dtype):  # this may be another thread
                if is_mean:
                    momentum = pace.momentum if 1 < info.round < BOLD_ROUNDS else 0
                    right, start = equations.for_mean, equations.at(*local.ahead(momentum))
                else:
                    right = equations.for_deviation(window.signs(frame))
                    start = equations.at(local.draw, local.grams[2])
                accuracy = Accuracy(1e-6, pace.steps[0 if is_mean else 1], pace.reduction)
                found, residual = conjugate_gradients(equations.system, right, start, accuracy)
                if info.round >= BOLD_ROUNDS:
                    found = (found + start.x) / 2
                return found, residual, likelihood.gram(found)

        # The vectors of a series keep the threads busy by themselves.
        side_by_side = map if len(local.x) > 1 or window.images.uses_threads else threads.each
        (x, residual, of_x), (draw, _, of_draw) = side_by_side(solve, (True, False))
        local = Solution(x, local.x, draw, (of_x, local.grams[0], of_draw))
        sums = sharing.sums(window, local, shared.normals)
        moments = Moments(  # only for these numbers does the host wait for an accelerator
            misfit=likelihood.misfit(x, of_x),
            change=_change(x, local.last_x, draw, rule.noise),
            residual=residual,
            fit=dot(draw, of_draw),
        )
        return local, Statistics(moments, sums, window.images.needs_x)

    def step_under_other_data(
        self, info: ProblemInfo, window: Window, local: Solution, shared: Learned
    ) -> Reply:
        """A local step after the operator or the data's weights have changed, with no momentum."""
        grams = tuple(window.likelihood.gram(window.backend.asarray(x)) for x in local[:3])
        steady = replace(self, pace=self.pace._replace(momentum=0.0))
        return steady.local_step(info, window, local._replace(grams=grams), shared)

    @one_thread()
    def global_step(
        self, info: ProblemInfo, shared: State, statistics: State
    ) -> tuple[State, Round]:
        moments, last = statistics.moments, shared.error_factor
        shared = shared.after(info, moments, is_damped=info.round >= BOLD_ROUNDS)
        change = max(moments.change, NOISE_CHANGE * abs(math.log(shared.error_factor / last)))
        record = Round(change, residual=moments.residual, final=not statistics.needs_x)
        return self.sharing(info).learned(shared, statistics.sums, self.rule(info, shared)), record

    def posterior(
        self, info: ProblemInfo, window: Window, local: Solution, shared: Learned
    ) -> Equations:
        """The Gaussian behind the error bars."""
        frame = self.sharing(info).frame(window, local, shared, self.rule(info, shared))
        return Equations(window.likelihood, frame, shared.error_factor)

    def deviation(
        self, window: Window, posterior: Equations, x: Array, number: int
    ) -> tuple[Array, Scalar]:
        """A draw of the error of the mean `x`, and the residual of its solve over the tolerance."""
        white = window.white_noise(posterior.frame, window.on_data(number), window.on_rows(number))
        right, more = posterior.for_deviation(white), window.systematic_errors(posterior, x, number)
        return self.solved_draw(posterior, right if more is None else right + more)

    def solved_draw(self, posterior: Equations, right: Array) -> tuple[Array, Scalar]:
        accuracy = Accuracy(self.pace.draw_tolerance, DRAW_STEPS)
        deviation, residual = conjugate_gradients(posterior.system, right, None, accuracy)
        return deviation, residual / accuracy.tolerance

    def widening(self, images: Images, shared: Learned, strength: float = 1.0) -> NDArray | None:
        """The factor on the draws in each ring. `strength` is as for `Misses.widening`."""
        return shared.misses and shared.misses.widening(images.narrowest, strength, images.caution)

    @one_thread()
    def local_result(
        self, info: ProblemInfo, window: Window, local: Solution, shared: Learned
    ) -> Result:
        images, factors = window.images, self.widening(window.images, shared)
        posterior = self.posterior(info, window, local, shared) if info.options.std else ABSENT

        def draw(number: int) -> tuple[NDArray, Scalar]:
            deviation, excess = self.deviation(window, posterior, local.x, number)
            return images.widened(deviation, factors), excess

        signal, spread = images.signal(local.x), Spread(draw, noise=window.on_data)
        result = signal_result(info, images, signal, shared.noise_factor, spread)
        theta = info.as_variance(self._theta(info, window, local, shared))
        dims, values, _ = images.outputs.on_grid(info, ("theta_band",), theta)
        return result._replace(statistics=Theta(np.asarray(values), dims))

    def _theta(
        self, info: ProblemInfo, window: Window, local: Solution, shared: Learned
    ) -> NDArray:
        """The finest scale's variances (band, *image), summed over the window's images."""
        rule, backend = self.rule(info, shared), window.backend
        weights = np.asarray(self.sharing(info).own_frame(window, local, shared, rule).own_weights)
        stack = local.x.shape[2]
        shown = stack - window.images.others
        by_image = (BANDS - 1, -1, min(stack, weights.shape[2]), *info.shape)  # or one for all
        details = add((1 / own[1:]).reshape(by_image)[:, :, :shown].sum((1, 2)) for own in weights)
        details *= along_axis(SHARES[1:], 0, details.ndim)
        # The prior gives the local mean no variance, so its square stands in the place of one.
        x = backend.asarray(local.x[:, :, :shown]).reshape(-1, math.prod(info.shape))
        means = np.asarray(backend.blur(x, info.shape[-1], (1,)))
        return np.concatenate([(means**2 + rule.floor).sum(0).reshape(1, *info.shape), details])

    def global_result(self, info: ProblemInfo, shared: Learned, theta: Theta) -> Result:
        is_series, values = self.prior._couples(info.vectors), theta.values / info.vectors
        # With fewer measurements than unknowns, the gaps cause most of the error, not the noise.
        is_noisy = info.measurements >= info.unknowns and shared.noise_factor > EXACT
        is_judged = is_noisy and not info.noise.is_stated and not is_series
        return Result(
            warnings=shared.misses.warnings(info.shape) if shared.misses else (),
            doubts=(*shared.doubts(), *(noise_doubts(shared.used) if is_judged else ())),
        ).adding(
            method="Evidence",
            prior=self.prior._kind,
            smoothing=SMOOTHING,
            gain=self.pace.gain,
            noise_variance=info.noise_level(shared.noise_factor),
            group_covariance="learn" if is_series else None,
            theta=Output(theta.dims, values),
            theta_image=Output(theta.dims[1:], values[1:].sum(0)),
        )


def _change(x: Array, last: Array, draw: Array, noise: Scalar) -> float:
    """The move from `last` to x, over their size. What is far within its error need not settle."""
    errors = NOISE_SIZES**2 * noise * x.size, DRAW_SIZES**2 * dot(draw, draw)
    return math.sqrt(dot(x - last, x - last) / max(dot(x, x), dot(last, last), *errors))
