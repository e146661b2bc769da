"""The numbers of the measurements `y`, left unread if they are lazy."""

import math
from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.parameters import as_numbers
from mmvdist.precision import working_dtype
from mmvdist.problem.batch import boxes

if TYPE_CHECKING:
    from mmvdist.problem.lazy import LazyArray


class Data:
    """Vectors in order, in blocks with the axes (batch..., vector..., data...).

    An array is one block. A list has a block for each vector, since their shapes may differ. A
    selection has no batch axes, and as many blocks as it takes to cover its vectors.
    """

    def __init__(self, blocks: list[xr.Variable], batch_axes: int = 0, vector_axes: int = 1):
        self.blocks, self.batch_axes, self.vector_axes = blocks, batch_axes, vector_axes

    def _vector_shape(self, block: xr.Variable) -> Shape:
        return block.shape[self.batch_axes : self.batch_axes + self.vector_axes]

    def _data_shape(self, block: xr.Variable) -> Shape:
        return block.shape[self.batch_axes + self.vector_axes :]

    @property
    def shapes(self) -> list[Shape]:
        """The shape of each vector."""
        return [
            shape
            for block in self.blocks
            for shape in [self._data_shape(block)] * math.prod(self._vector_shape(block))
        ]

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(np.result_type(*(block.dtype for block in self.blocks)))

    @cached_property
    def _lazy(self) -> "LazyArray | None":
        (block,) = self.blocks
        if block.chunks is None:
            return None
        from mmvdist.problem.lazy import LazyArray  # Dask's arrays are slow to import

        return LazyArray(block.data, self.batch_axes, _persisting_client(block))

    def with_shared_results(self, client: Any) -> Self:
        """A copy that has computed what the problems of a lazy batch have in common."""
        if math.prod(self.blocks[0].shape[: self.batch_axes]) == 1 or self._lazy is None:
            return self
        ready = copy(self)
        ready._lazy = self._lazy.with_shared_results(client)
        return ready

    def select(self, index: Mapping[str, int], vectors: range) -> "Data":
        if len(self.blocks) > 1:
            return Data(self.blocks[vectors.start : vectors.stop], vector_axes=0)
        (block,), dims = self.blocks, self.blocks[0].dims[self.batch_axes :]
        places: list[tuple[int | slice, ...]] = [
            (*index.values(), *box) for box in boxes(vectors, self._vector_shape(block))
        ]
        if self._lazy is None:
            parts = [block[(*place, ...)] for place in places]
        else:
            parts = [xr.Variable(dims, self._lazy.select(place)) for place in places]
        return Data(parts, vector_axes=self.vector_axes)

    def read(self) -> list[np.ndarray]:
        """One array for each vector of one problem."""
        dtype, vectors = self.dtype, list[np.ndarray]()
        for block in self.blocks:
            values = np.asarray(loaded(block).values, dtype)
            vectors.extend(values.reshape(-1, *self._data_shape(block)))
        return vectors


def loaded(variable: xr.Variable) -> xr.Variable:
    """Read a variable in this thread. If it is persisted, only its own client can fetch it."""
    return variable.compute(scheduler=_persisting_client(variable) or "synchronous")


def _persisting_client(variable: xr.Variable) -> Any:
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


def unlabelled_data(y: Any, expected: Shape | None, is_one_vector: bool) -> Data:
    """An array or a list of them, for operators that give the shape `expected`."""
    if isinstance(y, list | tuple) and y and np.ndim(y[0]) and not is_one_vector:
        each = [as_numbers(_with_nan(one), f"y[{n}]", finite=False) for n, one in enumerate(y)]
        return Data(list(map(_as_block, each)), vector_axes=0)
    if hasattr(y, "dask"):
        array = y.map_blocks(_with_nan) if has_mask(y) else y
    else:
        array = as_numbers(_with_nan(y), "y", finite=False)
    if not array.ndim or not array.size:
        raise InputError(f"y has shape {array.shape}: give an array with vectors on its first axis")
    is_one_vector = is_one_vector or array.ndim == 1 or array.shape == expected
    return Data([_as_block(array)], vector_axes=0 if is_one_vector else 1)


def _as_block(array: Any) -> xr.Variable:
    return xr.Variable([f"axis_{axis}" for axis in range(array.ndim)], array)
