"""The shared state under `ImagePrior`, and how a round learns what parts the data from F x.

Three things do, and the equations take their sum for white noise: the noise itself, the error of
the forward model, and rounding. Each is a factor on the stated noise variances.
"""

import math
from typing import NamedTuple

import numpy as np

from mmvdist.arrays import Array
from mmvdist.linalg.moments import Moments
from mmvdist.messages import ProblemInfo
from mmvdist.reductions import Max, Sum
from mmvdist.uncertainty.held_out import Misses

# FᴴF x has a rounding error also where F sees nothing, and only the prior holds x against it. So
# in working units, rounding counts as a variance of this many machine epsilons, or of `QUIETEST`.
ROUNDING, QUIETEST = 4.0, 1e-9
MOST_MISFIT = 2.0  # noise explains a misfit of so many times the first, upper guess at its variance
EXCESS_FALL = 3.0  # divides `Learned.excess` in each round


class Start(NamedTuple):
    """What the vectors tell before the first round. The last three are as in `Learned`."""

    misfit: Sum[float]
    noise_bound: Sum[float]  # as `Images.start` gives it
    model_error: Sum[float]
    precision: Sum[float]
    is_level_hidden: Max[bool]


class Learned(NamedTuple):
    noise_factor: float
    model_error: float  # as in `Images`, with that of rounding
    # A noise level that was given is approached from above. Were it far below the error of the
    # start, the solves would only fit the data, and leave the gaps as they are.
    excess: float
    precision: float  # the mean diagonal of FᴴF, over the stated noise variances
    is_level_hidden: bool  # as in `Images`
    most_misfit: float  # that of the start, or as much as noise explains
    misfit: float = 0.0
    used: float = 0.0  # the share of the measurements that the fit uses up
    # The frame of vectors that share their variances. A series learns its own in each window.
    weights: tuple[Array, ...] = ()  # (band, image or 1, pixel) for each scale
    normals: tuple[Array, ...] = ()
    misses: Misses | None = None

    @classmethod
    def at(cls, info: ProblemInfo, start: Start, noise_factor: float | None = None) -> "Learned":
        """Before the first round. The noise is as stated, or else at its upper bound."""
        bound = start.noise_bound / info.group_vectors
        factor = noise_factor or (1.0 if info.noise.is_stated else max(bound, QUIETEST))
        rounding = max(ROUNDING * float(np.finfo(info.dtype).eps), QUIETEST)
        error = start.model_error / info.vectors + rounding / (info.noise_variance or 1.0)
        return cls(
            noise_factor=factor,
            model_error=error,
            excess=max(bound - factor, 0.0),
            precision=start.precision / info.vectors,
            is_level_hidden=start.is_level_hidden,
            most_misfit=max(start.misfit, MOST_MISFIT * (factor + error) * info.measurements),
        )

    @property
    def error_factor(self) -> float:
        """The noise factor of the equations."""
        return self.noise_factor + self.model_error + self.excess

    def after(self, info: ProblemInfo, moments: Moments, is_damped: bool) -> "Learned":
        """With the noise that a round's `moments` show. If it `is_damped`, that goes half way."""
        used, last = moments.used(self.error_factor), self.noise_factor
        unused = max(info.measurements - used, 1.0)  # the probe's estimate may even be negative
        factor = info.noise.learn(last, moments.misfit, unused)
        return self._replace(
            noise_factor=math.sqrt(factor * last) if is_damped else factor,
            excess=self.excess / EXCESS_FALL,
            misfit=float(moments.misfit),
            used=used / info.measurements,
        )

    def doubts(self) -> tuple[str, ...]:
        if self.misfit <= self.most_misfit:
            return ()
        return (
            "the result fits the data worse than the first guess did, and worse than noise "
            "explains: check the forward operator and any noise level that was given, or for a "
            "scan its trajectory and any --maps",
        )
