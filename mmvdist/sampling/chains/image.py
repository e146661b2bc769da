"""Gibbs sampling under `ImagePrior`, for any forward operator and for scans.

What `solve(..., std=True)` does is done once for all chains: it learns the frame, the variances and
the noise level, and calibrates them on held-out data. Those are estimates, so the chains sample
around them. Each coefficient's variance is inverse gamma with the learned one as its mean, which
gives the coefficient Student's t distribution. An unknown noise variance is centred likewise.

A draw is recorded with its deviation from the mean widened as those behind `std` are. Where the
data show nothing of the detail, its strength is unknown too, and so differs from draw to draw.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Shape, along_axis, namespace
from mmvdist.linalg.cg import solve_for_draw
from mmvdist.messages import LEFT_OUT, Output, ProblemInfo, Reply, Result, Stage, State
from mmvdist.methods.image.equations import Equations, Solution, Window
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.methods.image.learned import Learned
from mmvdist.outputs import Error, Outputs, Variables
from mmvdist.priors.image.framelet import SHARES
from mmvdist.priors.image.pyramid import Pyramid
from mmvdist.problem.base import BaseProblem
from mmvdist.problem.images import Images, White
from mmvdist.reductions import ABSENT, DriverOnly
from mmvdist.sampling.chains.batch import Chains
from mmvdist.sampling.chains.sampler import Sampler
from mmvdist.sampling.chains.stepwise import Drawn, StepwiseChain, Tally
from mmvdist.sampling.moments import Sums
from mmvdist.sampling.plan import (
    CHAIN,
    DRIVER,
    NOISE,
    PRIOR,
    RECORD,
    START,
    SYSTEMATIC,
    WORKERS,
    Plan,
)
from mmvdist.uncertainty.neighbours import first_plane
from mmvdist.uncertainty.spread import KEPT_DRAWS

FREEDOM = 5.0  # of a coefficient's t. With fewer, the intervals of textured pictures are too narrow
APART = 2.0  # a chain starts so many of the posterior's deviations from the mean
HIDDEN_SPREAD = 0.5  # the standard deviation of the logarithm of the strength of hidden detail
GOLDEN = (5**0.5 - 1) / 2  # steps of this size fill a circle evenly, however many there are


def image_chain(images: BaseProblem, method: ImageEvidence, plan: Plan) -> tuple[Chains, Sampler]:
    """The chains of a problem that `method` has posed, and their sampler."""
    images.require_known_model("a posterior under ImagePrior")
    sampler = ImageChain(plan, method, images.labels.entries)
    if not hasattr(images, "data"):  # a scan, whose draws are already of its full data
        return Chains(images, plan.chains), sampler
    from mmvdist.sampling.chains.observations import ProblemChains  # a scan needs no JAX

    return ProblemChains(images, plan), sampler  # type: ignore[arg-type]


@dataclass
class Sampled(Window):
    """A window, with its learned frame and draws of any systematic errors once those are needed."""

    frame: Pyramid | None = None
    systematic: list[NDArray] = field(default_factory=list)


class ImageChain(StepwiseChain, kind="ImagePrior Gibbs"):
    state_version = 7
    _shares_start = True

    class Local(NamedTuple):
        x: NDArray  # (vector, 2, ...): the mean given the variances, and the draw
        sums: Sums | None
        learned: Solution

    class Shared(NamedTuple):
        noise_factor: float
        learned: Learned
        tally: DriverOnly[Tally] = Tally()

    method: ImageEvidence
    problems: int = field(compare=False)  # in the batch, of which the first chain has one each

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        with_std = replace(info, options=replace(info.options, std=True))
        learning = [stage._replace(preliminary=True) for stage in self.method.stages(with_std)]
        return [*learning, *super().stages(info)]

    def prepare(self, info: ProblemInfo, group: Images) -> Sampled:
        return Sampled(group)

    def init_local(self, info: ProblemInfo, group: Sampled, local: State, shared: State) -> Reply:
        learned = local._replace(last_x=ABSENT, grams=ABSENT)  # the frame needs neither
        return self.Local(np.stack([local.x, local.x], 1), None, learned), None

    def init_global(self, info: ProblemInfo, shared: State, statistics: None) -> Shared:
        return self.Shared(shared.noise_factor, shared)

    def _prepare_draws(
        self, info: ProblemInfo, window: Sampled, local: Solution, shared: Learned
    ) -> Pyramid:
        posterior = self.method.posterior(info, window, local, shared)
        first = KEPT_DRAWS * first_plane(info.entry, window.images.neighbours)
        for number in range(first, first + KEPT_DRAWS):
            if (right := window.systematic_errors(posterior, local.x, number)) is None:
                break
            window.systematic.append(np.asarray(self.method.solved_draw(posterior, right)[0]))
        return posterior.frame

    def _on_data(self, info: ProblemInfo, images: Images) -> White:
        """The noise behind this round's draw."""
        random = self.plan.random(info.entry, NOISE, info.round, int(images.index[0]))
        return partial(_normal, random)

    def _on_rows(self, info: ProblemInfo, images: Images) -> White:
        """The same for the prior's side of the draw."""
        entry = first_plane(info.entry, images.neighbours)
        random = self.plan.random(entry, PRIOR, info.round, int(images.index[0]))
        if images.neighbours:
            return partial(images.neighbours.normal, random)
        return partial(_normal, random)

    def _draw_x(self, info: ProblemInfo, window: Sampled, local: Local, shared: Shared) -> Reply:
        if window.frame is None:
            window.frame = self._prepare_draws(info, window, local.learned, shared.learned)
        mean, x = (window.backend.asarray(local.x[:, which]) for which in (0, 1))
        random = self.plan.random(info.entry, WORKERS, info.round, int(window.images.index[0]))
        error_factor = shared.noise_factor + shared.learned.model_error
        normal = partial(_normal, random)

        def drawn(given: Equations, mean: Array, *sides: White) -> tuple[Array, Array]:
            white = window.white_noise(given.frame, *sides)
            right = given.for_mean + given.for_deviation(white)
            return solve_for_draw(given.system, right, mean, 1.0)

        if info.round == 0:
            x, _ = drawn(
                Equations(window.likelihood, window.frame, error_factor), mean, normal, normal
            )
            x = mean + APART * (x - mean)
        frame, log_variance = _with_drawn_weights(window.frame, x, random)
        given = Equations(window.likelihood, frame, error_factor)
        if info.round >= self.plan.warmup:
            mean, _ = solve_for_draw(given.system, given.for_mean, mean, 1.0)
        sides = self._on_data(info, window.images), self._on_rows(info, window.images)
        x, steps = drawn(given, mean, *sides)
        misfit = window.likelihood.misfit(x, window.likelihood.gram(x))
        return np.stack([mean, x], 1), Drawn(np.array(len(x) * log_variance), misfit, steps)

    def _outputs(self, group: Sampled) -> Outputs:
        return group.images.outputs

    def _draw_rest(
        self, info: ProblemInfo, shared: Shared, drawn: Drawn
    ) -> tuple[Shared, Variables]:
        variables = {"vartheta": Output((), info.as_variance(np.exp(drawn.energy / info.vectors)))}
        if not info.noise.is_learned:
            return shared, variables
        # The learned level counts as much as the data do.
        squares = info.measurements * shared.learned.noise_factor + drawn.misfit
        random = self.plan.random(info.entry, DRIVER, info.round)
        factor = float(squares / random.chisquare(2 * info.measurements))
        variables["noise_variance"] = Output((), info.noise_level(factor))
        return shared._replace(noise_factor=factor), variables

    def _deviation(self, info: ProblemInfo, window: Sampled, x: Array, shared: Shared) -> NDArray:
        """That of the draw from the mean, as it is recorded."""
        images, deviation = window.images, x[:, 1] - x[:, 0]
        if count := len(window.systematic):
            random = self.plan.random(
                first_plane(info.entry, images.neighbours), SYSTEMATIC, info.round
            )
            weights = random.standard_normal(count, np.float32) / count**0.5
            deviation = deviation + np.tensordot(weights, window.systematic, 1)
        # The strengths are spread evenly over their law, with the mean square 1.
        place = (self.plan.random(info.entry, START).random() + GOLDEN * info.round) % 1
        strength = math.exp(HIDDEN_SPREAD * (NormalDist().inv_cdf(place) - HIDDEN_SPREAD))
        return images.widened(deviation, self.method.widening(images, shared.learned, strength))

    def _observe(
        self, info: ProblemInfo, group: Sampled, x: Array, shared: Shared
    ) -> tuple[Variables, None]:
        images = group.images
        signal = images.signal(x[:, 0]) + self._deviation(info, group, x, shared)
        random = self.plan.random(info.entry, RECORD, info.round, int(images.index[0]))
        return images.outputs.of_draw(info, images, signal, shared.noise_factor, random), None

    def _of_data(
        self, info: ProblemInfo, group: Sampled, variables: Variables, shared: Shared, x: Array
    ) -> Variables:
        outputs, images = super()._of_data(info, group, variables, shared, x), group.images
        if (place := self._place(info)) is None:
            return outputs
        random = self.plan.random(info.entry, RECORD, info.round, int(images.index[0]))
        error = Error(self._deviation(info, group, x, shared), self._on_data(info, images), random)
        mean, factor = images.signal(x[:, 0]), shared.noise_factor
        for name, own in images.outputs.beside_draws(info, images, mean, factor, error).items():
            one_draw = own._replace(values=own.values[None])
            outputs[f"{name}_draws"] = self.plan.placed(one_draw, place)
        return outputs

    def local_result(
        self, info: ProblemInfo, group: Sampled, local: Local, shared: Shared
    ) -> Result:
        images, factor = group.images, shared.learned.noise_factor
        signal = images.signal(local.learned.x)
        verdict = images.checks.verdict(info, images, signal, factor)
        variables = images.outputs.of_operator(images)
        if info.entry < self.problems:  # all chains have the same estimate
            for name, own in images.outputs.beside_draws(info, images, signal, factor).items():
                variables[name] = own._replace(within={CHAIN: LEFT_OUT})
        return verdict._replace(variables=variables)

    def global_result(self, info: ProblemInfo, shared: Shared, statistics: None) -> Result:
        result = super().global_result(info, shared, None).adding(prior=self.method.prior._kind)
        misses, doubts = shared.learned.misses, (*result.doubts, *shared.learned.doubts())
        return result._replace(
            warnings=misses.warnings(info.shape) if misses else (), doubts=doubts
        )


def _normal(random: np.random.Generator, shape: Shape) -> NDArray:
    return random.standard_normal(shape, np.float32)


def _with_drawn_weights(
    frame: Pyramid, x: Array, random: np.random.Generator
) -> tuple[Pyramid, float]:
    """The `frame` with weights that are drawn given x, and the mean logarithm of their variances.

    A coefficient of a redundant frame is only its band's share of an observation.
    """
    xp, weights, logs = namespace(x), [], []
    shares = along_axis(SHARES / len(frame.frames[0].weights), 1, 4)
    for learned, coefficients in zip(frame.weights, frame.coefficients(x), strict=True):
        gammas = random.standard_gamma((FREEDOM + 1) / 2 * shares, learned.shape, np.float32)
        drawn = 2 * gammas * learned / ((FREEDOM - 2) * shares + learned * coefficients**2)
        log_variances = np.log(shares) - xp.log(xp.where(drawn > 0, drawn, 1))
        logs.append(float(log_variances.mean(where=drawn > 0)))
        weights.append(drawn)
    return frame.with_weights(tuple(weights)), float(np.mean(logs))
