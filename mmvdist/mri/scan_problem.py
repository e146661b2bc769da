"""A scan as a problem, with all coils of an image in one forward operator."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain, groupby
from typing import Any, NoReturn, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Shape
from mmvdist.backends.blas import one_thread
from mmvdist.engine import resources
from mmvdist.errors import InputError
from mmvdist.io import geometry
from mmvdist.io.layout import ALIGNED, CARRIED, NAVIGATED, OTHER_SLICE, TIMING
from mmvdist.messages import VECTOR
from mmvdist.mri.calibration.coils import MAX_COILS
from mmvdist.mri.checks.scan import ScanChecks
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.maps import SET
from mmvdist.mri.data.slices import Selection, Slices
from mmvdist.mri.data.survey import warn_of_receivers
from mmvdist.mri.output.variables import ScanOutputs
from mmvdist.mri.preparation import Preparation, Prepared
from mmvdist.mri.scan_images import ONE_COIL, SERIES, SINGLE, ScanImages
from mmvdist.outputs import AnyGroup
from mmvdist.problem.base import BaseProblem
from mmvdist.problem.batch import Labels, Vectors
from mmvdist.problem.helpers import Division, Helpers

GRAM_SECONDS = 1e-7  # for each voxel, of one coil's FᴴF off the grid
KEPT_IMAGES = 50  # the draws that a chain keeps by default
ON_READING = {ALIGNED: "averages", NAVIGATED: "ghost"}  # corrections, by their attribute
ALL_ZERO = "the k-space is all zero: check that the right array was given"
IMAGES = ("image", "image_std", "image_draws", "image_complex", "image_complex_draws")
LARGE = (*IMAGES, "x", "std", "maps", "zero_filled", "theta", "theta_image")


class ScanBatch(BaseProblem):
    """What all ways of posing a scan have in common. Workers build its operators as they read."""

    real, noise_variance = False, None
    large, no_data, empty_is_zero = LARGE, ALL_ZERO, True
    _name_in_0_1: str

    def __init__(self, slices: Slices, vector_dim: str | None):
        scan, self.slices, self.shape = slices.scan, slices, slices.shape
        self.paces = ONE_COIL if slices.coils == 1 else SINGLE, SERIES
        kept = {*slices.batch, "coil", slices.joint, *geometry.DIMS}
        coords = {str(name): c.variable for name, c in scan.coords.items() if set(c.dims) <= kept}
        attrs = {name: scan.attrs[name] for name in CARRIED if name in scan.attrs}
        rename = {VECTOR: vector_dim} if vector_dim else {}
        spare = {"shot": xr.Variable("shot", slices.shots)} if slices.shots.size else {}
        self.labels = Labels(slices.batch, rename, coords, attrs, spare_coords=spare)
        self.noun = "slices" if set(slices.batch) == {"slice"} else "images"
        self.covariance = scan["noise_covariance"].values if "noise_covariance" in scan else None
        if self.covariance is not None and not _is_covariance(self.covariance):
            raise InputError(
                "the scan's noise_covariance is not a finite, Hermitian, positive matrix: "
                "drop it to have the noise estimated"
            )
        warn_of_receivers(scan)

    @property
    def forwards(self) -> NoReturn:  # type: ignore[override]
        raise InputError(
            "a scan's operators exist only on the worker that reads it, and this needs them here: "
            "sample a scan under ImagePrior or with mmvdist.mri.sample, choose its lines with "
            "mmvdist.mri.design, or pose a Problem with operators.Sensitivities"
        )

    transforms = forwards  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<Problem: a scan of shape {self.shape}, batch {dict(self.labels.batch)}>"

    def kept_draws(self, chains: int) -> int:
        return KEPT_IMAGES

    def with_group_covariance(self, covariance: ArrayLike) -> NoReturn:
        raise InputError("a scan takes no group_covariance: pose a Problem, and use solve")

    def settings(self) -> dict[str, Any]:
        scan = self.slices.scan
        given: dict[str, Any] = {
            name: name in scan for name in ("trajectory", "calibration", "maps")
        }
        if "field_map" in scan:
            given["field_map"] = [scan.attrs.get(name) for name in TIMING]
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

    def __init__(self, slices: Slices, correct: str = "auto"):
        super().__init__(slices, slices.joint)
        self.vectors, self.correct = slices.vectors, correct

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"correct": self.correct}

    def without_corrections(self) -> Self:
        plain = copy(self)
        plain.correct = "none"
        return plain

    def used_sizes(self, attributes: Mapping[Any, Any]) -> dict[str, int]:
        sets = np.nanmax(attributes.get("map_sets", 1))
        return {SET: max(int(sets), 1)}

    def as_images(self, shape: Shape, is_series: bool) -> Self:
        if shape != self.shape:
            raise InputError(f"the scan's images have shape {self.shape}: leave out shape={shape}")
        return super().as_images(shape, is_series)

    def select(self, index: Mapping[str, int], vectors: range) -> "ScanVectors":
        slices, windows = self.slices, self.window_numbers(vectors)
        # Any image of a Cartesian batch may turn out to need a second set of maps.
        may_fold = slices.coils > 1 and not {"maps", "trajectory"} & set(slices.scan)
        sets = 2 if may_fold and self.labels.entries > 1 else 1
        is_joint, shots = slices.joint is not None, len(slices.shots)
        outputs = ScanOutputs(slices.volume_dims, slices.final, is_joint, sets, shots)
        selection, corrects = slices.select(index), self.correct == "auto"
        if windows is None and {"field_map", "overlapping"} & set(slices.scan):
            raise InputError(
                "only ImagePrior models a field map or simultaneous slices: solve under that"
            )
        own = ScanVectors(
            selection, vectors, self.vectors, windows, self.covariance, outputs, corrects
        )
        has_own_maps = "maps" in slices.scan and "repetition" in slices.scan["maps"].dims
        if "echo_number" not in slices.scan or not index.get("repetition") or has_own_maps:
            return own
        first = {**index, "repetition": 0}
        key = (slices.token, corrects, *first.values())
        return replace(own, first=FirstRepetition(key, self.select(first, range(1))))

    def footprint(self) -> tuple[int, int]:
        slices = self.slices
        if self.vectors == 1 and (volume := self.division()):  # each thread has one coil at a time
            state = 8 * 40 * math.prod(slices.shape)
            return volume.driver + volume.each * min(volume.parts, resources.cores()) - state, state
        pixels, virtual = math.prod(slices.shape), min(slices.coils, MAX_COILS)
        padding = 2 ** len(slices.shape) if "trajectory" in slices.scan else 1
        sets = 1 + slices.scan.sizes.get(OTHER_SLICE, 0)
        once = 8 * pixels * (6 * padding * virtual + 8 * slices.coils + 200)
        each = pixels * (4 * virtual + 3 * slices.coils + 40) + 3 * virtual * slices.samples
        return sets * (once + self._window_bytes()), 8 * sets * each

    def division(self) -> Division | None:
        """A volume off the grid divides by coil."""
        slices, scan = self.slices, self.slices.scan
        is_plain = "trajectory" in scan and "field_map" not in scan and bool(self.windows)
        if not is_plain or len(self.shape) < 3 or slices.coils == 1:
            return None
        pixels, virtual = self.vectors * math.prod(self.shape), min(slices.coils, MAX_COILS)
        data = self.vectors * slices.samples
        driver = 8 * (pixels * (4 * slices.coils + 4 * virtual + 60) + 4 * slices.coils * data)
        return Division(
            parts=virtual,
            driver=driver + self._window_bytes(),
            once=8 * 40 * pixels,  # the spectrum, and the padded grid of the NUFFT
            each=8 * (25 * pixels + 4 * data),
            seconds=GRAM_SECONDS * pixels,
            message=12 * pixels,  # the mean of x and of a sum in double precision
        )


@dataclass(frozen=True)
class ScanVectors(Vectors):
    """The images of one problem that one worker reads: one image, or some frames of a series."""

    selection: Selection
    vectors: range
    total: int  # the number of vectors on all workers
    windows: list[int] | None  # that of each vector, under `ImagePrior`
    covariance: NDArray | None
    outputs: ScanOutputs
    corrects: bool
    first: "FirstRepetition | None" = None
    helpers: Helpers | None = None

    def with_helpers(self, helpers: Helpers) -> Self:
        return replace(self, helpers=helpers)

    def read(self) -> list[np.ndarray]:
        return [self.selection.kspace(vector) for vector in self.vectors]

    def other_inputs(self) -> Iterator[tuple[str, int, np.ndarray]]:
        for vector in self.vectors:
            yield from self.selection.other_inputs(vector)

    def _acquisition(self, vector: int, kspace: NDArray | None = None) -> Acquisition:
        kspace = self.selection.kspace(vector) if kspace is None else kspace
        found = self.selection.acquisition(kspace, vector)
        if not kspace.any():
            raise InputError(f"frame {vector} is all zero: drop it from the series")
        found = found.without_spikes()
        return found.without_oversampling(self.outputs.final) if self.total == 1 else found

    def _is_all_zero(self, data: list[np.ndarray]) -> bool:
        """Whether all frames are, those of other workers too."""
        others = (self.selection.kspace(v) for v in range(self.total) if v not in self.vectors)
        return not any(kspace.any() for kspace in chain(data, others))

    def prepared(self, data: list[np.ndarray]) -> Prepared:
        own = dict(zip(self.vectors, map(self._acquisition, self.vectors, data), strict=True))
        how = Preparation(
            self._acquisition,
            self.total,
            self.covariance,
            self.corrects,
            may_change=self.windows is not None,
            is_navigated=NAVIGATED in self.selection.scan.attrs,
            shared=_shared(self.first) if self.first else None,
        )
        return how.of(own)

    @one_thread()
    def groups(self, data: list[np.ndarray]) -> Sequence[AnyGroup]:
        if self._is_all_zero(data):
            return []
        prepared, own = self.prepared(data), self.vectors
        maps = prepared.calibration.coil_maps(as_given="maps" in self.selection.scan)
        outputs = replace(self.outputs, transposed=prepared.transposed, maps=maps)
        attrs, findings = self.selection.scan.attrs, prepared.findings
        on_reading = [name for key, name in ON_READING.items() if attrs.get(key)]
        checks = ScanChecks(replace(findings, on_reading=on_reading))
        window_of = dict(zip(own, self.windows or own, strict=True))
        shared = prepared.calibration, outputs, checks, self.selection.neighbours()
        windows = [
            ScanImages.of([prepared.frames[v] for v in run], *shared)
            for _, run in groupby(own, window_of.get)
        ]
        if self.helpers:
            return [window.divided_among(self.helpers) for window in windows]
        if self.windows:
            return windows
        from mmvdist.mri.any_method import as_group  # it needs JAX

        return list(map(as_group, (one.frame for one in prepared.frames.values()), windows))


@dataclass(frozen=True)
class FirstRepetition:
    """Repetitions of EPI share the calibration of the first, which in diffusion is brightest."""

    key: tuple  # names it among all that a process has seen
    vectors: ScanVectors = field(compare=False)


@lru_cache(8)
def _shared(first: FirstRepetition) -> Prepared | None:
    """None if it has no maps to share. If it cannot be read, its own problem reports that."""
    try:
        prepared = first.vectors.prepared(first.vectors.read())
    except InputError:
        return None
    return None if prepared.calibration.maps is None else replace(prepared, frames={})
