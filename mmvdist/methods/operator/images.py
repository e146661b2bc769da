"""The rounds of `ImagePrior`, while they learn an operator's parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmvdist.arrays import Array
from mmvdist.linalg.cg import Accuracy, conjugate_gradients
from mmvdist.messages import ProblemInfo, Reply, Round, State
from mmvdist.methods.image.equations import Solution, Window
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.methods.image.learned import Learned
from mmvdist.methods.noise.fitting import first_noise
from mmvdist.methods.operator.fitting import OperatorRounds, Step
from mmvdist.methods.operator.scoring import Estimate
from mmvdist.problem.operator_images import OperatorImages

RESPONSE_ACCURACY = Accuracy(1e-3, 4)  # each solve starts from that of the last round


class ImageOperatorFit(OperatorRounds):
    class Local(NamedTuple):
        fit: Solution
        responses: tuple[Array, ...] = ()  # as in `OperatorFit`

    class Shared(NamedTuple):
        fit: Learned
        estimate: Estimate

    method: ImageEvidence

    def init_local(
        self, info: ProblemInfo, images: OperatorImages, local: State, shared: State
    ) -> Reply:
        fit, first = self.method.init_local(info, Window(images), None, None)
        return self.Local(fit), first

    def init_global(self, info: ProblemInfo, shared: State, first: State) -> Shared:
        fit = Learned.at(info, first.start, first_noise(info))
        return self.Shared(self.method.with_first_frame(info, fit, first), Estimate.at(info))

    def _step(self, info: ProblemInfo, images: OperatorImages, local: State, shared: State) -> Step:
        window = Window(images)
        local, statistics = self.method.step_under_other_data(info, window, local, shared)
        equations = self.method.posterior(info, window, local, shared)

        def solve(start: Array, effects: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
            groups = [replace(g, y=y) for g, y in zip(images.groups, effects, strict=True)]
            back = window.backend.asarray(replace(images, groups=groups).back_projected())
            right, start = equations.of_data * back, window.backend.asarray(start)
            x, _ = conjugate_gradients(equations.system, right, start, RESPONSE_ACCURACY)
            return np.asarray(x), images.unknowns(x)

        fit = images.unknowns(local.x), images.unknowns(local.draw)
        return Step(local, statistics, fit, shared.error_factor, solve)

    def _global(self, info: ProblemInfo, shared: State, sums: State) -> tuple[State, Round]:
        return self.method.global_step(info, shared, sums)
