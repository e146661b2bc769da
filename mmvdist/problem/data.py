"""The measurements `y` in any of their forms, left unread if they are lazy."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.io.store.labels import multi_indexes
from mmvdist.messages import ERROR_DRAW, VECTOR
from mmvdist.parameters import as_numbers
from mmvdist.precision import working_dtype
from mmvdist.problem.batch import Labels

# Names in a result. A dimension or coordinate of the user's that has one gets an underscore.
RESERVED = {"x", "theta", "std", "noise_variance", "converged", "coefficient", "round"}
RESERVED |= {"objective", "change", "residual", "seconds", "reliable", "x_draws", ERROR_DRAW}


def free_names(array: xr.DataArray, taken: Iterable[str] = ()) -> dict[Hashable, str]:
    """New names for those dimensions and coordinates of `array` that a result needs itself."""
    own = {*array.dims, *array.coords}
    names: dict[Hashable, str] = {}
    for name in own & RESERVED.union(taken):
        names[name] = f"{name}_"
        while names[name] in own:
            names[name] += "_"
    return names


@dataclass(frozen=True)
class Data:
    """Either one variable (batch..., vector, data...), or one array a vector if shapes differ."""

    values: xr.Variable | list[np.ndarray]
    labels: Labels = field(default_factory=Labels)
    grid: Mapping[str, xr.Variable] = field(default_factory=dict)  # the data dimensions' coords
    renamed: Mapping[Hashable, str] = field(default_factory=dict)  # by `free_names`

    @property
    def shapes(self) -> list[Shape]:
        """The shape of each vector."""
        if isinstance(self.values, list):
            return [each.shape for each in self.values]
        count, *shape = self.values.shape[len(self.labels.batch) :]
        return [tuple(shape)] * count

    @property
    def dtype(self) -> np.dtype:
        arrays = self.values if isinstance(self.values, list) else [self.values]
        return working_dtype(np.result_type(*(each.dtype for each in arrays)))

    def select(self, index: Mapping[str, int], vectors: range) -> "Data":
        span = slice(vectors.start, vectors.stop)
        if isinstance(self.values, list):
            return Data(self.values[span])
        selected = self.values[(*index.values(), span)]
        if selected.chunks is None:
            return Data(selected)
        if _persisting_client(selected):
            return Data(_loaded(selected))
        import dask

        # Without culling, each worker would be sent the graph of the whole array.
        return Data(dask.optimize(selected)[0])

    def read(self) -> list[np.ndarray]:
        values = self.values if isinstance(self.values, list) else _loaded(self.values).values
        return [np.asarray(each, self.dtype) for each in values]

    def on_own_grid(self, dims: Sequence[str]) -> "Data":
        """A copy in which x, whose dimensions are `dims`, is labelled like the data."""
        assert isinstance(self.values, xr.Variable)
        return self._with_signal(dims, self.values.dims[-len(dims) :], self.grid)

    def on_grid_of(self, dims: Sequence[str], signal: xr.DataArray) -> "Data":
        """A copy in which x, whose dimensions are `dims`, is labelled like `signal`."""
        signal = signal.rename(free_names(signal, {*self.labels.coords, *self.labels.batch}))
        coords = {str(name): c.variable.to_base_variable() for name, c in signal.coords.items()}
        return self._with_signal(dims, signal.dims, coords)

    def _with_signal(
        self, dims: Sequence[str], names: Sequence[Hashable], coords: Mapping[str, xr.Variable]
    ) -> "Data":
        rename = {**self.labels.rename, **dict(zip(dims, map(str, names), strict=True))}
        coords = {**self.labels.coords, **coords}
        return replace(self, labels=replace(self.labels, rename=rename, coords=coords))


def _loaded(variable: Any) -> Any:
    """Read a variable in this thread. If it is persisted, only its own client can fetch it."""
    return variable.compute(scheduler=_persisting_client(variable) or "synchronous")


def _persisting_client(variable: Any) -> Any:
    """The Dask client on whose cluster `variable` is persisted, or None."""
    tasks = (variable.__dask_graph__() or {}).values()
    return next((task.client for task in tasks if hasattr(task, "client")), None)


def has_mask(y: Any) -> bool:
    """Whether `y` is a masked array, lazy or not, or a list with one."""
    if isinstance(y, list | tuple):
        return any(map(np.ma.isMaskedArray, y))
    return np.ma.isMaskedArray(getattr(y, "_meta", y))


def _with_nan(y: Any) -> Any:
    """A masked array as a plain one, with NaN under its mask."""
    if not np.ma.isMaskedArray(y) or y.dtype.kind not in "biufc":
        return y
    return np.ma.filled(y.astype(working_dtype(y.dtype)), np.nan)


def as_data(
    y: Any,
    vector_dim: str | None,
    data_dims: Sequence[str] | None,
    expected: Shape | None,
    signal_dims: Sequence[str],
) -> Data:
    """`y`, for operators that give the shape `expected` and take an x with `signal_dims`."""
    if isinstance(y, xr.DataArray):
        return _labelled(y, vector_dim, data_dims, expected, signal_dims)
    if vector_dim is not None or data_dims is not None:
        raise InputError("vector_dim and data_dims name dimensions of a DataArray: y has no names")
    if isinstance(y, list | tuple) and y and np.ndim(y[0]):
        return Data(
            [as_numbers(_with_nan(one), f"y[{n}]", finite=False) for n, one in enumerate(y)]
        )
    if hasattr(y, "dask"):
        array = y.map_blocks(_with_nan) if has_mask(y) else y
    else:
        array = as_numbers(_with_nan(y), "y", finite=False)
    if not array.ndim or not array.size:
        raise InputError(f"y has shape {array.shape}: give an array with vectors on its first axis")
    if array.ndim == 1 or array.shape == expected:
        array = array[None]
    return Data(xr.Variable([f"axis_{axis}" for axis in range(array.ndim)], array))


def _labelled(
    y: xr.DataArray,
    vector_dim: str | None,
    data_dims: Sequence[str] | None,
    expected: Shape | None,
    signal_dims: Sequence[str],
) -> Data:
    vector_dim = vector_dim or VECTOR
    if vector_dim not in y.dims:
        raise InputError(
            f"y has the dimensions {y.dims} and none is called {vector_dim!r}: "
            "name the one that counts the vectors with vector_dim="
        )
    if y.dtype.kind not in "biufc" or not y.size:
        raise InputError(f"y holds {y.size} {y.dtype} values: give an array of numbers")
    others = {str(dim): size for dim, size in y.sizes.items() if dim != vector_dim}
    if isinstance(data_dims, str):
        data_dims = [data_dims]
    dims = data_dims or _match(others, expected)
    if not dims or not set(dims) <= set(others):
        raise InputError(
            f"y has the dimensions {others} beside {vector_dim!r}, and one vector has shape "
            f"{expected}: name a vector's dimensions, in order, with data_dims="
        )
    renamed = free_names(y, set(signal_dims) - set(dims))
    y, vector_dim = y.rename(renamed), renamed.get(vector_dim, vector_dim)
    dims = [renamed.get(dim, dim) for dim in dims]
    batch = {str(dim): size for dim, size in y.sizes.items() if dim not in (vector_dim, *dims)}
    levels = multi_indexes(y)
    y = y.reset_index(list(levels))
    coords = {str(name): _loaded(c.variable.to_base_variable()) for name, c in y.coords.items()}
    grid = {name: coord for name, coord in coords.items() if set(coord.dims) & set(dims)}
    kept = {name: coord for name, coord in coords.items() if name not in grid}
    values = y.variable.transpose(*batch, vector_dim, *dims)
    return Data(values, Labels(batch, {VECTOR: vector_dim}, kept, levels=levels), grid, renamed)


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
