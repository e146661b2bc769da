"""A forward operator as a DataArray: its rows meet the data by label, and its columns label x."""

import math
from typing import Any, NamedTuple

import xarray as xr

from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, reshaped
from mmvdist.operators.matrix import Matrix


class Aligned(NamedTuple):
    forwards: list[Operator]  # one, or one for each vector
    data_dims: list[str] | None  # None if the data have no names
    signal: xr.DataArray  # any array with the dimensions and coordinates of one vector of x


def aligned(forward: xr.DataArray, y: Any, vector_dim: str) -> Aligned:
    """`forward` as matrices whose rows are in the order of the data `y`.

    The dimensions that it shares with `y` are those of one vector, and its others are those of x.
    If they share none, its first dimension counts the measurements, in the data's order.
    """
    shared = [str(dim) for dim in getattr(y, "dims", ()) if dim in forward.dims]
    if len(shared) == forward.ndim == 2:  # names such as dim_0 and dim_1 say nothing
        return Aligned([Matrix(forward.values)], None, xr.DataArray())
    for dim in shared:
        forward = in_order_of(forward, y[dim], "the forward operator")
    named = [dim for dim in shared if dim != vector_dim]
    each = [vector_dim] if vector_dim in shared else []
    others = [str(dim) for dim in forward.dims if dim not in shared]
    rows, columns = (named, others) if named else (others[:1], others[1:])
    if not columns:
        raise InputError(
            f"the forward operator has the dimensions {forward.dims}, and none is left for x: give "
            "the one that counts the unknowns a name that y does not have"
        )
    forward = forward.transpose(*each, *rows, *columns)
    out_shape, in_shape = (tuple(forward.sizes[dim] for dim in dims) for dims in (rows, columns))
    matrices = forward.values.reshape(-1, math.prod(out_shape), math.prod(in_shape))
    forwards = [reshaped(Matrix(matrix), in_shape, out_shape) for matrix in matrices]
    signal = forward.isel(dict.fromkeys([*each, *rows], 0), drop=True)
    return Aligned(forwards, named or None, signal)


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
