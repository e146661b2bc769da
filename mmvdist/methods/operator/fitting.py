"""Rounds that learn an operator's parameters beside θ and the noise, and hand them to the method.

The noise level starts high and falls, so that coarse features settle the parameters first.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmvdist.arrays import Array
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.group import Group
from mmvdist.messages import (
    ProblemInfo,
    Reply,
    Round,
    State,
)
from mmvdist.methods.base import Rounds
from mmvdist.methods.noise.examination import examine
from mmvdist.methods.noise.fitting import first_noise, with_falling_noise
from mmvdist.methods.operator import scoring
from mmvdist.methods.operator.scoring import Estimate, Scores
from mmvdist.methods.reweighting import Local, x_update
from mmvdist.methods.selection import selecting
from mmvdist.methods.selection.expectation import FIRST_NOISE, Expectation, weights_of
from mmvdist.methods.selection.noise_level import NoiseLevel
from mmvdist.outputs import AnyGroup
from mmvdist.reductions import ABSENT, DriverOnly

TOLERANCE = 3e-3  # of the relative change of x
SETTLED = 0.05  # a step of so many posterior standard deviations counts as that change
FALLING = 0.9  # the rounds go on while one multiplies the noise variance by less
RESPONSE_ACCURACY = Accuracy(1e-4, 30, 0.1)  # each solve starts from that of the last round


class Statistics(NamedTuple):
    fit: State
    scores: Scores


class Rival(NamedTuple):
    estimate: Estimate
    cost: float  # that of its selection of rows, and of its own prior


class Step(NamedTuple):
    """What a round of the inner method tells of the operator."""

    local: State
    statistics: State
    fit: tuple[Sequence[Array], Sequence[Array]]  # as in `scoring.scores`
    noise_factor: float
    # From a start and each group's data: the mean, as a whole and as each group's unknowns.
    solve: Callable[[Array, Sequence[Array]], tuple[Array, Sequence[Array]]]


class OperatorRounds(Rounds):
    """A subclass brings the inner rounds, whose states are the field `fit` of its own."""

    @abstractmethod
    def _step(self, info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> Step: ...

    @abstractmethod
    def _global(self, info: ProblemInfo, shared: State, sums: State) -> tuple[State, Round]: ...

    def local_step(self, info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> Reply:
        table = np.asarray(shared.estimate.values, info.dtype)
        group = group.with_parameters(table)
        step, changes = (
            self._step(info, group, local.fit, shared.fit),
            scoring.changes(group, table),
        )
        responses = list(local.responses or [np.zeros_like(step.local.x)] * len(changes))

        def solve(number: int, effects: Sequence[Array]) -> Sequence[Array]:
            responses[number], unknowns = step.solve(responses[number], effects)
            return unknowns

        scores = scoring.scores(group, table, step.noise_factor, step.fit, solve)
        return self.Local(step.local, tuple(responses)), Statistics(step.statistics, scores)

    def global_step(self, info: ProblemInfo, shared: State, sums: State) -> tuple[State, Round]:
        fit, record = self._global(with_falling_noise(info), shared.fit, sums.fit)
        estimate = shared.estimate.after(info, sums.scores)
        has_fallen = fit.noise_factor > FALLING * shared.fit.noise_factor
        change = max(record.change, TOLERANCE * estimate.moved / SETTLED)
        return shared._replace(fit=fit, estimate=estimate), Round(change if has_fallen else np.inf)


class OperatorFit(OperatorRounds):
    """Under the rounds of `Evidence`."""

    class Local(NamedTuple):
        fit: Local
        # For each change of the parameters, the x whose data look like its effect.
        responses: tuple[Array, ...] = ()

    class Shared(NamedTuple):
        fit: selecting.Shared
        estimate: Estimate
        rival: DriverOnly[Rival] = ABSENT  # the best of the stages before

    def _inner(self, info: ProblemInfo) -> tuple[Expectation, ProblemInfo]:
        info = replace(info, in_data_space=False)
        return (selecting.Trial(FIRST_NOISE) if selecting.selects(info) else NoiseLevel()), info

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        rounds, info = self._inner(info)
        fit, first = rounds.init_local(info, rounds.prepare(info, group), None, None)
        return self.Local(fit), first

    def init_global(self, info: ProblemInfo, shared: State, first: State) -> Shared:
        rounds, info = self._inner(info)
        fit = rounds.init_global(info, None, first)
        fit = fit._replace(noise_factor=first_noise(info), ceiling=np.inf)
        return self.Shared(fit, Estimate.at(info))

    def _step(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Step:
        rounds, info = self._inner(info)
        local, fit = examine(rounds, info, rounds.prepare(info, group), local, shared)
        weights, factor = weights_of(info, shared.theta), shared.noise_factor

        def solve(start: Array, effects: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
            other = rounds.prepare(info, replace(group, y=effects[0]))
            x, _ = x_update(other, start, weights, factor, RESPONSE_ACCURACY)
            return x, [x]

        return Step(local, fit.moments, ([fit.x], [fit.deviation]), factor, solve)

    def _global(self, info: ProblemInfo, shared: State, sums: State) -> tuple[State, Round]:
        rounds, info = self._inner(info)
        return rounds.global_step(info, shared, sums)


class Restart(OperatorFit):
    """The same rounds from so many standard deviations beside the best estimate.

    A selection can lock in with parameters that suit its mistakes: two neighbouring steps look like
    one under a wider blur. So the rows are selected anew, while the parameters wait.
    """

    offset: float

    def _is_needed(self, info: ProblemInfo, shared: State) -> bool:
        return shared.fit.selection is not None

    def init_global(self, info: ProblemInfo, shared: State, first: State) -> OperatorFit.Shared:
        rival = best(info, shared)
        start, values = super().init_global(info, shared, first), rival.estimate.values
        onwards = np.sign(values - start.estimate.values) * rival.estimate.std
        estimate = start.estimate._replace(values=values + self.offset * onwards)
        return start._replace(estimate=estimate, rival=rival)

    def global_step(self, info: ProblemInfo, shared: State, sums: State) -> tuple[State, Round]:
        after, record = super().global_step(info, shared, sums)
        is_falling = record.change == np.inf
        return (after._replace(estimate=shared.estimate) if is_falling else after), record


def best(info: ProblemInfo, shared: State) -> Rival:
    """Of the stages so far. Without a selection there is only one."""
    if (selection := getattr(shared.fit, "selection", None)) is None:
        return Rival(shared.estimate, 0.0)
    last = Rival(shared.estimate, selection.cost + np.sum(shared.estimate.offsets(info) ** 2) / 2)
    return min(last, shared.rival or last, key=lambda one: one.cost)
