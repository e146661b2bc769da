"""A scan's frames under the general operators, for the methods other than `ImagePrior`."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.checks.residuals import Checks
from mmvdist.linalg.group import Group, keep_on_host
from mmvdist.messages import ProblemInfo, Result
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.scan_images import ScanImages
from mmvdist.operators import NUFFT, Difference, Fourier, Operator, Sensitivities
from mmvdist.operators.across import Mixed, SideBySide
from mmvdist.outputs import Outputs, Variables
from mmvdist.uncertainty.spread import Spread


def operator_and_data(frame: Acquisition) -> tuple[Operator, NDArray]:
    """What each coil measures of its image, and the data of all coils."""
    if frame.trajectory is None:
        return Fourier(frame.usable), frame.kspace
    weights = frame.sample_weights
    return NUFFT(frame.trajectory, frame.shape, weights), weights * frame.kspace


def as_group(frame: Acquisition, images: ScanImages) -> Group:
    """The one frame of `images`, with first differences of each image in its stack."""
    (sampling, data), coils = operator_and_data(frame), images.y.shape[1]
    if (maps := images.model.maps) is None:
        maps = np.multiply.outer(np.eye(coils, dtype="f4"), np.ones(frame.shape, "f4"))
    differences, count = Difference(frame.shape), len(maps)
    transform = Mixed(SideBySide([differences] * count), np.eye(count), differences.out_shape)
    y, forward = images.calibration.mixed(data)[None], Sensitivities(maps, sampling)
    variance, first = images.noise_variance, images.index[0]
    group = Group.of(y, forward, transform, variance, first=first, stacked=True)
    return replace(group, outputs=AsImages(images), checks=AsImages(images))


@dataclass(frozen=True)
class AsImages(Outputs, Checks):
    """Shows and checks a group's solution as that of the scan's `images`."""

    images: ScanImages

    def of_estimate(
        self,
        info: ProblemInfo,
        group: Group,
        signal: NDArray,
        noise_factor: float | None,
        spread: Spread | None,
    ) -> Variables:
        images = self.images.normalised(info)
        return images.outputs.of_estimate(info, images, signal[None], noise_factor, spread)

    def verdict(
        self, info: ProblemInfo, group: Group, signal: NDArray, noise_factor: float | None
    ) -> Result:
        images = self.images.normalised(info)
        return images.checks.verdict(info, images, signal[None], noise_factor)


keep_on_host(AsImages)
