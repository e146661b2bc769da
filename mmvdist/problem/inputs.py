"""`y`, `forward` and `transform` in any of their forms, as data, operators and their labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.messages import signal_dims
from mmvdist.operators import Operator
from mmvdist.problem import tables
from mmvdist.problem.arguments import as_operators, in_signals_order
from mmvdist.problem.dimensions import Dims, Measured, data_dims_of, measured, vector_dims_of
from mmvdist.problem.labelled_operators import aligned


class Inputs(NamedTuple):
    y: Measured
    forwards: list[Operator]  # none if none was given; else as in `Aligned`
    transforms: list[Operator]
    signal: xr.DataArray | None  # with the labels that the forward operator gives to x
    forward_batch: Mapping[str, int]  # the dimensions along which the forward operators differ


def inputs(y: Any, forward: Any, transform: Any, vector_dim: Dims, data_dims: Dims) -> Inputs:
    if isinstance(y, xr.Dataset):
        raise InputError(
            f"y is a Dataset with the variables {list(y.data_vars)}: choose one, as in y[name], or "
            'make them the vectors with y.to_dataarray("vector")'
        )
    if isinstance(y, tables.Table) and (vector_dim is not None or data_dims is not None):
        y = tables.by_own_names(y)
    vector_dims, data_dims = vector_dims_of(y, vector_dim), data_dims_of(data_dims)
    signal = tables.columns_of(forward) if isinstance(forward, pd.DataFrame) else None
    batch: Mapping[str, int] = {}
    if isinstance(forward, xr.DataArray):
        forward, named, signal, batch = aligned(forward, y, vector_dims, data_dims)
        data_dims, transform = named or data_dims, in_signals_order(transform, signal)
    forwards, transforms = as_operators(forward, "forward"), as_operators(transform, "transform")
    expected = _data_shape(forwards, transforms)
    if isinstance(y, tables.Table):
        y = tables.like_an_array(y, expected)
        data_dims = y.dims[1:]
    dims_of_x = signal_dims(_fullest_shape(forwards + transforms))
    data = measured(y, vector_dims, data_dims, expected, dims_of_x)
    batch = {data.renamed.get(dim, dim): size for dim, size in batch.items()}
    return Inputs(data, forwards, transforms, signal, batch)


def _fullest_shape(operators: list[Operator]) -> Shape:
    """The input shape with the most axes. The other operators may take a flattened signal."""
    return max((operator.in_shape for operator in operators), key=len, default=(1,))


def _data_shape(forwards: list[Operator], transforms: list[Operator]) -> Shape | None:
    """The shape that the operators imply for the first vector of y, if there are any."""
    if forwards:
        return forwards[0].out_shape
    return transforms[0].in_shape if transforms else None
