"""Checks on the numbers that users give to priors and methods."""

import math
from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.operators.base import Shape, as_numbers


def check_positive(name: str, value: Any, *, per_row: bool = False) -> None:
    """Refuse all but None, a positive number, or with `per_row` an array of them."""
    if value is None:
        return
    values = as_numbers(value, name)
    if np.iscomplexobj(values) or (values <= 0).any() or (values.ndim and not per_row):
        found = f"an array of shape {values.shape}" if values.ndim else value
        raise InputError(
            f"{name} must be a positive number{', or one a row' * per_row}; it is {found}"
        )


def check_count(name: str, value: Any) -> None:
    """Refuse all but None or a positive whole number."""
    if value is not None and not (isinstance(value, int | np.integer) and value > 0):
        raise InputError(f"{name} must be a positive whole number; it is {value!r}")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} is one of {', '.join(map(repr, choices))}, not {value!r}")


def per_row(name: str, value: Any, rows: Shape) -> Any:
    """A number as it is, or an array with one value a row in the shape `rows`."""
    values = np.asarray(value, float)
    if values.size == 1:
        return values.item()
    if values.shape not in (rows, (math.prod(rows),)):
        raise InputError(
            f"{name} has shape {values.shape} and the transform's rows have shape {rows}: "
            "give one number, or one a row"
        )
    return values.reshape(rows)
