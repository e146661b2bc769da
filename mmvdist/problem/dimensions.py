"""Which dimensions of `y` count the problems, which the vectors, and which make up one vector."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import xarray as xr

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.io.store.labels import multi_indexes
from mmvdist.messages import ERROR_DRAW, VECTOR
from mmvdist.problem.batch import VECTOR_DIMS, Labels
from mmvdist.problem.data import Data, loaded, unlabelled_data

Dims = str | Sequence[str] | None

# Names in a result. A dimension or coordinate of the user's that has one gets an underscore.
RESERVED = {"x", "theta", "std", "noise_variance", "converged", "coefficient", "round"}
RESERVED |= {"objective", "change", "residual", "seconds", "reliable", "x_draws", ERROR_DRAW}
RESERVED |= {"row_probability", "outlier_probability"}


@dataclass(frozen=True)
class Grid:
    """Some dimensions of an array, and the coordinates that lie on any of them."""

    dims: tuple[str, ...]
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # as in `Labels`

    @classmethod
    def of(cls, array: xr.DataArray) -> Self:
        """All dimensions and coordinates of `array`."""
        levels = multi_indexes(array)
        coords = array.reset_index(list(levels)).coords
        variables = {str(name): loaded(c.variable.to_base_variable()) for name, c in coords.items()}
        return cls(tuple(map(str, array.dims)), variables, levels)

    def split(self, dims: Sequence[str]) -> tuple["Grid", "Grid"]:
        """The part on `dims`, and the rest."""
        on_dims = {name: c for name, c in self.coords.items() if set(c.dims) & set(dims)}
        others = {name: c for name, c in self.coords.items() if name not in on_dims}
        rest = tuple(dim for dim in self.dims if dim not in dims)
        return (
            Grid(tuple(dims), on_dims, {d: n for d, n in self.levels.items() if d in dims}),
            Grid(rest, others, {d: n for d, n in self.levels.items() if d in rest}),
        )

    def renamed(self, names: Mapping[str, str]) -> "Grid":
        """With these dimensions and coordinates under new names."""

        def new(old: Iterable[Hashable]) -> tuple[str, ...]:
            return tuple(names.get(str(name), str(name)) for name in old)

        coords = [coord.copy(deep=False) for coord in self.coords.values()]
        for coord in coords:
            coord.dims = new(coord.dims)
        levels = dict(zip(new(self.levels), map(new, self.levels.values()), strict=True))
        return Grid(new(self.dims), dict(zip(new(self.coords), coords, strict=True)), levels)

    def free_names(self, taken: Iterable[str] = ()) -> dict[str, str]:
        """New names for those of its own that are `taken`, or that a result needs itself."""
        own, taken = {*self.dims, *self.coords}, RESERVED.union(taken)
        names: dict[str, str] = {}
        for name in sorted(own & taken):
            names[name] = unused(name, {*own, *taken, *names.values()})
        return names


def unused(name: str, taken: set[str]) -> str:
    """`name` with as many underscores as it needs to be new."""
    while name in taken:
        name += "_"
    return name


class Measured(NamedTuple):
    """`y`, taken apart."""

    data: Data
    labels: Labels  # of the problems and the vectors
    grid: Grid | None = None  # of one vector, if it has names
    renamed: Mapping[str, str] = {}  # the names that were `RESERVED`
    units: str | None = None


def vector_dims_of(y: Any, vector_dim: Dims) -> list[str]:
    """The dimensions that count the vectors. A record with only one dimension has none."""
    if vector_dim is None or vector_dim == "":
        is_record = isinstance(y, xr.DataArray) and y.ndim == 1 and VECTOR not in y.dims
        return [] if is_record else [VECTOR]
    return _as_names(vector_dim, "vector_dim")


def data_dims_of(data_dims: Dims) -> list[str]:
    return [] if data_dims is None else _as_names(data_dims, "data_dims")


def _as_names(given: Any, argument: str) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{argument} is {given!r}: name a dimension of y, or list different ones")
    return names


def measured(
    y: Any,
    vector_dims: Sequence[str],
    data_dims: Sequence[str],
    expected: Shape | None,
    signal_dims: Sequence[str],
) -> Measured:
    """`y`, for operators that give the shape `expected` and take an x with `signal_dims`."""
    if isinstance(y, xr.DataArray):
        return _labelled(y, vector_dims, data_dims, expected, signal_dims)
    if data_dims or set(vector_dims) - {VECTOR}:
        raise InputError("vector_dim and data_dims name dimensions of a DataArray: y has no names")
    labels = Labels() if vector_dims else Labels(vector_sizes={}, attrs={VECTOR_DIMS: []})
    return Measured(unlabelled_data(y, expected, not vector_dims), labels)


def _labelled(
    y: xr.DataArray,
    vector_dims: Sequence[str],
    data_dims: Sequence[str],
    expected: Shape | None,
    signal_dims: Sequence[str],
) -> Measured:
    data_dims = _checked_data_dims(y, vector_dims, data_dims, expected)
    batch_dims = [str(dim) for dim in y.dims if dim not in (*vector_dims, *data_dims)]
    values = y.variable.transpose(*batch_dims, *vector_dims, *data_dims)
    whole = Grid.of(y)
    renamed = whole.free_names((set(signal_dims) - set(data_dims)) | ({VECTOR} & set(batch_dims)))
    grid, rest = whole.renamed(renamed).split([renamed.get(dim, dim) for dim in data_dims])
    batch, vectors = (
        {renamed.get(dim, dim): y.sizes[dim] for dim in dims} for dims in (batch_dims, vector_dims)
    )
    if len(vectors) == 1:
        labels = Labels(batch, {VECTOR: next(iter(vectors))}, rest.coords, levels=rest.levels)
    else:
        attrs = {VECTOR_DIMS: list(vectors)}
        labels = Labels(batch, {}, rest.coords, attrs, rest.levels, vectors)
    units = y.attrs.get("units")
    data = Data([values], len(batch), len(vectors))
    return Measured(data, labels, grid, renamed, units if isinstance(units, str) else None)


def _checked_data_dims(
    y: xr.DataArray, vector_dims: Sequence[str], given: Sequence[str], expected: Shape | None
) -> Sequence[str]:
    if not all(isinstance(dim, str) for dim in y.dims):
        raise InputError(f"y has the dimensions {y.dims}: rename them so that all are text")
    if missing := [dim for dim in vector_dims if dim not in y.dims]:
        raise InputError(
            f"y has the dimensions {y.dims} and none is called {missing[0]!r}: name those that "
            "count the vectors with vector_dim=, or give vector_dim=[] for problems of one vector"
        )
    if y.dtype.kind not in "biufc" or not y.size:
        raise InputError(f"y holds {y.size} {y.dtype} values: give an array of numbers")
    others = {str(dim): size for dim, size in y.sizes.items() if dim not in vector_dims}
    dims = given or _match(others, expected)
    if not dims or not set(dims) <= set(others):
        beside = f" beside {', '.join(map(repr, vector_dims))}" if vector_dims else ""
        raise InputError(
            f"y has the dimensions {others}{beside}, and one vector has shape "
            f"{expected}: name a vector's dimensions, in order, with data_dims="
        )
    return dims


def _match(sizes: Mapping[str, int], expected: Shape | None) -> list[str]:
    """The dimensions of one vector: the last ones if they fit, else the only ones that do."""
    names, shape = list(sizes), tuple(sizes.values())
    if expected is None:
        return names[-1:]
    if shape[-len(expected) :] == expected:
        return names[-len(expected) :]
    fitting = [name for name in names if sizes[name] in expected]
    if tuple(sizes[name] for name in fitting) == expected:
        return fitting
    for first in range(len(names)):  # an operator on flat vectors may take several dimensions
        if (math.prod(shape[first:]),) == expected:
            return names[first:]
    return []
