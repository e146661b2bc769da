"""A scan as a problem whose vectors are the coils' images, for the coil-by-coil methods."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import squared
from mmvdist.linalg.group import Group
from mmvdist.mri.any_method import operator_and_data
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.slices import Selection, Slices
from mmvdist.mri.scan_problem import ScanBatch
from mmvdist.operators.difference import Difference
from mmvdist.problem.batch import Vectors, footprint


class CoilProblem(ScanBatch):
    """The coils are the vectors, so one large image splits among workers, which read their own."""

    _name_in_0_1 = "CoilSource"

    def __init__(self, slices: Slices):
        super().__init__(slices, "coil")
        self.vectors = slices.coils

    def select(self, index: Mapping[str, int], vectors: range) -> "Coils":
        variances = None if self.covariance is None else self.covariance.diagonal().real / 2
        selection = self.slices.select(index)
        scan = selection.scan.drop_vars("calibration", errors="ignore")
        return Coils(replace(selection, scan=scan), vectors, variances)

    def footprint(self) -> tuple[int, int]:
        shape = self.slices.shape
        pixels = math.prod(shape)
        return footprint(pixels, self.slices.samples, len(shape) * pixels, np.complex64)


@dataclass(frozen=True)
class Coils(Vectors):
    """The coils of one image that one worker reads."""

    selection: Selection
    vectors: range
    noise_variances: NDArray | None  # of one real component in every coil, from a noise scan

    def read(self) -> list[np.ndarray]:
        return list(self.selection.kspace(coils=slice(self.vectors.start, self.vectors.stop)))

    def other_inputs(self) -> Iterator[tuple[str, int, np.ndarray]]:
        # All coils share these inputs, so only the worker with the first coil lists them.
        if self.vectors.start == 0:
            yield from self.selection.other_inputs(0)

    def groups(self, data: list[np.ndarray]) -> list[Group]:
        own = self.selection.acquisition(np.stack(data))
        # If all of these coils are dead, a live one gives the pattern and the noise level.
        live = own if own.kspace.any() else self._live_coil()
        if live is None:
            return []
        sampling, y = operator_and_data(replace(live, kspace=own.kspace))
        transform, variances = Difference(own.shape), self._variances(live)
        return [Group.of(y, sampling, transform, variances, first=self.vectors.start)]

    def _live_coil(self) -> Acquisition | None:
        for coil in range(self.selection.scan.sizes["coil"]):
            if (kspace := self.selection.kspace(coils=slice(coil, coil + 1))).any():
                return self.selection.acquisition(kspace)
        return None

    def _variances(self, own: Acquisition) -> NDArray:
        if self.noise_variances is None:
            variances = squared(own.outskirts().astype(complex)).mean(1) / 2
        else:
            variances = self.noise_variances[self.vectors]
        peaks = np.array([abs(coil).max() for coil in own.kspace], float)
        return np.maximum(variances, 1e-14 * np.where(peaks > 0, peaks, peaks.max()) ** 2)
