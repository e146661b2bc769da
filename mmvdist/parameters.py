"""The base class of methods and priors, and checks on the arguments that users give."""

import math
from abc import ABCMeta
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Shape, is_traced
from mmvdist.errors import InputError
from mmvdist.precision import working_dtype


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
class Settings(metaclass=ABCMeta):
    """Every subclass is a frozen dataclass, whose fields a store keeps in the record of its run.

    The class keyword `kind` is its name in that record, so that the class itself can be renamed.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        cls._kind = kind or cls.__name__
        dataclass(frozen=True, eq=False)(cls)

    def _attributes(self) -> dict[str, Any]:
        """The fields that are single numbers or texts, for a result's attributes."""
        return {name: value for name, value in vars(self).items() if np.isscalar(value)}


def as_shape(shape: int | Iterable[int]) -> Shape:
    sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not sizes or not all(isinstance(n, int | np.integer) and n > 0 for n in sizes):
        raise InputError(f"a shape is one or more positive whole numbers, not {shape!r}")
    return tuple(map(int, sizes))


def as_numbers(values: ArrayLike, name: str, finite: bool = True) -> np.ndarray:
    """A private copy of `values` as floats. What JAX is tracing stays as it is."""
    if is_traced(values):
        return cast(np.ndarray, values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is ragged: give an array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {array.dtype} values: give an array of numbers")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries: fill them in")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity: remove or replace those entries")
    return array.astype(working_dtype(array.dtype))


def check_positive(name: str, value: Any, *, per_row: bool = False, required: bool = False) -> None:
    """Accept a positive number, an array of them if `per_row`, and None unless it is `required`."""
    if value is None and required:
        raise InputError(f"{name} must be a positive number; it is None")
    if value is None:
        return
    if is_distribution(value):
        raise InputError(
            f"{name} is a distribution, which only mmvdist.sample takes, and only for a scale or "
            "the noise variance: here give a number, or leave it out"
        )
    values = as_numbers(value, name)
    if np.iscomplexobj(values) or (values <= 0).any() or (values.ndim and not per_row):
        found = f"an array of shape {values.shape}" if values.ndim else value
        wanted = "a positive number, or one a row" if per_row else "a positive number"
        raise InputError(f"{name} must be {wanted}; it is {found}")


def is_distribution(value: object) -> bool:
    """Whether it is one of NumPyro's, which is slow to import."""
    return hasattr(value, "log_prob") and hasattr(value, "support")


def check_level(name: str, value: Any) -> None:
    """Accept None, a positive number or one a row, or a distribution of one positive number."""
    if not is_distribution(value):
        return check_positive(name, value, per_row=True)
    lowest = getattr(value.support, "lower_bound", -math.inf)
    is_proper = type(value).__name__ != "ImproperUniform"
    if value.shape() or value.support.is_discrete or np.any(lowest < 0) or not is_proper:
        raise InputError(
            f"the distribution of {name} must be a proper one of a single positive number, such as "
            f"LogNormal, Gamma or HalfCauchy; it is a {type(value).__name__} of shape "
            f"{value.shape()}"
        )


def check_count(name: str, value: Any, *, least: int = 1, optional: bool = False) -> None:
    """Accept a whole number of at least `least`, which is 0 or 1, and None if it is `optional`."""
    if optional and value is None:
        return
    if not isinstance(value, int | np.integer) or value < least:
        kind = "a positive whole number" if least else "a whole number, 0 or more"
        raise InputError(f"{name} must be {kind}; it is {value!r}")


def check_choice(name: str, value: Any, choices: tuple[object, ...]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise InputError(f"{name} is one of {', '.join(map(repr, choices))}, not {value!r}")


def per_row(name: str, value: Any, rows: Shape) -> float | np.ndarray:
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
