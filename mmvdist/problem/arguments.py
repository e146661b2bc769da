"""The operators that `Problem` is given, in the forms that it keeps."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.arrays import DENSE_LIMIT, Shape
from mmvdist.checks.operators import check_adjoint
from mmvdist.errors import InputError
from mmvdist.operators import Operator, as_operator
from mmvdist.operators.base import common_shape, reshaped
from mmvdist.operators.foreign import Foreign
from mmvdist.operators.matrix import Matrix
from mmvdist.problem.labelled_operators import in_order_of


def in_signals_order(transform: Any, signal: xr.DataArray | None) -> Any:
    """A transform that is a DataArray, with its columns in the order of the forward operator's."""
    if not isinstance(transform, xr.DataArray) or signal is None or signal.ndim != 1:
        return transform
    if (dim := signal.dims[0]) not in transform.dims:
        return transform
    return in_order_of(transform, signal[dim], "the transform").transpose(..., dim)


def as_list(given: Any) -> list[Any]:
    """One matrix, or several, as a list."""
    if isinstance(given, list | tuple) and given:
        several = isinstance(given[0], Operator) or len(np.shape(given[0])) == 2
    else:
        several = getattr(given, "ndim", None) == 3
    return list(given) if several else [given]


def as_operators(given: Any, name: str) -> list[Operator]:
    if given is None:
        return []
    operators = once_each(as_operator, as_list(given))
    once_each(lambda operator: check_adjoint(operator, name), operators)
    return operators


def fitted(operator: Operator, shape: Shape) -> Operator:
    """`operator` on signals of `shape`. Small ones that call back into Python become matrices."""
    if isinstance(operator, Foreign) and math.prod(shape) <= DENSE_LIMIT:
        return reshaped(Matrix(operator.to_matrix()), shape, operator.out_shape)
    return reshaped(operator, shape)


def once_each(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    """Like `map`, but `function` is called only once for arguments that are the same objects."""
    rows = list(zip(*columns, strict=True))
    distinct = {tuple(map(id, row)): row for row in rows}
    found = {key: function(*row) for key, row in distinct.items()}
    return [found[tuple(map(id, row))] for row in rows]


def signal_shape(forwards: list[Operator], transforms: list[Operator]) -> Shape:
    """The shape of one vector of x, on which all the operators must agree."""
    shape = common_shape([operator.in_shape for operator in (*forwards, *transforms)])
    if shape is None:
        raise InputError(
            f"forward takes shape {_listed(f.in_shape for f in forwards)} and transform "
            f"{_listed(r.in_shape for r in transforms) or 'is the identity'}: "
            "all must act on signals of one shape"
        )
    if len({operator.out_shape for operator in transforms}) > 1:
        raise InputError(
            f"the transforms give shapes {_listed(r.out_shape for r in transforms)}: "
            "to share θ they need the same rows"
        )
    return shape


def _listed(shapes: Any) -> str:
    return " and ".join(map(str, dict.fromkeys(shapes)))
