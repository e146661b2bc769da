"""Blocks of a forward operator's rows, and the operator that measures only some of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.operators import Fourier, Stack
from mmvdist.operators.algebra import Masked
from mmvdist.operators.base import Operator


def blocks(candidates: Any, forward: Operator) -> list[np.ndarray]:
    """The flat indices of each candidate's rows."""
    shape = forward.out_shape
    rows = np.arange(math.prod(shape))
    if candidates is None:
        parts = forward.split(rows) if isinstance(forward, Stack) else rows.reshape(shape)
        return [part.ravel() for part in parts]
    if not isinstance(candidates, Sequence | np.ndarray) or not np.iterable(candidates):
        raise InputError("candidates is a list with a mask or an array of rows for each")
    return [_rows(block, shape, place) for place, block in enumerate(candidates)]


def _rows(block: Any, shape: Shape, place: int) -> np.ndarray:
    given, size = np.asarray(block), math.prod(shape)
    if given.dtype.kind in "iu" and given.ndim <= 1 and ((given >= 0) & (given < size)).all():
        rows = np.unique(given)
        if rows.size == given.size:  # or else it is a mask of zeros and ones, not rows 0 and 1
            return rows
    sides = zip(given.shape[::-1], shape[::-1], strict=False)
    if given.dtype == bool and given.ndim <= len(shape) and all(m in (1, n) for m, n in sides):
        return np.flatnonzero(np.broadcast_to(given, shape))
    raise InputError(
        f"candidate {place} is not a block of the forward operator's rows: give booleans that "
        f"broadcast to {shape}, or a list of different flat indices below {size}"
    )


def selected(forward: Operator, mask: np.ndarray) -> Operator:
    """`forward` with only the rows in `mask`. A `Fourier` stays one, for its preconditioner."""
    return Fourier(forward.mask & mask) if isinstance(forward, Fourier) else Masked(forward, mask)


def restricted(group: Group, mask: np.ndarray) -> Group:
    """`group` with only the rows in `mask` measured."""
    if group.own_forward:
        forward: Operator = Masked(group.forward, np.broadcast_to(mask, group.y.shape))
    else:
        forward = selected(group.forward, mask)
    return jax.device_put(replace(group, y=np.asarray(group.y) * mask, forward=forward))
