"""A forward operator as a DataArray: its rows meet the data by label, and its columns label x."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.io.store.labels import with_multi_indexes
from mmvdist.operators.base import Operator, reshaped
from mmvdist.operators.matrix import Matrix
from mmvdist.problem.batch import Labels


class Aligned(NamedTuple):
    forwards: list[Operator]  # one; or one for each vector, of each problem along `batch` in turn
    data_dims: list[str]  # none if the data have no names
    signal: xr.DataArray | None  # any array with the dimensions and coordinates of one vector of x
    batch: Mapping[str, int] = {}  # the dimensions along which problems have their own operators


def aligned(
    forward: xr.DataArray, y: Any, vector_dims: Sequence[str], data_dims: Sequence[str]
) -> Aligned:
    """`forward` as matrices whose rows are in the order of the data `y`.

    The dimensions that it shares with `y`, but for `vector_dims`, are those of one vector. If
    `data_dims` says which of them are, the rest count the problems. Its other dimensions are those
    of x. If it has none of one vector's, its first counts the measurements, in the data's order.
    """
    sizes = y.sizes if isinstance(y, xr.DataArray) else {}
    shared = [str(dim) for dim in sizes if dim in forward.dims]
    if len(shared) == forward.ndim == 2:  # names such as dim_0 and dim_1 say nothing
        return Aligned([Matrix(forward.values)], [], None)
    for dim in shared:
        forward = in_order_of(forward, y[dim], "the forward operator")
    beside = [dim for dim in shared if dim not in vector_dims]
    batch = {dim: sizes[dim] for dim in beside if data_dims and dim not in data_dims}
    named = [dim for dim in beside if dim not in batch]
    each = [dim for dim in vector_dims if dim in shared]
    others = [str(dim) for dim in forward.dims if dim not in shared]
    rows, columns = (named, others) if named else (others[:1], others[1:])
    if not columns:
        raise InputError(
            f"the forward operator has the dimensions {forward.dims}, and none is left for x: give "
            "the one that counts the unknowns a name that y does not have"
        )
    forward = forward.transpose(*batch, *each, *rows, *columns)
    out_shape, in_shape = (tuple(forward.sizes[dim] for dim in dims) for dims in (rows, columns))
    matrices = forward.values.reshape(-1, math.prod(out_shape), math.prod(in_shape))
    forwards = [reshaped(Matrix(matrix), in_shape, out_shape) for matrix in matrices]
    if batch or each:  # along a dimension that `forward` lacks, the vectors share an operator
        own = forward.shape[: len(batch) + len(each)]
        numbers = xr.Variable([*batch, *each], np.arange(len(forwards)).reshape(own))
        everywhere = numbers.set_dims(batch | {dim: sizes.get(dim, 1) for dim in vector_dims})
        forwards = [forwards[number] for number in everywhere.values.flat]
    by_problem = [name for name, coord in forward.coords.items() if batch.keys() & set(coord.dims)]
    first = dict.fromkeys([*batch, *each, *rows], 0)
    return Aligned(forwards, named, forward.drop_vars(by_problem).isel(first, drop=True), batch)


def on_dims_of_y(
    array: xr.DataArray,
    sizes: Mapping[str, int],
    labels: Labels,
    renamed: Mapping[str, str],
    name: str,
) -> xr.Variable:
    """`array` with these `sizes` of the data's dimensions, in the order of their `labels`."""
    array = array.rename({old: new for old, new in renamed.items() if old in array.dims})
    if not set(array.dims) <= set(sizes):
        raise InputError(
            f"{name} has the dimensions {array.dims}: it can vary only along those that count the "
            f"problems and the vectors, {tuple(sizes)}"
        )
    of_y = with_multi_indexes(xr.Dataset(coords=labels.coords), labels.levels)
    for dim in array.dims:
        wanted = (
            of_y[dim] if dim in of_y.indexes else xr.DataArray(range(sizes[str(dim)]), dims=[dim])
        )
        array = in_order_of(array, wanted, name)
    return array.variable.set_dims(dict(sizes))


def in_order_of(array: xr.DataArray, labels: xr.DataArray, name: str) -> xr.DataArray:
    """`array` at these `labels` of one dimension, where both have any."""
    (dim,) = labels.dims
    if dim in array.indexes and dim in labels.indexes:
        own, wanted = array.indexes[dim], labels.indexes[dim]
        if own.equals(wanted):
            return array
        if not own.is_unique:
            raise InputError(f"{name} has a label of {dim} twice: make them unique, or drop them")
        if len(missing := wanted.difference(own)):
            raise InputError(
                f"{name} lacks {len(missing)} labels of {dim}, such as {missing[0]!r}: add them, "
                "or select the others"
            )
        return array.isel({dim: own.get_indexer(wanted)})
    if array.sizes[dim] != labels.size:
        raise InputError(
            f"{name} has {array.sizes[dim]} entries along {dim}, where {labels.size} are needed: "
            "give both a coordinate, by which they are then matched"
        )
    return array
