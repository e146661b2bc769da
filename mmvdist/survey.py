"""What the driver learns of a problem before its first round, and the working units from that."""

import math
import operator
from collections import Counter
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Shape, squared
from mmvdist.errors import InputError
from mmvdist.messages import ProblemInfo, SolveOptions, State
from mmvdist.reductions import ABSENT, Concatenated, Max, Same, Sum

# A forward operator is rescaled only if its gain is beyond this factor from 1.
GAIN_LIMIT = 1e3


class Survey(NamedTuple):
    """Statistics of the data and operators, in the data's units."""

    hashes: Sum[Counter[str]] = ABSENT  # of each input
    energy: Sum[float] = 0.0
    measurements: Sum[float] = 0.0
    noise_variance: Sum[float] = 0.0
    squared_gain: Sum[float] = 0.0
    vectors: Sum[int] = 0
    empty: Concatenated[NDArray] = np.zeros(0, int)  # the numbers of the vectors that are left out
    silent: Sum[int] = 0  # directions across the vectors that a singular covariance leaves out
    rim: State = None  # as `checks.boundary` finds it
    data_shapes: Annotated[frozenset[Shape], operator.or_] = frozenset()
    components: Sum[int] = 0
    unknowns: Sum[int] = 0
    single: Max[bool] = False  # the data have single precision
    needs_own_space: Max[bool] = False  # it does not suit `linalg.data_space`
    has_wide_rows: Max[bool] = False  # it does not suit `linalg.banded`
    # `ProblemInfo`, with the arguments that any one group shows.
    layout: Same[partial[ProblemInfo] | None] = None

    @classmethod
    def of_data(cls, y: Array, counts: Array, noise_variances: Array) -> "Survey":
        """For vectors with `counts` real measurements each."""
        return cls(
            energy=sum(float(squared(np.abs(one).astype(float)).sum()) for one in y),
            measurements=float(counts.sum()),
            noise_variance=float(noise_variances.sum()),
            vectors=len(y),
            single=np.finfo(y.dtype).bits == 32,
        )

    def inputs(self) -> dict[str, str]:
        return {name: f"{number:x}" for name, number in self.hashes.items()}

    def info(
        self, vectors: int, options: SolveOptions, entry: int = 0, may_be_zero: bool = False
    ) -> ProblemInfo:
        """The whole problem, from the survey of all its groups."""
        if self.layout is None or not self.squared_gain or not self.measurements:
            raise InputError("the forward operator measures nothing: check its entries or its mask")
        is_stated = self.layout.keywords["noise"].is_stated
        if not self.energy and not (is_stated and may_be_zero):
            raise InputError("the measured data are all zero: check that the right array was given")
        noise_variance = self.noise_variance / self.vectors
        y_scale = math.sqrt(self.energy / self.measurements or noise_variance)
        if not math.isfinite(y_scale):
            raise InputError(
                "the data hold NaN or infinity, or their squares overflow: rescale them"
            )
        gain = math.sqrt(self.squared_gain / self.vectors)
        return self.layout(
            options=options,
            entry=entry,
            vectors=vectors - len(self.empty) - self.silent,
            empty=frozenset(self.empty.tolist()),
            data_shapes=self.data_shapes,
            group_vectors=self.vectors,
            components=self.components,
            unknowns=self.unknowns,
            measurements=self.measurements,
            noise_variance=noise_variance / y_scale**2 if is_stated else None,
            in_data_space=not self.needs_own_space,
            banded=not self.has_wide_rows,
            y_scale=y_scale,
            x_scale=y_scale if 1 / GAIN_LIMIT < gain < GAIN_LIMIT else y_scale / gain,
        )
