"""The rounds of `ImagePrior`, while they learn the noise model that the user has named."""

from dataclasses import replace
from typing import NamedTuple

from mmvdist.messages import ProblemInfo, Reply, Round, State
from mmvdist.methods.base import Rounds
from mmvdist.methods.image import evidence
from mmvdist.methods.image.equations import Solution, Window
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.methods.image.learned import Learned
from mmvdist.methods.noise.fitting import first_noise, with_falling_noise
from mmvdist.methods.noise.judging import Fit, Measurements, NoiseSums, judge
from mmvdist.noise.model import NoiseModel
from mmvdist.problem.operator_images import OperatorImages


class ImageLocal(NamedTuple):
    fit: Solution
    measurements: Measurements


class ImageShared(NamedTuple):
    fit: Learned
    model: NoiseModel = NoiseModel()


class Statistics(NamedTuple):
    fit: evidence.Statistics
    noise: NoiseSums


class ImageNoiseFit(Rounds):
    """As `NoiseFit`: from an empty image and a high noise level, so that no outlier is drawn."""

    Local, Shared = ImageLocal, ImageShared

    wanted: str
    method: ImageEvidence

    def init_local(
        self, info: ProblemInfo, images: OperatorImages, local: State, shared: State
    ) -> Reply:
        group = images.only_group()
        empty = replace(images, groups=[replace(group, y=0 * group.y)])
        fit, statistics = self.method.init_local(info, Window(empty), None, None)
        return ImageLocal(fit, Measurements.all_sound(group)), statistics

    def init_global(self, info: ProblemInfo, shared: State, first: State) -> ImageShared:
        fit = Learned.at(info, first.start, first_noise(info))
        return ImageShared(self.method.with_first_frame(info, fit, first))

    def local_step(
        self, info: ProblemInfo, images: OperatorImages, local: ImageLocal, shared: ImageShared
    ) -> Reply:
        whitening = shared.model.whitening(local.measurements.weights)
        white = images.whitened(whitening) if whitening else images
        found, statistics = self.method.step_under_other_data(
            info, Window(white), local.fit, shared.fit
        )
        (x,), (deviation,) = images.unknowns(found.x), images.unknowns(found.draw)
        groups, fit = (
            (images.only_group(), white.only_group()),
            Fit(statistics.moments, x, deviation),
        )
        judged, sums = judge(
            *groups, fit, shared.model, local.measurements, shared.fit.noise_factor
        )
        return ImageLocal(found, judged), Statistics(statistics, sums)

    def global_step(
        self, info: ProblemInfo, shared: ImageShared, sums: Statistics
    ) -> tuple[ImageShared, Round]:
        fit, record = self.method.global_step(with_falling_noise(info), shared.fit, sums.fit)
        model = NoiseModel.learned(self.wanted, sums.noise.outliers, sums.noise.neighbours)
        change = max(record.change, abs(model.correlation - shared.model.correlation))
        return ImageShared(fit, model), Round(change)
