"""Whether a group's operators are banded, and in which order of the unknowns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import NDArray

from mmvdist.linalg.least_squares import Band, width
from mmvdist.operators.base import Operator
from mmvdist.operators.sparse import Sparse, mixed, one_above_another, repeated

if TYPE_CHECKING:
    from mmvdist.linalg.group import Group

WIDEST = 64  # unknowns that a row may span; the cost grows with the square of this


@dataclass(frozen=True)
class Layout:
    """F and R of a whole group, as sparse matrices with a block for each distinct vector."""

    forward: Sparse
    transform: Sparse
    places: NDArray  # of the unknowns, in the order that makes the band narrow
    width: int

    @classmethod
    def of(cls, group: "Group") -> "Layout | None":
        """None unless both operators know their entries, and x is complex just if the data are."""
        if group.real and (np.iscomplexobj(group.y) or group.transform.is_complex):
            return None
        blocks = 1 if group.alike else group.count
        forward = _blocks(group.forward, group.own_forward, blocks)
        transform = _blocks(group.transform, group.own_transform, blocks)
        if forward is None or transform is None:
            return None
        length = math.prod(group.shape)
        signals = forward.shape[1] // (blocks * length)  # more than one if they are stacked
        # A covariance across the signals may join all their rows of one number.
        joined = mixed(np.ones((1, signals)), abs(transform)) if group.stacked else transform
        # Signals that are stacked take turns. Folding a record in two makes its ends neighbours,
        # as a periodic boundary needs, and doubles the width.
        straight = np.arange(length)
        for along in (straight, np.minimum(2 * straight, 2 * (length - straight) - 1)):
            within = along * signals + np.arange(signals)[:, None]
            places = (within.ravel() + within.size * np.arange(blocks)[:, None]).ravel()
            widest = max(width(forward, places), width(joined, places))
            if widest <= WIDEST:
                break
        return cls(forward, transform, places, widest)

    @cached_property
    def band(self) -> Band:
        """F above R."""
        return Band.of(one_above_another(self.forward, self.transform), self.places)


def is_banded(group: "Group") -> bool:
    layout = Layout.of(group.single(0))
    return layout is not None and layout.width <= WIDEST


def _blocks(operator: Operator, is_stacked: bool, count: int) -> "Sparse | None":
    matrix = jax.tree.map(np.asarray, operator)._sparse(count if is_stacked else 1)
    return matrix if matrix is None or is_stacked else repeated(matrix, count)
