"""`Problem`: what was measured, how, and in which transform the signals are sparse."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mmvdist.arrays import DENSE_LIMIT, Shape
from mmvdist.checks.operators import check_common_kernel, check_finite, kernel
from mmvdist.errors import InputError
from mmvdist.messages import VECTOR, signal_dims
from mmvdist.noise.model import NOISE_MODELS
from mmvdist.noise.whitening import inverse_root, whitener_of
from mmvdist.notices import warn
from mmvdist.operators import Convolution, Identity, Operator
from mmvdist.operators.base import common_shape, reshaped
from mmvdist.operators.foreign import Foreign
from mmvdist.parameters import as_numbers, check_choice
from mmvdist.problem.arguments import (
    as_list,
    as_operators,
    fitted,
    in_signals_order,
    once_each,
    signal_shape,
)
from mmvdist.problem.base import BaseProblem, checked_problem
from mmvdist.problem.batch import footprint
from mmvdist.problem.data import as_data, has_mask
from mmvdist.problem.grouping import ProblemVectors
from mmvdist.problem.labelled_operators import aligned, in_order_of
from mmvdist.problem.operator_images import SERIES, SINGLE

KEPT_BYTES = 2**28  # by default, the draws of one problem are thinned to about this size


class Problem(BaseProblem):
    """y_l = F_l x_l + noise for l = 1 ... L, where the R x_l are sparse in the same rows.

    Args:
        y: An array with the vectors on its first axis, a list of arrays, or a DataArray, lazy or
            not. A DataArray's dimensions other than `vector_dim` and those of one vector are
            independent problems. Results have the precision of `y`.
        forward: F: an operator, a dense or sparse matrix, a SciPy or PyLops `LinearOperator`, or a
            list with one a vector. The default is the identity. A DataArray is matched with `y` by
            the coordinates of the dimensions that they share, and its others label x.
        transform: R, in the same forms. The default is the identity.
        noise_variance: Of one real component: a number, one a vector, or a DataArray over the
            vector and batch dimensions. None estimates one level for all vectors of a problem.
        noise_covariance: Of the measured entries within a vector: a matrix, or one a vector.
        vector_covariance: Of the noise across vectors: an L × L matrix. Those of the last three
            arguments that are given multiply, and any one of them makes the noise known.
        noise_model: "white", "student" for noise with outliers, or "autoregressive" for noise that
            is correlated along the data's last axis. Under "auto", `Evidence` takes the noise as
            white if it is known, and otherwise unless the data clearly favour another model.
        real: Ask for a real x from complex data.
        vector_dim: The dimension of a DataArray that counts the vectors.
        data_dims: The dimensions of one vector of a DataArray. By default they are the last ones
            if their sizes fit `forward`, and otherwise the only ones that do.
        skipna: Take NaN in `y` as not measured. The masked entries of a masked array always are.

    Attributes:
        vectors: L, the number of vectors in one problem.
        shape: The shape of one vector of x.
        forwards: The operator F of each vector.
        transforms: The operator R of each vector.
        noise_variance: An array of (batch..., vector), or None if it is to be estimated.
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
        vector_dim: str | None = None,
        data_dims: Sequence[str] | None = None,
        skipna: bool = False,
        noise_model: str = "auto",
    ):
        check_choice("noise_model", noise_model, NOISE_MODELS)
        self.noise_model = noise_model
        signal = None
        if isinstance(forward, xr.DataArray):
            forward, named, signal = aligned(forward, y, vector_dim or VECTOR)
            data_dims = named or data_dims
            transform = in_signals_order(transform, signal)
        forwards = as_operators(forward, "forward")
        transforms = as_operators(transform, "transform")
        dims_of_x = signal_dims(_fullest_shape(forwards + transforms))
        self.data = as_data(y, vector_dim, data_dims, _data_shape(forwards, transforms), dims_of_x)
        self.skipna = skipna or has_mask(y)
        if isinstance(y, np.ndarray | list | tuple):
            for place, values in enumerate(self.data.read()):
                check_finite(values, place, self.skipna)
        shapes = self.data.shapes
        self.vectors = len(shapes)
        forwards = self._one_each(forwards or [Identity(shapes[0])], "forward operators")
        shape = signal_shape(forwards, transforms)
        transforms = self._one_each(transforms or [Identity(shape)], "transforms")
        _check_data_shapes(forwards, shapes)
        same_grid = all(isinstance(operator, Identity | Convolution) for operator in forwards)
        if same_grid and isinstance(y, xr.DataArray) and shapes[0] == shape:
            self.data = self.data.on_own_grid(signal_dims(shape))
        elif signal is not None and signal.shape == shape:
            self.data = self.data.on_grid_of(signal_dims(shape), signal)

        self.shape, self.labels = shape, self.data.labels
        self.forwards = once_each(lambda operator: fitted(operator, shape), forwards)
        self.transforms = once_each(lambda operator: fitted(operator, shape), transforms)
        self.complex_data = self.data.dtype.kind == "c" or any(f.is_complex for f in forwards)
        takes_real = any(isinstance(f, Foreign) and f.takes_real for f in forwards)
        self.real = real or takes_real or not self.complex_data
        self.kernels = once_each(kernel, self.transforms)
        once_each(self._check_kernels, self.forwards, self.kernels)
        self.whiteners = self._within_vectors(noise_covariance)
        self.vector_covariance = None
        if vector_covariance is not None:
            self.vector_covariance = self._across_vectors(vector_covariance, "vector_covariance")
        self.splits = vector_covariance is None
        if noise_variance is None and (self.whiteners or vector_covariance is not None):
            noise_variance = 1.0
        self.noise_variance = None if noise_variance is None else self._variances(noise_variance)

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        """A scan's problem does not inherit from this class, which would make it import JAX."""
        return (cls is Problem and BaseProblem in other.__mro__) or NotImplemented

    def __repr__(self) -> str:
        batch = dict(self.labels.batch)
        return f"<Problem: {self.vectors} vectors of shape {self.shape}, batch {batch}>"

    def with_group_covariance(self, covariance: ArrayLike) -> Self:
        coupled, rows = copy(self), self.transforms[0].out_shape
        coupled.group_covariance = self._across_vectors(covariance, "group_covariance", rows)
        coupled.splits = False
        return coupled

    def as_images(self, shape: Shape, is_series: bool) -> Self:
        if common_shape([self.shape, shape]) is None:
            raise InputError(f"the signals have shape {self.shape}, not {shape}: correct `shape`")
        if not all(transform._is_identity for transform in self.transforms):
            warn("ImagePrior brings its own transform, so the problem's is not used: leave it out")
        images = super().as_images(shape, is_series)
        images.shape, images.transforms = shape, [Identity(shape)] * self.vectors
        images.forwards = once_each(lambda forward: reshaped(forward, shape), self.forwards)
        # Such a prior does model a constant, so one is subtracted only if it dominates the data.
        images.kernels = [np.ones((1, *shape))] * self.vectors
        images.least_offset = 0.95
        return images

    def kept_draws(self, chains: int) -> int:
        unknowns = self.vectors * math.prod(self.shape) * (1 if self.real else 2)
        numbers = unknowns + math.prod(self.transforms[0].out_shape)
        return KEPT_BYTES // (chains * numbers * np.finfo(self.data.dtype).dtype.itemsize)

    def select(self, index: Mapping[str, int], vectors: range) -> ProblemVectors:
        span, variances = slice(vectors.start, vectors.stop), self.noise_variance
        return ProblemVectors(
            data=self.data.select(index, vectors),
            first=vectors.start,
            forwards=self.forwards[span],
            transforms=self.transforms[span],
            noise_variance=None if variances is None else variances[tuple(index.values())][span],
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

    def is_small(self) -> bool:
        """Whether its solves are direct. Vectors that a covariance couples may count as one."""
        unknowns = math.prod(self.shape)
        if not (self.splits or self._can_rotate()):
            unknowns *= self.vectors
        return unknowns <= DENSE_LIMIT

    def _can_rotate(self) -> bool:
        if self.skipna:  # gaps give each vector a forward operator of its own
            return False
        return self.select(self.labels.index(0), range(self.vectors)).coupling().can_rotate()

    def footprint(self) -> tuple[int, int]:
        data, rows = max(map(math.prod, self.data.shapes)), math.prod(self.transforms[0].out_shape)
        once, each = footprint(math.prod(self.shape), data, rows, self.data.dtype)
        return once + self._window_bytes(), each

    def settings(self) -> dict[str, Any]:
        return {
            "forward": self.forwards,
            "transform": self.transforms,
            "real": self.real,
            "noise_covariance": self.whiteners,
            "vector_covariance": self.vector_covariance,
            "noise_variance": self.noise_variance,
            "noise_model": None if self.noise_model in ("auto", "white") else self.noise_model,
        }

    def settings_in_0_1(self) -> Any:
        names = ("_forwards", "_transforms", "_real", "_whiteners", "_across", "_noise")
        *known, noise_model = self.settings().values()
        return noise_model or dict(zip(names, known, strict=True))

    def _one_each(self, things: list[Any], name: str) -> list[Any]:
        if len(things) not in (1, self.vectors):
            raise InputError(
                f"y has {self.vectors} vectors and there are {len(things)} {name}: "
                "give one for all, or one for each"
            )
        return things * (self.vectors // len(things))

    def _check_kernels(self, forward: Operator, basis: np.ndarray) -> None:
        place = [operator is forward for operator in self.forwards].index(True)
        check_common_kernel(forward, basis, self.real, f"vector {place}'s forward operator")

    def _variances(self, given: Any) -> np.ndarray:
        """The noise variances as (batch..., vector)."""
        sizes = {**self.labels.batch, self.labels.rename.get(VECTOR, VECTOR): self.vectors}
        try:
            values = self._matched(given, sizes) if isinstance(given, xr.DataArray) else given
            values = np.broadcast_to(as_numbers(values, "noise_variance"), tuple(sizes.values()))
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"noise_variance has shape {np.shape(given)}: give one number, or one for each of "
                f"the {self.vectors} vectors"
            ) from error
        if np.iscomplexobj(values) or (values <= 0).any():
            raise InputError("noise_variance must be positive: give None to have it estimated")
        return values.astype(float)

    def _matched(self, given: xr.DataArray, sizes: dict[str, int]) -> xr.Variable:
        """Labelled noise variances, in the order of the data's coordinates and with `sizes`."""
        given = given.rename(
            {old: new for old, new in self.data.renamed.items() if old in given.dims}
        )
        for dim in set(given.dims) & set(self.labels.coords):
            values = self.labels.coords[str(dim)].values
            given = in_order_of(given, xr.DataArray(values, {dim: values}, [dim]), "noise_variance")
        return given.variable.set_dims(sizes)

    def _within_vectors(self, given: Any) -> list[np.ndarray] | None:
        """For each vector, the matrix that whitens its flattened data."""
        if given is None:
            return None
        matrices = self._one_each(as_list(given), "noise covariances")
        return once_each(whitener_of, matrices, self.forwards)

    def _across_vectors(self, given: Any, name: str, rows: Shape = ()) -> np.ndarray:
        """A checked covariance across the vectors. If `rows` is given, each may have its own."""
        matrix, square = as_numbers(given, name), (self.vectors, self.vectors)
        if matrix.shape not in (square, (*rows, *square), (np.prod(rows), *square)):
            raise InputError(
                f"{name} has shape {matrix.shape}: for {self.vectors} vectors it must be {square}"
                + (f", or {(*rows, *square)} for one matrix a row" if rows else "")
            )
        inverse_root(matrix, name)  # raises unless it is positive definite
        return matrix.astype(np.result_type(matrix, float))


def with_operators(problem: object) -> Problem:
    """`problem`, for what needs its operators before a worker has read any data."""
    checked_problem(problem).forwards  # noqa: B018 (a problem that has none yet says why)
    return cast(Problem, problem)


def _fullest_shape(operators: list[Operator]) -> Shape:
    """The input shape with the most axes. The other operators may take a flattened signal."""
    return max((operator.in_shape for operator in operators), key=len, default=(1,))


def _data_shape(forwards: list[Operator], transforms: list[Operator]) -> Shape | None:
    """The shape that the operators imply for the first vector of y, if there are any."""
    if forwards:
        return forwards[0].out_shape
    return transforms[0].in_shape if transforms else None


def _check_data_shapes(forwards: list[Operator], shapes: list[Shape]) -> None:
    for place, (operator, given) in enumerate(zip(forwards, shapes, strict=True)):
        if common_shape([operator.out_shape, given]) is None:
            raise InputError(
                f"vector {place} of y has shape {given}, and its forward operator gives "
                f"{operator.out_shape}: put the vectors on the first axis of y, and use a "
                "DataArray for further dimensions"
            )
