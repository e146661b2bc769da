"""The verdict on the noise's model, once it has been fitted, and what the result says of it.

Under "auto", white noise has the benefit of every doubt: whatever may be signal stays signal.
"""

import math
from typing import NamedTuple

import numpy as np

from mmvdist.checks.residuals import MOST_CORRELATION
from mmvdist.linalg.group import Group
from mmvdist.messages import (
    VECTOR,
    Output,
    ProblemInfo,
    Reply,
    Result,
    Round,
    State,
    numbered,
)
from mmvdist.methods import base
from mmvdist.methods.base import Rounds
from mmvdist.methods.noise.fitting import NoiseLocal, NoiseShared
from mmvdist.noise.level import EXACT
from mmvdist.noise.model import CLEAR, NoiseModel
from mmvdist.problem.operator_images import OperatorImages

MOSTLY_NOISE = 0.8  # of the data's power
MOST_GROWTH = 1.5  # of the noise variance, from that of the white fit
BENEFIT = 2.0  # in the log evidence, for each row in use that outliers would replace
SPIKES = (
    "the signals have spikes that may as well be outliers: give noise_model='student' if they are, "
    "and 'white' if they are signal"
)
FILL_VALUES = (
    "against the size of their outliers, the data show neither signal nor noise: if those values "
    "mark missing data, set them to NaN and give skipna=True"
)


class Verdict(NamedTuple):
    model: NoiseModel
    start: State  # the shared state from which the next stage starts
    doubts: tuple[str, ...] = ()


class Adoption(Rounds):
    """Whitens the groups for all later stages, and reports the model. It has nothing to iterate."""

    def prepare(self, info: ProblemInfo, group: Group | OperatorImages) -> Group:
        return group if isinstance(group, Group) else group.only_group()

    def init_local(
        self, info: ProblemInfo, group: Group, local: NoiseLocal, shared: NoiseShared
    ) -> Reply:
        model, _, doubts = _verdict(info, shared)
        result = Result(whitening=model.whitening(local.measurements.weights), doubts=doubts)
        if model.has_outliers:
            probability = _by_measurement(info, group, local.measurements.outlier_probability)
            result = result.adding(outlier_probability=probability)
        if model.correlation:
            result = result.adding(noise_correlation=model.correlation)
        return None, result.adding(noise_model=model.name)

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> State:
        return _verdict(info, shared).start

    def global_step(
        self, info: ProblemInfo, shared: State, statistics: State
    ) -> tuple[State, Round]:
        return shared, Round(final=True)


def can_wander(info: ProblemInfo) -> bool:
    """Whether the transform misses a constant, as differences do, so that its rows add up."""
    return info.unknowns > math.prod(info.rows) * info.components


def is_signal(info: ProblemInfo, shared: NoiseShared) -> bool:
    """Whether the correlation that was found is that of a signal, or of rounding errors."""
    if not shared.model.correlation:
        return False
    correlated, dense = shared.other, shared.fit
    # A wave is correlated too, but not as the model has it, and would leave no signal at all.
    is_wave = correlated.noise_factor > MOSTLY_NOISE and shared.leftover > MOST_CORRELATION
    is_exact = shared.white.noise_factor <= info.noise.least
    return is_wave or is_exact or dense.selection.cost < correlated.selection.cost + CLEAR


def _takes_signal(info: ProblemInfo, model: NoiseModel, fit: State, white: State) -> bool:
    """Whether the noise has grown at the signal's cost, with no wandering signal to contest it."""
    has_grown = model.correlation and fit.noise_factor > MOST_GROWTH * white.noise_factor
    return not can_wander(info) and bool(has_grown or not (fit.selection.in_use > 0.5).any())


def _verdict(info: ProblemInfo, shared: NoiseShared) -> Verdict:
    if info.noise.model != "auto":
        return Verdict(shared.model, base.Shared())
    model, white = shared.model, shared.white
    if model.name == "white" or is_signal(info, shared):
        return Verdict(NoiseModel(), white)
    fit = shared.other if model.correlation else shared.fit
    gain = white.selection.cost - fit.selection.cost
    if gain <= CLEAR or _takes_signal(info, model, fit, white):
        return Verdict(NoiseModel(), white)
    # A spike in the signal looks like outliers, and the less so the more vectors share it.
    replaced = (white.selection.share - fit.selection.share) * math.prod(info.rows)
    if not model.correlation and gain <= CLEAR + replaced * (BENEFIT + math.log(info.components)):
        return Verdict(NoiseModel(), white, (SPIKES,))
    is_drowned = fit.noise_factor <= info.noise.least and fit.theta.max() < EXACT
    return Verdict(model, fit, (FILL_VALUES,) if is_drowned else ())


def _by_measurement(info: ProblemInfo, group: Group, values: np.ndarray) -> Output:
    """Vectors that differ in shape are flattened, and filled up with NaN to one length."""
    values = np.where(group.measured(), values, np.nan)
    values = values[0] if group.stacked else values
    if len(info.data_shapes) > 1:
        flat = values.reshape(len(values), -1)
        missing = max(map(math.prod, info.data_shapes)) - flat.shape[1]
        values = np.pad(flat, ((0, 0), (0, missing)), constant_values=np.nan)
    return Output((VECTOR, *numbered("measurement", values.ndim - 1)), values)
