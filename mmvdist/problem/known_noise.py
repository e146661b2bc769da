"""What the user knows of the noise: its variances and covariances, checked against the data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.operators.whitened import Whitened
from mmvdist.parameters import as_numbers
from mmvdist.problem.batch import Labels
from mmvdist.problem.dimensions import Measured
from mmvdist.problem.labelled_operators import in_order_of, on_dims_of_y

NOT_POSITIVE = "noise_variance must be positive: give None to have it estimated"


def variances_by_vector(given: Any, y: Measured, labels: Labels, vectors: int) -> NDArray | None:
    """The variances as (batch..., vector), or None if they vary within a vector."""
    sizes = {**labels.batch, **labels.vector_dims(vectors)}
    shape, flat = tuple(sizes.values()), (*labels.batch.values(), vectors)
    if isinstance(given, pd.Series):
        given = _by_label(given, labels, vectors)
    if isinstance(given, xr.DataArray):
        if y.grid and {y.renamed.get(str(dim), dim) for dim in given.dims} & set(y.grid.dims):
            return None
        given = on_dims_of_y(given, sizes, labels, y.renamed, "noise_variance")
    try:
        shape = flat if np.shape(given) == (vectors,) and labels.vector_sizes else shape
        np.broadcast_to(np.empty(np.shape(given), []), shape)
    except ValueError:
        return None
    values = as_numbers(given, "noise_variance")
    if np.iscomplexobj(values) or (values <= 0).any():
        raise InputError(NOT_POSITIVE)
    return np.broadcast_to(values, shape).reshape(flat).astype(float)


def _by_label(variances: pd.Series, labels: Labels, vectors: int) -> pd.Series:
    """In the order of the vectors, if it has just their labels."""
    for dim in labels.vector_dims(vectors).keys() & labels.coords.keys():
        own = pd.Index(labels.coords[dim].values)
        if variances.index.is_unique and set(variances.index) == set(own):
            return variances.reindex(own)
    return variances


def in_form_of(y: Any, variances: Any) -> Any:
    """A variance for each measurement, in the form in which `y` was given. Lazy ones stay lazy."""
    if isinstance(y, xr.DataArray) and isinstance(variances, xr.DataArray):
        if unknown := set(variances.dims) - set(y.dims):
            raise InputError(f"noise_variance has a dimension that y lacks: {unknown.pop()!r}")
        for dim in variances.dims:
            variances = in_order_of(variances, y[dim], "noise_variance")
        return y.copy(data=variances.variable.set_dims(y.sizes).data)
    if isinstance(y, pd.DataFrame | pd.Series) and isinstance(variances, type(y)):
        return variances.reindex_like(y)
    try:
        if isinstance(y, list | tuple) and len(set(map(np.shape, y))) > 1:
            pairs = zip(variances, y, strict=True)
            return [np.broadcast_to(own, np.shape(vector)) for own, vector in pairs]
        values = np.broadcast_to(variances, np.shape(y))
    except ValueError as error:
        raise InputError(
            "the shape of noise_variance does not fit y: give one number, one for each vector, or "
            "one for each measurement"
        ) from error
    if isinstance(y, pd.DataFrame | pd.Series):
        return type(y)(values, *y.axes)
    return y.copy(data=values) if isinstance(y, xr.DataArray) else values


def weighted(y: NDArray, forward: Operator, variances: NDArray) -> tuple[NDArray, Operator, float]:
    """One vector and its operator, scaled so that all measurements have one noise variance.

    That variance comes third. It is the harmonic mean, which leaves the operator's gain as it was.
    """
    measured, variances = np.broadcast_to(forward.measured(), y.shape), variances.reshape(y.shape)
    known = variances[measured]
    if np.iscomplexobj(known) or not np.all((known > 0) & (known < np.inf)):
        raise InputError(
            "noise_variance must be positive and finite wherever y was measured: to leave a "
            "measurement out, set y to NaN there and give skipna=True"
        )
    precisions = measured / np.where(measured, variances, 1).astype(float)
    level = max(known.size, 1) / (precisions.sum() or 1.0)
    scales = np.sqrt(level * precisions).astype(y.real.dtype)
    return scales * y, Whitened(forward, scales, 0 * scales, np.zeros(y.shape, int)), level


def square_matrices(given: Any, name: str, vectors: int, rows: Shape = ()) -> NDArray:
    """A matrix across the vectors. If `rows` is given, each of them may have its own."""
    matrix, square = as_numbers(given, name), (vectors, vectors)
    if matrix.shape not in (square, (*rows, *square), (np.prod(rows), *square)):
        raise InputError(
            f"{name} has shape {matrix.shape}: for {vectors} vectors it must be {square}"
            + (f", or {(*rows, *square)} for one matrix a row" if rows else "")
        )
    return matrix.astype(np.result_type(matrix, float))
