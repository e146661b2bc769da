"""A scan as a problem, with all coils of an image in one forward operator."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.errors import InputError
from mmvdist.io import geometry
from mmvdist.io.layout import CARRIED
from mmvdist.linalg import Group, one_thread
from mmvdist.mri import coverage
from mmvdist.mri.calibration import field_of_view
from mmvdist.mri.calibration.coils import MAX_COILS, Calibration, calibrate
from mmvdist.mri.calibration.completion import for_calibration
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.slices import BESIDE_KSPACE, Plane, Selection, Slices
from mmvdist.mri.data.survey import warn_of_dead_coils
from mmvdist.mri.encoding import PerCoil, varying_axes
from mmvdist.mri.output.imager import Imager
from mmvdist.operators import Difference, Sensitivities
from mmvdist.operators.across import Mixed, SideBySide
from mmvdist.operators.base import Shape
from mmvdist.problem.batch import VECTOR, Labels, Vectors
from mmvdist.problem.definition import Problem
from mmvdist.problem.windows import window_of

ALL_ZERO = "the k-space is all zero: check that the right array was given"


class ScanBatch(Problem):
    """What all ways of posing a scan have in common. Workers build its operators as they read."""

    has_operators = False
    _name_in_0_1: str

    def __init__(self, slices: Slices, vector_dim: str | None):
        scan, self.slices, self.shape = slices.scan, slices, slices.shape
        kept = {*slices.batch, "coil", slices.joint, *geometry.DIMS}
        coords = {str(name): c.variable for name, c in scan.coords.items() if set(c.dims) <= kept}
        attrs = {name: scan.attrs[name] for name in CARRIED if name in scan.attrs}
        rename = {VECTOR: vector_dim} if vector_dim else {}
        self.labels = Labels(slices.batch, rename, coords, attrs)
        self.covariance = scan["noise_covariance"].values if "noise_covariance" in scan else None
        if self.covariance is not None and not _is_covariance(self.covariance):
            raise InputError(
                "the scan's noise_covariance is not a finite, Hermitian, positive matrix: "
                "drop it to have the noise estimated"
            )
        warn_of_dead_coils(scan)

    def with_group_covariance(self, covariance: Any) -> Problem:
        raise InputError("a scan takes no group_covariance: pose a Problem, and use solve")

    def settings(self) -> dict[str, Any]:
        given = {name: name in self.slices.scan for name in BESIDE_KSPACE}
        sizes = {"shape": self.shape, "recon_shape": self.slices.final}
        vector_dim = self.labels.rename.get(VECTOR)
        return {"vector_dim": vector_dim, **sizes, "noise_covariance": self.covariance, **given}

    def settings_in_0_1(self) -> Any:
        slices, first = self.slices, self.slices.select(self.labels.index(0)).scan
        arrays = [first[name].values for name in ("maps", "trajectory") if name in first]
        return self._name_in_0_1, slices.joint, slices.shape, slices.final, self.covariance, arrays


def _is_covariance(matrix: NDArray) -> bool:
    if not np.isfinite(matrix).all() or not matrix.any():
        return False
    matrix = matrix / abs(matrix).max()
    return np.allclose(matrix, matrix.conj().T, atol=1e-4) and np.linalg.eigvalsh(matrix)[0] > -1e-4


class ScanProblem(ScanBatch):
    """Each image is one vector, seen by whitened coils through their sensitivities.

    x stacks one image for each set of maps, or without maps one for each virtual coil.
    """

    _name_in_0_1 = "CalibratedSource"

    def __init__(self, slices: Slices):
        super().__init__(slices, slices.joint)
        self.vectors = slices.vectors

    def as_images(self, shape: Shape, in_windows: bool) -> Problem:
        if shape != self.shape:
            raise InputError(f"the scan's images have shape {self.shape}: leave out shape={shape}")
        return self._windowed() if in_windows else self

    def select(self, index: Mapping[str, int], vectors: range) -> "Images":
        slices = self.slices
        # Any image of a Cartesian batch may turn out to need a second set of maps.
        may_fold = slices.coils > 1 and not {"maps", "trajectory"} & set(slices.scan)
        sets = 2 if may_fold and self.labels.entries > 1 else 1
        imager = Imager(slices.volume_dims, slices.final, slices.joint is not None, sets)
        selection = slices.select(index)
        return Images(selection, vectors, self.vectors, self.in_windows, self.covariance, imager)

    def footprint(self) -> tuple[int, int]:
        slices = self.slices
        pixels, virtual = math.prod(slices.shape), min(slices.coils, MAX_COILS)
        padding = 2 ** len(slices.shape) if "trajectory" in slices.scan else 1
        once = 8 * pixels * (6 * padding * virtual + 8 * slices.coils + 200)
        each = pixels * (4 * virtual + 3 * slices.coils + 40) + 3 * virtual * slices.samples
        return once + self._window_bytes(), 8 * each


@dataclass(frozen=True)
class Images(Vectors):
    """The images of one problem that one worker reads: one image, or some frames of a series."""

    selection: Selection
    vectors: range
    total: int  # the number of vectors on all workers
    in_windows: bool
    covariance: NDArray | None
    imager: Imager

    def read(self) -> list[np.ndarray]:
        return [self.selection.kspace(vector) for vector in self.vectors]

    def other_inputs(self) -> Iterator[tuple[str, int, np.ndarray]]:
        for vector in self.vectors:
            yield from self.selection.other_inputs(vector)

    def _acquisition(self, vector: int, kspace: NDArray | None = None) -> Acquisition:
        kspace = self.selection.kspace(vector) if kspace is None else kspace
        if isinstance(self.selection, Plane) and not kspace.any():
            kspace = np.full_like(kspace, 1e-30)  # a simulated volume may have empty planes
        found = self.selection.acquisition(kspace, vector)
        if not kspace.any():
            raise InputError(ALL_ZERO)
        found = found.without_spikes()
        return found.without_oversampling(self.imager.final) if self.total == 1 else found

    @one_thread()
    def groups(self, data: list[np.ndarray]) -> list[Group]:
        own = dict(zip(self.vectors, map(self._acquisition, self.vectors, data), strict=True))
        spikes = []

        def every_frame() -> Iterator[Acquisition]:
            for vector in range(self.total):
                frame = own.get(vector) or self._acquisition(vector)
                spikes.append(np.count_nonzero(frame.pattern & ~frame.usable))
                yield frame

        # Every worker calibrates on all vectors, so that all arrive at the same maps.
        frames = for_calibration(every_frame())
        covariance = self.covariance
        narrow, shape = frames[0].shape, _wider_shape(frames)
        if shape != narrow:
            frames = for_calibration(field_of_view.widened(one, shape) for one in frames)
            own = {v: field_of_view.widened(one, shape) for v, one in own.items()}
            if covariance is not None:
                covariance = covariance * math.prod(narrow) / math.prod(shape)
        transposed = frames[0].has_lines_along_rows()
        if transposed:
            frames = [one.transposed() for one in frames]
            own = {v: one.transposed() for v, one in own.items()}
        calibration = calibrate(frames, covariance)
        maps = calibration.coil_maps(as_given=frames[0].maps is not None)
        imager = replace(
            self.imager,
            transposed=transposed,
            unmixing=calibration.unmixing,
            maps=maps,
            drift=calibration.drift,
            scanned_noise=calibration.scanned_noise,
            spikes=sum(spikes),
        )
        windows = groupby(own, lambda v: window_of(v, self.total) if self.in_windows else v)
        runs = [list(run) for _, run in windows]
        return [_group(run[0], [own[v] for v in run], calibration, imager) for run in runs]


def _wider_shape(frames: list[Acquisition]) -> Shape:
    """The shape that holds the object. Maps that were given fix it, and so does a grid."""
    if frames[0].trajectory is None or frames[0].maps is not None:
        return frames[0].shape
    return field_of_view.widened_shape(frames[0])


def _group(first: int, run: list[Acquisition], calibration: Calibration, imager: Imager) -> Group:
    """Consecutive images as one group.

    Their maps have one phase, since a covariance holds how that changes from image to image.
    """
    maps, coils, shape = calibration.maps_for(*run), len(calibration.mixing), run[0].shape
    axes = None
    if run[0].trajectory is None:
        axes = varying_axes(np.stack([one.usable for one in run]), len(shape))
        zero_filled = np.stack([one.zero_filled for one in run])
        borders = coverage.padding(np.any([one.pattern for one in run], 0))
        padding = fft.ifftshift(borders) if borders.any() else None
        imager = replace(imager, zero_filled=zero_filled, padding=padding)
    samplings = [one.sampling(axes) for one in run]
    forwards = [PerCoil(coils, s) if maps is None else Sensitivities(maps, s) for s in samplings]
    # For the methods that bring no transform: first differences of each image in the stack.
    differences, images = Difference(shape), forwards[0].in_shape[0]
    transform = Mixed(SideBySide([differences] * images), np.eye(images), differences.out_shape)
    y = np.stack([calibration.mixed(one.samples(axes)) for one in run])
    group = Group.of(y, forwards, transform, calibration.noise, first=first, stacked=True)
    return replace(group, presenter=imager, noise_is_bound=True, nearly_real=maps is not None)
