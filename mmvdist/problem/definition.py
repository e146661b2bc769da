"""`Problem`: what was measured, how, and in which transform the signals are sparse."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import DENSE_LIMIT, Shape
from mmvdist.checks.operators import check_common_kernel, check_finite, kernel
from mmvdist.errors import InputError
from mmvdist.noise.model import NOISE_MODELS
from mmvdist.noise.whitening import inverse_root, left_inverse_root, whitener_of
from mmvdist.notices import warn
from mmvdist.operators import Identity, Operator
from mmvdist.operators.base import common_shape, reshaped
from mmvdist.operators.foreign import Foreign
from mmvdist.parameters import check_choice, check_level, is_distribution
from mmvdist.problem.arguments import as_list, fitted, once_each, signal_shape
from mmvdist.problem.base import BaseProblem, checked_problem
from mmvdist.problem.batch import footprint
from mmvdist.problem.data import has_mask
from mmvdist.problem.grouping import ProblemVectors
from mmvdist.problem.inputs import inputs
from mmvdist.problem.known_noise import in_form_of, square_matrices, variances_by_vector
from mmvdist.problem.operator_images import SERIES, SINGLE
from mmvdist.problem.result_labels import result_labels
from mmvdist.problem.unknown_operators import with_prior

KEPT_BYTES = 2**28  # by default, the draws of one problem are thinned to about this size


class Problem(BaseProblem):
    """y_l = F_l x_l + noise for l = 1 ... L, where the R x_l are sparse in the same rows.

    Args:
        y: An array with the vectors on its first axis, a list of arrays, a DataFrame or Series,
            or a DataArray, lazy or not. A DataArray's dimensions other than `vector_dim` and those
            of one vector are independent problems. Results have the precision of `y`.
        forward: F: an operator, a dense or sparse matrix, a SciPy or PyLops `LinearOperator`, or a
            list with one a vector. The default is the identity. A DataArray is matched with `y` by
            the coordinates of the dimensions that they share, and its others label x. Along shared
            dimensions that `data_dims` leaves out, each problem has its own operator.
        transform: R, in the same forms. The default is the identity.
        noise_variance: Of one real component: a number, one a vector, one a measurement in the
            form of `y`, or a DataArray over any of its dimensions. None estimates one level for all
            vectors of a problem. So does a NumPyro distribution, which `sample` takes as its prior.
        noise_covariance: Of the measured entries within a vector: a matrix, or one a vector.
        vector_covariance: Of the noise across vectors: an L × L matrix. Either may be singular, as
            under an average reference. Those of the last three arguments that are given multiply,
            and any one of them makes the noise known.
        noise_model: "white", "student" for noise with outliers, or "autoregressive" for noise that
            is correlated along the data's last axis. Under "auto", `Evidence` takes the noise as
            white if it is known, and otherwise unless the data clearly favour another model.
        real: Ask for a real x from complex data.
        vector_dim: The dimension of a DataArray, or the axis of a DataFrame, that counts the
            vectors. Several in a list, such as `["lat", "lon"]`, count them together. With `[]`
            each problem has one vector, and the result no dimension for it.
        data_dims: The dimensions of one vector of a DataArray. By default they are the last ones
            if their sizes fit `forward`, and otherwise the only ones that do.
        skipna: Take NaN in `y` as not measured. The masked entries of a masked array always are.

    Attributes:
        vectors: L, the number of vectors in one problem.
        shape: The shape of one vector of x.
        forwards: The operator F of each vector; of the first problem, if they differ.
        transforms: The operator R of each vector.
        noise_variance: An array of (batch..., vector), or None if it is to be estimated. It
            is 1 if each measurement has its own.
        real: Whether x is real.

    Examples:
        >>> problem = mmv.Problem(np.ones((3, 20)), transform=ops.Difference(20))
        >>> problem.vectors, problem.shape, problem.transforms[0].out_shape
        (3, (20,), (19,))
    """

    group_covariance: np.ndarray | None = None  # C_k of (3.14), which a method may bring
    least_offset = 0.0  # an offset is subtracted if it has at least this share of the data's energy
    paces = SINGLE, SERIES

    def __init__(
        self,
        y: Any,
        forward: Any = None,
        transform: Any = None,
        noise_variance: Any = None,
        *,
        noise_covariance: Any = None,
        vector_covariance: ArrayLike | None = None,
        real: bool = False,
        vector_dim: str | Sequence[str] | None = None,
        data_dims: Sequence[str] | None = None,
        skipna: bool = False,
        noise_model: str = "auto",
    ):
        check_choice("noise_model", noise_model, NOISE_MODELS)
        self.noise_model = noise_model
        given = inputs(y, forward, transform, vector_dim, data_dims)
        self.data, self._forward_batch = given.y.data, given.forward_batch
        self.skipna = skipna or has_mask(y)
        if isinstance(y, np.ndarray | list | tuple):
            for place, values in enumerate(self.data.read()):
                check_finite(values, place, self.skipna)
        shapes = self.data.shapes
        self.vectors = len(shapes)
        forwards, self.parameter_prior = with_prior(given.forwards, given.transforms)
        forwards = forwards or [Identity(shapes[0])]
        if not self._forward_batch:
            forwards = self._one_each(forwards, "forward operators")
        shape = self.shape = signal_shape(forwards, given.transforms)
        transforms = self._one_each(given.transforms or [Identity(shape)], "transforms")
        _check_data_shapes(forwards[: self.vectors], shapes)
        self.labels = result_labels(given.y, given.signal, forwards, transforms, shape)

        # Those of each vector, for each problem along `_forward_batch` in turn.
        self._all_forwards = once_each(lambda operator: fitted(operator, shape), forwards)
        self.forwards = self._all_forwards[: self.vectors]
        self.transforms = once_each(lambda operator: fitted(operator, shape), transforms)
        self.complex_data = self.data.dtype.kind == "c" or any(f.is_complex for f in forwards)
        takes_real = any(isinstance(f, Foreign) and f.takes_real for f in forwards)
        self.real = real or takes_real or not self.complex_data
        self.kernels = once_each(kernel, self.transforms)
        self._check_kernels()

        self.whiteners = self.vector_covariance = None
        if noise_covariance is not None:
            matrices = self._one_each(as_list(noise_covariance), "noise covariances")
            self.whiteners = once_each(whitener_of, matrices, self.forwards)
        if vector_covariance is not None:
            matrix = square_matrices(vector_covariance, "vector_covariance", self.vectors)
            left_inverse_root(matrix, "vector_covariance")  # raises unless it is a covariance
            self.vector_covariance = matrix
        self._check_noise_model()
        self.splits = vector_covariance is None
        if is_distribution(noise_variance):
            self._check_noise_prior(noise_variance)
            self.noise_prior, noise_variance = noise_variance, None
        if self.whiteners or vector_covariance is not None:
            self._forget_units(noise=None)  # the covariance may hold them, and not the variance
            noise_variance = 1.0 if noise_variance is None else noise_variance
        self.noise_variance = self._variances_within = None
        if noise_variance is not None:
            levels = variances_by_vector(noise_variance, given.y, self.labels, self.vectors)
            if levels is None:
                each = in_form_of(y, noise_variance, self.vectors)
                like_y = inputs(each, forward, transform, vector_dim, data_dims).y
                self._variances_within = like_y.data
                levels = np.ones((*self.labels.batch.values(), self.vectors))
            self.noise_variance = levels

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        """A scan's problem does not inherit from this class, which would make it import JAX."""
        return (cls is Problem and BaseProblem in other.__mro__) or NotImplemented

    def __repr__(self) -> str:
        batch = dict(self.labels.batch)
        return f"<Problem: {self.vectors} vectors of shape {self.shape}, batch {batch}>"

    def with_group_covariance(self, covariance: ArrayLike) -> Self:
        coupled, rows = copy(self), self.transforms[0].out_shape
        matrices = square_matrices(covariance, "group_covariance", self.vectors, rows)
        inverse_root(matrices, "group_covariance")  # raises unless they are positive definite
        coupled.group_covariance = matrices
        coupled.splits = False
        coupled._forget_units(rows=None)
        return coupled

    def as_images(self, shape: Shape, is_series: bool) -> Self:
        if common_shape([self.shape, shape]) is None:
            raise InputError(f"the signals have shape {self.shape}, not {shape}: correct `shape`")
        if not all(transform._is_identity for transform in self.transforms):
            warn("ImagePrior brings its own transform, so the problem's is not used: leave it out")
        # Such a prior predicts a pixel from its neighbours, but not a frequency from the others.
        in_pixels = all(f.in_shape == f.out_shape and not f.is_complex for f in self.forwards)
        if self.names_noise_model and not (in_pixels and self.noise_model == "student"):
            raise InputError(
                "the only noise_model of ImagePrior is 'student', for data that are themselves "
                "images: leave it out, or use Evidence with a transform"
            )
        images = super().as_images(shape, is_series)
        images.shape, images.transforms = shape, [Identity(shape)] * self.vectors
        images._all_forwards = once_each(lambda each: reshaped(each, shape), self._all_forwards)
        images.forwards = images._all_forwards[: self.vectors]
        images.kernels = [np.ones((1, *shape))] * self.vectors
        # A slight offset may be a chance fit, under an operator that hardly sees a constant. The
        # phase of a complex series turns about 0, so its offset stays unless it dominates.
        images.least_offset = 0.95 if is_series and not self.real else 0.01
        return images

    def kept_draws(self, chains: int) -> int:
        unknowns = self.vectors * math.prod(self.shape) * (1 if self.real else 2)
        numbers = unknowns + math.prod(self.transforms[0].out_shape)
        return KEPT_BYTES // (chains * numbers * np.finfo(self.data.dtype).dtype.itemsize)

    def with_shared_results(self, client: Any) -> Self:
        ready = copy(self)
        ready.data, within = self.data.with_shared_results(client), self._variances_within
        ready._variances_within = within and within.with_shared_results(client)
        return ready

    def select(self, index: Mapping[str, int], vectors: range) -> ProblemVectors:
        span, variances = slice(vectors.start, vectors.stop), self.noise_variance
        return ProblemVectors(
            data=self.data.select(index, vectors),
            first=vectors.start,
            forwards=self._forwards_at(index)[span],
            transforms=self.transforms[span],
            noise_variance=None if variances is None else variances[tuple(index.values())][span],
            variances_within=self._variances_within
            and self._variances_within.select(index, vectors),
            whiteners=self.whiteners and self.whiteners[span],
            real=self.real,
            complex_data=self.complex_data,
            vector_covariance=self.vector_covariance,
            group_covariance=self.group_covariance,
            windows=self.window_numbers(vectors),
            skipna=self.skipna,
            kernels=self.kernels[span],
            least_offset=self.least_offset,
            noise_model=self.noise_model,
        )

    def _forwards_at(self, index: Mapping[str, int]) -> list[Operator]:
        """The forward operator of each vector of the problem at `index`."""
        if not (sizes := self._forward_batch):
            return self.forwards
        number = int(np.ravel_multi_index([index[dim] for dim in sizes], tuple(sizes.values())))
        return self._all_forwards[number * self.vectors : (number + 1) * self.vectors]

    def is_small(self) -> bool:
        """Whether its solves are direct. Vectors that a covariance couples may count as one."""
        unknowns = math.prod(self.shape)
        if not (self.splits or self._can_rotate()):
            unknowns *= self.vectors
        return unknowns <= DENSE_LIMIT

    def _can_rotate(self) -> bool:
        if self.skipna or self._variances_within:  # each vector gets an operator of its own
            return False
        indexes = map(self.labels.index, range(self.labels.entries if self._forward_batch else 1))
        problems = (self.select(index, range(self.vectors)) for index in indexes)
        return all(problem.coupling().can_rotate() for problem in problems)

    def footprint(self) -> tuple[int, int]:
        data, rows = max(map(math.prod, self.data.shapes)), math.prod(self.transforms[0].out_shape)
        once, each = footprint(math.prod(self.shape), data, rows, self.data.dtype)
        return once + self._window_bytes(), each

    def settings(self) -> dict[str, Any]:
        sizes = self.labels.vector_sizes
        return {
            "forward": self._all_forwards,
            "transform": self.transforms,
            "real": self.real,
            "noise_covariance": self.whiteners,
            "vector_covariance": self.vector_covariance,
            "noise_variance": self.noise_variance,
            "variances_within": bool(self._variances_within) or None,
            "forward_batch": list(self._forward_batch) or None,
            "vector_dims": None if sizes is None else list(sizes.items()),
            "parameter_prior": self.parameter_prior,
            "noise_model": self.noise_model,
        }

    def settings_in_0_1(self) -> Any:
        names = ("_forwards", "_transforms", "_real", "_whiteners", "_across", "_noise")
        values = list(self.settings().values())
        known, added_since = values[: len(names)], values[len(names) : -1]
        if any(added_since) or self.names_noise_model:
            return None  # that release had no such problem
        return dict(zip(names, known, strict=True))

    def with_white_noise(self) -> Self:
        if self.noise_model != "auto":
            return self
        white = copy(self)
        white.noise_model = "white"
        return white

    @property
    def _is_whitened(self) -> bool:
        """Whether the noise is uneven within a vector, so that the groups hold other data."""
        return bool(self.whiteners or self._variances_within)

    def _forget_units(self, **unknown: None) -> None:
        self.labels = replace(self.labels, units=self.labels.units._replace(**unknown))

    def _one_each(self, things: list[Any], name: str) -> list[Any]:
        if len(things) not in (1, self.vectors):
            raise InputError(
                f"y has {self.vectors} vectors and there are {len(things)} {name}: "
                "give one for all, or one for each"
            )
        return things * (self.vectors // len(things))

    def _check_kernels(self) -> None:
        checked = set()
        for number, forward in enumerate(self._all_forwards):
            problem, vector = divmod(number, self.vectors)
            basis, name = self.kernels[vector], f"vector {vector}'s forward operator"
            if (pair := (id(forward), id(basis))) in checked:
                continue
            if self._forward_batch:
                name = f"at {replace(self.labels, batch=self._forward_batch).name(problem)}, {name}"
            check_common_kernel(forward, basis, self.real, name)
            checked.add(pair)

    def _check_noise_prior(self, distribution: Any) -> None:
        check_level("noise_variance", distribution)
        if self.whiteners or self.vector_covariance is not None:
            raise InputError(
                "a covariance of the noise makes its level known: leave out the covariance, or the "
                "distribution of noise_variance"
            )

    def _check_noise_model(self) -> None:
        if not self.names_noise_model:
            return
        if self.whiteners or (self.noise_model == "student" and self.vector_covariance is not None):
            raise InputError(
                f"noise_model={self.noise_model!r} is about single measurements, which the noise's "
                "covariance would mix: leave out one of the two"
            )


def with_operators(problem: object) -> Problem:
    """`problem`, for what needs its operators and its noise before a worker has read any data."""
    checked_problem(problem).forwards  # noqa: B018 (a problem that has none yet says why)
    return cast(Problem, problem)


def _check_data_shapes(forwards: list[Operator], shapes: list[Shape]) -> None:
    for place, (operator, given) in enumerate(zip(forwards, shapes, strict=True)):
        if common_shape([operator.out_shape, given]) is None:
            raise InputError(
                f"vector {place} of y has shape {given}, and its forward operator gives "
                f"{operator.out_shape}: put the vectors on the first axis of y, and use a "
                "DataArray for further dimensions"
            )
