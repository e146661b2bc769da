"""A chain that takes one draw a round, and keeps running moments of all and a thinned few whole."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mmvdist.arrays import Array, Scalar
from mmvdist.linalg.cg import MAX_DRAW_STEPS
from mmvdist.messages import Output, ProblemInfo, Reply, Result, Round, State
from mmvdist.outputs import AnyGroup, Variables
from mmvdist.reductions import ABSENT, Max, Sum
from mmvdist.sampling import moments
from mmvdist.sampling.chains.sampler import Sampler
from mmvdist.sampling.moments import Sums


class Local(NamedTuple):
    x: Array
    sums: Sums | None = None  # of the variables that the workers record
    centre: Array = ABSENT  # for draws around a MAP estimate: that estimate
    theta: Array | None = None  # and its θ, if each vector has its own


class Tally(NamedTuple):
    """What the driver keeps of the draws so far. Each chain's shared state has a field `tally`."""

    sums: Sums | None = None
    unfinished: int = 0  # the draws whose solve did not settle


class Drawn(NamedTuple):
    """The statistics of a draw of x."""

    energy: Sum[np.ndarray] = ABSENT
    misfit: Sum[float] = 0.0
    steps: Max[Scalar] = 0  # of the longest solve
    observed: Sum[np.ndarray | None] = None  # whatever else the driver needs to record the draw


class StepwiseChain(Sampler):
    Local: ClassVar[Any] = Local
    state_version = 3

    @abstractmethod
    def _draw_x(self, info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> Reply:
        """On a worker: the next x, and what is `Drawn`."""

    @abstractmethod
    def _draw_rest(self, info: ProblemInfo, shared: State, drawn: Drawn) -> tuple[State, Variables]:
        """On the driver: the next shared state, and the variables to record."""

    def _observe(
        self, info: ProblemInfo, group: AnyGroup, x: Array, shared: State
    ) -> tuple[Variables, np.ndarray | None]:
        """On a worker, after the warm-up: the variables to record, and `Drawn.observed`."""
        return group.outputs.of_draw(info, group, group.signal(x), 1.0, None), None

    def _rounds(self, info: ProblemInfo) -> int:
        return self.plan.warmup + self.plan.draws

    def local_step(self, info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> Reply:
        x, drawn = self._draw_x(info, group, local, shared)
        if info.round < self.plan.warmup:
            return local._replace(x=x), drawn
        variables, observed = self._observe(info, group, x, shared)
        sums, outputs = self._record(info, local.sums, variables, len(x))
        outputs |= self._of_data(info, group, variables, shared, x)
        result = Result(outputs, statistics=drawn._replace(observed=observed))
        return local._replace(x=x, sums=sums), result

    def _of_data(
        self, info: ProblemInfo, group: AnyGroup, variables: Variables, shared: State, x: Array
    ) -> Variables:
        """What ArviZ's predictive checks need of a draw, if the problem has it."""
        observed = self._outputs(group)
        if not hasattr(observed, "replicated"):  # only `Observed` outputs have their data
            return {}
        outputs = observed.observed() if info.round == self.plan.warmup else {}
        if not observed.is_replicated or (place := self._place(info)) is None:
            return outputs
        named, factor = {"x": variables["x"].values[None]}, self._noise_factor(shared)
        new_data = observed.replicated(info, self.plan, named, np.array([factor]))
        return outputs | {"posterior_predictive/y": self.plan.placed(new_data, place)}

    def _outputs(self, group: AnyGroup) -> Any:
        return group.outputs

    def _noise_factor(self, shared: State) -> float:
        return shared.noise_factor

    def global_step(self, info: ProblemInfo, shared: State, drawn: Drawn) -> tuple[State, Round]:
        record = Round(objective=drawn.misfit)
        if math.isnan(drawn.misfit):  # the engine ends the run, with its message
            return shared, record
        tally = shared.tally
        shared, variables = self._draw_rest(info, shared, drawn)
        if info.round < self.plan.warmup:
            return shared, record
        sums, outputs = self._record(info, tally.sums, variables, 1)
        outputs |= self._kept(info, "sample_stats", {"n_steps": Output((), drawn.steps)})
        tally = Tally(sums, tally.unfinished + int(drawn.steps >= MAX_DRAW_STEPS))
        return shared._replace(tally=tally), record._replace(variables=outputs)

    def local_result(
        self, info: ProblemInfo, group: AnyGroup, local: State, shared: State
    ) -> Result:
        """The last draw is checked: under the model, its residuals are the noise itself."""
        return Result(residuals=group.residuals(group.signal(local.x)))

    def global_result(self, info: ProblemInfo, shared: State, statistics: None) -> Result:
        attributes = {"method": "Gibbs", "unfinished_solves": shared.tally.unfinished}
        return Result(attributes=attributes | self.plan.attributes())

    def _record(
        self, info: ProblemInfo, sums: Sums | None, variables: Variables, vectors: int
    ) -> tuple[Sums | None, Variables]:
        """`sums` with this draw, whose variables lie side by side there, and any outputs."""
        number, outputs = info.round - self.plan.warmup, self._kept(info, "posterior", variables)
        if not variables:
            return sums, outputs
        sums = moments.add(sums, moments.in_a_row(variables, vectors), number)
        if number == self.plan.draws - 1:
            outputs |= moments.outputs(sums, variables, self.plan.draws)
        return sums, outputs

    def _place(self, info: ProblemInfo) -> int | None:
        """That of this draw among those that are kept, unless it is thinned out."""
        count, rest = divmod(info.round - self.plan.warmup + 1, self.plan.thin)
        return None if rest else count - 1

    def _kept(self, info: ProblemInfo, subgroup: str, variables: Variables) -> Variables:
        """This draw's `variables` in their places, if it has any."""
        if (place := self._place(info)) is None:
            return {}
        draws = {name: Output(v.dims, np.asarray(v.values)[None]) for name, v in variables.items()}
        return {f"{subgroup}/{name}": self.plan.placed(v, place) for name, v in draws.items()}
