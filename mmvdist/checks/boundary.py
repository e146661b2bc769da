"""Whether the data end as the boundary of a blur would have them end.

A wrong boundary leaves no trace in the residuals: x swings wildly at its ends until the data fit.
But data that were blurred with zeros beyond the edge fade towards it, and those of a record that
goes on do not. So the inner part of the data is continued level to the edges, and the measured rim
is compared with that, both as it is and as the operator would blur it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import squared
from mmvdist.operators.base import Operator, apply_each
from mmvdist.operators.convolution import Convolution
from mmvdist.reductions import Sum

TAILS = 0.02  # of a kernel's weight, which may lie beyond its reach
DEEPER = 3  # reaches: a level must hold so far in, or it may be a peak that lies at the edge
CLEARLY = 4.0  # the misfit under the given boundary, over that of a record that goes on


class Rim(NamedTuple):
    """Squared misfits of the data within the kernel's reach of an edge."""

    as_given: Sum[float] = 0.0
    going_on: Sum[float] = 0.0

    def doubts(self) -> list[str]:
        if self.as_given <= CLEARLY * self.going_on:
            return []
        return [
            "the data do not end as the convolution's boundary would have them end, so x is wrong "
            "there: if the signal goes on beyond its edges, give boundary='reflect'"
        ]


def rim(forward: Operator, y: NDArray) -> Rim:
    """For one vector. Only a blur with a zero or periodic boundary has anything to show."""
    if not isinstance(forward, Convolution) or forward._reflects or np.isnan(y).any():
        return Rim()
    taps, y = np.asarray(forward.taps), y.reshape(forward.out_shape)
    reaches = np.array([_reach(abs(taps), axis) for axis in range(y.ndim)])
    is_blur = abs(taps.sum()) > abs(taps).sum() / 2
    if not (is_blur and reaches.any() and all(2 * DEEPER * reaches < y.shape)):
        return Rim()
    levels = np.stack([_continued(y, reaches), _continued(y, DEEPER * reaches)])
    mirrored = Convolution(taps, y.shape, boundary="reflect")
    effects = (apply_each(forward, levels) - apply_each(mirrored, levels)) / taps.sum()
    left = y - levels[0]
    as_given = min(squared(left - effect).sum() for effect in effects)
    return Rim(float(as_given), float(squared(left).sum()))


def _continued(y: NDArray, depths: NDArray) -> NDArray:
    """`y` with its values at these depths continued to the edges."""
    inner = tuple(slice(depth, size - depth) for depth, size in zip(depths, y.shape, strict=True))
    return np.pad(y[inner], [(depth, depth) for depth in depths], "edge")


def _reach(weights: NDArray, axis: int) -> int:
    """How far from its centre a kernel has weight along this axis."""
    along = np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1).sum(1)
    by_distance = np.bincount(abs(np.arange(len(along)) - len(along) // 2), along)
    return int(np.argmax(np.cumsum(by_distance) >= (1 - TAILS) * along.sum()))
