"""pandas' DataFrames and Series as DataArrays."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.messages import VECTOR, signal_dims
from mmvdist.parameters import as_numbers
from mmvdist.problem.batch import POSTERIOR_NAMES

Table: TypeAlias = pd.DataFrame | pd.Series


def by_own_names(table: Table) -> xr.DataArray:
    """With dimensions that are named as the table's axes are, or else "index" and "columns"."""
    defaults = zip(table.axes, ("index", "columns"), strict=False)
    dims = [axis.name if isinstance(axis.name, str) else name for axis, name in defaults]
    if len(set(dims)) < len(dims):
        raise InputError(f"both axes of y are called {dims[0]!r}: change one with rename_axis")
    return _with_axes(xr.DataArray(_numbers(table), dims=dims), dims, table.axes)


def like_an_array(table: Table, expected: Shape | None) -> xr.DataArray:
    """With the meaning and the dimensions that its values alone would have.

    Each row is a vector. A Series is one vector, and so is a DataFrame of the `expected` shape.
    """
    values = _numbers(table)
    if values.ndim == 1 or values.shape == expected:
        dims = signal_dims(values.shape)
        array = xr.DataArray(values[None], dims=(VECTOR, *dims))
    elif expected == values.shape[:1] != values.shape[1:]:
        raise InputError(
            f"each of the {len(table)} rows of y is taken for a vector, but the operators fit its "
            f"columns: give vector_dim={by_own_names(table).dims[1]!r}"
        )
    else:
        dims = (VECTOR, *signal_dims(values.shape[1:]))
        array = xr.DataArray(values, dims=dims)
    return _with_axes(array, dims, table.axes)


def columns_of(matrix: pd.DataFrame) -> xr.DataArray:
    """An array with the labels of the signals that `matrix` acts on."""
    dims = signal_dims(matrix.shape[1:])
    return _with_axes(xr.DataArray(np.zeros(matrix.shape[1]), dims=dims), dims, [matrix.columns])


def _numbers(table: Table) -> np.ndarray:
    if isinstance(table, pd.DataFrame):
        _check_columns(table)
    dtypes = [table.dtype] if isinstance(table, pd.Series) else list(table.dtypes)
    is_nullable = np.asarray(table).dtype == object and all(d.kind in "biuf" for d in dtypes)
    values = table.to_numpy(float, na_value=np.nan) if is_nullable else table
    return as_numbers(values, "y", finite=False)


def _check_columns(table: pd.DataFrame) -> None:
    for name, dtype in table.dtypes.items():
        if dtype.kind not in "biufc":
            raise InputError(
                f"the column {name!r} of y holds {dtype} values: make it the index with set_index, "
                "drop it, or convert it to numbers"
            )


def _with_axes(array: xr.DataArray, dims: Sequence[str], axes: Sequence[pd.Index]) -> xr.DataArray:
    """`array` with each axis as the coordinate of a dimension, and also under its own name."""
    for dim, axis in zip(dims, axes, strict=True):
        taken = {*array.dims, *array.coords, *POSTERIOR_NAMES}
        names = [
            name if isinstance(name, str) and name not in taken and "/" not in name else None
            for name in axis.names
        ]
        if isinstance(axis, pd.MultiIndex):
            array = array.assign_coords(
                xr.Coordinates.from_pandas_multiindex(axis.set_names(names), dim)
            )
        elif names[0] or not axis.equals(pd.RangeIndex(len(axis))):
            labels = xr.Variable(dim, axis.rename(None))
            array = array.assign_coords({dim: labels, names[0] or dim: labels})
    return array
