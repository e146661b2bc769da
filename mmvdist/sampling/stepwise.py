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
from mmvdist.sampling.moments import Sums
from mmvdist.sampling.sampler import Sampler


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
    state_version = 2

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
        result = Result(outputs, statistics=drawn._replace(observed=observed))
        return local._replace(x=x, sums=sums), result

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
        tallied = dict(variables)
        if theta := tallied.pop("theta", None):  # its tails are too heavy for its own moments
            tallied["log_theta"] = theta._replace(values=np.log(theta.values))
        columns = [np.reshape(variable.values, (vectors, -1)) for variable in tallied.values()]
        sums = moments.add(sums, np.hstack(columns), number, self.plan.draws)
        if number == self.plan.draws - 1:
            ends = np.cumsum([column.shape[1] for column in columns])
            for key, moment in moments.of_chain(sums, self.plan.draws).items():
                pieces = np.hsplit(moment, ends[:-1])
                for (name, like), own in zip(tallied.items(), pieces, strict=True):
                    values = own.reshape(np.shape(like.values))
                    outputs[f"moments/{name}_{key}"] = Output(like.dims, values)
        return sums, outputs

    def _kept(self, info: ProblemInfo, subgroup: str, variables: Variables) -> Variables:
        """This draw's `variables` in their places, unless it is thinned out."""
        place, rest = divmod(info.round - self.plan.warmup + 1, self.plan.thin)
        if rest:
            return {}
        draws = {name: Output(v.dims, np.asarray(v.values)[None]) for name, v in variables.items()}
        return {f"{subgroup}/{name}": self.plan.placed(v, place - 1) for name, v in draws.items()}
