"""Groups of rows that share a θ, such as the three directions of a dipole."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Shape
from mmvdist.errors import InputError


class RowGroups(NamedTuple):
    """The number of each row's group, in the shape of θ. With None, each row is on its own."""

    numbers: NDArray | None = None

    @property
    def sizes(self) -> NDArray | int:
        """For each row, how many rows its group has."""
        return 1 if self.numbers is None else np.bincount(self.numbers.ravel())[self.numbers]

    @property
    def members(self) -> NDArray:
        """The flat indices of each group's rows, as (group, member), filled up with −1."""
        numbers = np.asarray(self.numbers).ravel()
        sizes = np.bincount(numbers)
        members = np.full((len(sizes), sizes.max()), -1)
        members[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(numbers, kind="stable")
        return members

    def mean(self, values: ArrayLike) -> NDArray:
        """For each row, the mean of `values` over its group."""
        if self.numbers is None:
            return np.asarray(values)
        return np.bincount(self.numbers.ravel(), np.ravel(values))[self.numbers] / self.sizes


def as_group_numbers(labels: ArrayLike) -> NDArray:
    """Labels of any kind as the numbers 0, 1, ..., in the same shape."""
    try:
        given = np.asarray(labels)
        distinct, numbers = np.unique(given, return_inverse=True)
    except (TypeError, ValueError) as error:
        raise InputError("groups must be an array of labels, all numbers or all texts") from error
    if not given.ndim or (distinct != distinct).any():
        raise InputError(
            "groups needs a label for each row of the transform, and none may be NaN: for rows "
            "in threes, give np.arange(rows) // 3"
        )
    return numbers.reshape(given.shape)


def in_shape_of_rows(numbers: ArrayLike, rows: Shape) -> NDArray:
    """The groups' numbers, which may be flat, for a transform whose output has this shape."""
    if np.shape(numbers) not in (rows, (math.prod(rows),)):
        raise InputError(
            f"groups has shape {np.shape(numbers)}, and the transform's rows have shape {rows}: "
            "give a label for each row"
        )
    return np.reshape(numbers, rows)
