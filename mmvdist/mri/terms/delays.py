"""Gradient delays, which move each sample off the grid along or beside its readout.

A sample lies at k + D v, where k is its stated place and v the trajectory's step there. D is
symmetric (Peters, Derbyshire and McVeigh, 2003). It counts readout samples, and is negative for
gradients that lag.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import along_axis
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.term import Measure, Term


class Delays(Term):
    """The parameters are the upper triangle of D, row by row."""

    name, std = "delays", 2.0

    @classmethod
    def parameters(cls, frame: Acquisition) -> int:
        rank = len(frame.shape)
        return rank * (rank + 1) // 2

    def applied(self, frame: Acquisition) -> Acquisition:
        matrix = np.zeros((len(frame.shape),) * 2, np.float32)
        rows, columns = np.triu_indices(len(matrix))
        matrix[rows, columns] = matrix[columns, rows] = self.values[0]
        return replace(frame, trajectory=frame.trajectory + frame.steps @ matrix)

    @classmethod
    def changes(cls, frame: Acquisition, measure: Measure, stack: NDArray) -> Sequence[NDArray]:
        rank, steps = len(frame.shape), np.moveaxis(frame.steps, -1, 0)
        places = (along_axis(np.arange(n) - n // 2, a, rank) for a, n in enumerate(frame.shape))
        slopes = [measure(-2j * np.pi * along * stack) for along in places]
        return [
            slopes[one] * steps[other] + (one != other) * slopes[other] * steps[one]
            for one, other in zip(*np.triu_indices(rank), strict=True)
        ]

    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        pairs = ("zz", "yz", "xz", "yy", "xy", "xx")[-self.values.size :]
        return {f"delay_{axes}": value for axes, value in zip(pairs, self.values[0], strict=True)}
