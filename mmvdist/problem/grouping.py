"""A `Problem`'s vectors, turned into the groups that a worker solves.

The steps run in this order: gaps become masks on the forward operators, measurements are scaled to
one noise variance, offsets are subtracted, the noise within each vector is whitened, and the
vectors are grouped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import count, groupby, repeat
from typing import Any

import numpy as np

from mmvdist import reductions
from mmvdist.checks import boundary
from mmvdist.checks.operators import check_common_kernel, check_finite
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group, structure
from mmvdist.noise.whitening import check_in_range, restricted
from mmvdist.operators.algebra import Masked
from mmvdist.operators.base import Operator, apply_each
from mmvdist.operators.matrix import Matrix
from mmvdist.operators.parametric import nodes
from mmvdist.outputs import AnyGroup
from mmvdist.precision import in_precision_of
from mmvdist.problem.arguments import once_each
from mmvdist.problem.batch import Vectors
from mmvdist.problem.coupling import Coupling
from mmvdist.problem.data import Data, unlabelled_data
from mmvdist.problem.known_noise import weighted
from mmvdist.problem.offsets import split_offset
from mmvdist.problem.operator_images import OperatorImages


@dataclass(frozen=True)
class ProblemVectors(Vectors):
    """Consecutive vectors of a `Problem`, with their own operators and noise."""

    data: Data
    first: int  # the number of the first of them in the problem
    forwards: Sequence[Operator]
    transforms: Sequence[Operator]
    noise_variance: np.ndarray | None
    variances_within: Data | None  # one for each measurement, if `noise_variance` is not all
    whiteners: Sequence[np.ndarray] | None
    real: bool
    complex_data: bool
    vector_covariance: np.ndarray | None
    group_covariance: np.ndarray | None
    windows: Sequence[int] | None  # the window of each vector, if they are wanted as `Images`
    skipna: bool
    kernels: Sequence[np.ndarray]  # for each vector, a basis of the transform's null space
    least_offset: float  # as in `Problem`
    noise_model: str
    centres: bool = False  # whether offsets are subtracted

    def read(self) -> list[np.ndarray]:
        return self.data.read()

    def other_inputs(self) -> Iterator[tuple[str, int, np.ndarray]]:
        return zip(repeat("noise variance"), count(self.first), self.variances)

    @cached_property
    def variances(self) -> list[np.ndarray]:
        return self.variances_within.read() if self.variances_within else []

    def centred(self) -> Vectors:
        # What an offset gives in the data would change with an operator's parameters.
        is_known = not any(once_each(nodes, self.forwards))
        return replace(self, centres=is_known and any(len(basis) for basis in self.kernels))

    def coupling(self) -> Coupling:
        return Coupling(
            forwards=self.forwards,
            transforms=self.transforms,
            noise_variance=self.noise_variance,
            vector_covariance=self.vector_covariance,
            group_covariance=self.group_covariance,
            real=self.real,
            noise_model=self.noise_model,
        )

    def groups(self, data: list[np.ndarray]) -> Sequence[AnyGroup]:
        groups, windows = list(map(self._with_noise_model, self._checked(data))), self.windows
        if windows is None:
            return groups
        by_window = groupby(groups, lambda group: windows[int(group.index[0]) - self.first])
        return [OperatorImages(list(own)) for _, own in by_window]

    def rim(self, data: list[np.ndarray]) -> boundary.Rim:
        return reduce(reductions.reduce, map(boundary.rim, self.forwards, data))

    def empty(self, data: list[np.ndarray]) -> tuple[int, ...]:
        """Those with too few measurements even for the signals that the prior leaves free."""
        if not self.skipna:
            return ()
        each = zip(count(self.first), data, self.kernels)
        return tuple(n for n, y, basis in each if np.sum(~np.isnan(y)) < max(len(basis), 1))

    def groups_without(self, empty: tuple[int, ...], data: list[np.ndarray]) -> list[AnyGroup]:
        """A group has consecutive vectors, unless they are coupled and so all in one."""
        places = np.setdiff1d(np.arange(len(data)), np.array(empty) - self.first)
        cuts = np.flatnonzero((np.diff(places) > 1) & (not self.is_coupled)) + 1
        runs = [run for run in np.split(places, cuts) if len(run)]
        return [group for run in runs for group in self.only(run).groups([data[p] for p in run])]

    @property
    def is_coupled(self) -> bool:
        return self.vector_covariance is not None or self.group_covariance is not None

    def as_given(self) -> "ProblemVectors":
        """The same vectors, whose groups hold the data and the operators as the user has them."""
        unused = "variances_within", "whiteners", "vector_covariance", "group_covariance", "windows"
        nothing: dict[str, Any] = dict.fromkeys(unused)
        return replace(self, centres=False, **nothing)

    def only(self, places: np.ndarray) -> "ProblemVectors":
        """Those at these places among them."""

        def picked(each: Any) -> Any:
            return each and [each[place] for place in places]

        def square(matrices: np.ndarray | None) -> np.ndarray | None:
            return None if matrices is None else matrices[..., places[:, None], places]

        variances = picked(self.variances)
        return replace(
            self,
            first=self.first + int(places[0]),
            forwards=picked(self.forwards),
            transforms=picked(self.transforms),
            kernels=picked(self.kernels),
            whiteners=picked(self.whiteners),
            variances_within=self.variances_within and unlabelled_data(variances, None, False),
            noise_variance=None if self.noise_variance is None else self.noise_variance[places],
            vector_covariance=square(self.vector_covariance),
            group_covariance=square(self.group_covariance),
        )

    def _with_noise_model(self, group: Group) -> Group:
        return replace(group, noise=replace(group.noise, model=self.noise_model))

    def _checked(self, data: list[np.ndarray]) -> list[Group]:
        for place, y in enumerate(data, self.first):
            check_finite(y, place, self.skipna)
        data = [y.reshape(f.out_shape) for y, f in zip(data, self.forwards, strict=True)]
        self._check_references(data)
        has_gaps = self.skipna and any(np.isnan(y).any() for y in data)
        return self._with_gaps(data) if has_gaps else self._evened(data)

    def _check_references(self, data: list[np.ndarray]) -> None:
        """Once for all vectors that share a whitener. With gaps, nothing can be told."""
        pairs = zip(self.whiteners or (), data, strict=False)
        for _, run in groupby(pairs, lambda pair: id(pair[0])):
            whiteners, vectors = zip(*run, strict=True)
            if whole := [y.ravel() for y in vectors if not np.isnan(y).any()]:
                check_in_range(whiteners[0], np.stack(whole, 1), "noise_covariance")

    def _with_gaps(self, data: list[np.ndarray]) -> list[Group]:
        masks = [~np.isnan(y) for y in data]
        forwards = [Masked(f, mask) for f, mask in zip(self.forwards, masks, strict=True)]
        for place, (forward, basis) in enumerate(zip(forwards, self.kernels, strict=True)):
            name = f"with its gaps, vector {self.first + place}'s forward operator"
            # With `least_offset` set, the prior holds what the data do not see of `basis`.
            if not forward.mask.all() and not self.least_offset:
                _check_not_empty(self.first + place, forward, basis)
                check_common_kernel(forward, basis, self.real, name)
        whiteners = self.whiteners and list(map(restricted, self.whiteners, masks))
        masked = replace(self, forwards=forwards, whiteners=whiteners)
        return masked._evened([np.nan_to_num(y) for y in data])

    def _evened(self, data: list[np.ndarray]) -> list[Group]:
        if not self.variances_within:
            return self._without_offsets(data) if self.centres else self._whitened(data)
        each = map(weighted, data, self.forwards, self.variances)
        scaled, forwards, levels = zip(*each, strict=True)
        even = replace(
            self, forwards=forwards, noise_variance=np.array(levels), variances_within=None
        )
        return even._evened(list(scaled))

    def _without_offsets(self, data: list[np.ndarray]) -> list[Group]:
        images = once_each(apply_each, self.forwards, self.kernels)
        rests, offsets = [], []
        for y, forward, basis, image in zip(data, self.forwards, self.kernels, images, strict=True):
            measured = y * forward.measured()
            rest, offset = split_offset(measured, basis, image, self.real, self.least_offset)
            rests.append(rest)
            offsets.append(offset)
        groups = self._whitened(rests)
        cuts = np.cumsum([group.count for group in groups])[:-1]
        pairs = zip(groups, np.split(np.stack(offsets), cuts), strict=True)
        return [replace(group, offset=own) for group, own in pairs]

    def _whitened(self, data: list[np.ndarray]) -> list[Group]:
        dtype = np.result_type(data[0], 1j) if self.complex_data else data[0].dtype
        if self.whiteners:
            data = [w @ y.ravel() for w, y in zip(self.whiteners, data, strict=True)]
            forwards = [Matrix(w) @ f for w, f in zip(self.whiteners, self.forwards, strict=True)]
            white = replace(self, forwards=forwards, whiteners=None)
            return white._whitened([in_precision_of(y, dtype) for y in data])
        data = [y.astype(dtype, copy=False) for y in data]
        return [self.coupling().group(data)] if self.is_coupled else self._independent(data)

    def _independent(self, data: list[np.ndarray]) -> list[Group]:
        """A group for each run of vectors in one window whose operators have the same structure."""
        forwards = once_each(structure, self.forwards)
        transforms = once_each(structure, self.transforms)

        def kind(place: int) -> tuple:
            return self.windows and self.windows[place], forwards[place], transforms[place]

        def group(places: list[int]) -> Group:
            span, first = slice(places[0], places[-1] + 1), self.first + places[0]
            noise = None if self.noise_variance is None else self.noise_variance[span]
            operators = self.forwards[span], self.transforms[span]
            return Group.of(np.stack(data[span]), *operators, noise, first=first, real=self.real)

        return [group(list(places)) for _, places in groupby(range(len(data)), kind)]


def _check_not_empty(number: int, forward: Masked, basis: np.ndarray) -> None:
    if np.sum(forward.mask) < len(basis):
        raise InputError(
            f"vector {number} of y has too few numbers for this method: leave it out, or use "
            "Evidence or IAS, which give NaN for it"
        )
