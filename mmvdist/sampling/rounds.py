"""A chain that takes one draw a round, and keeps running moments of all and a thinned few whole."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmvdist.linalg.draws import MAX_STEPS
from mmvdist.linalg.group import Group
from mmvdist.protocol import Output, State, Stopping, Summary
from mmvdist.sampling import moments
from mmvdist.sampling.models import split
from mmvdist.sampling.sampler import Sampler, signal_layout

# Streams of random numbers within a chain.
START, WORKERS, DRIVER, RECORD = range(4)


@dataclass(frozen=True, eq=False)
class Rounds(Sampler):
    @abstractmethod
    def _draw_x(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[Any, State]:
        """On a worker: the next x, and statistics with "max_steps", those of its longest solve."""

    @abstractmethod
    def _draw_rest(
        self, summary: Summary, shared: State, statistics: State
    ) -> tuple[State, dict[str, Output]]:
        """On the driver: what changes in the shared state, and the variables to record."""

    def _observe(
        self, summary: Summary, group: Group, x: Any, message: State
    ) -> tuple[dict[str, Output], State]:
        """On a worker, after the warm-up: the variables to record, and more statistics."""
        values = np.asarray(split(group.signal(x)), float) * summary.x_scale
        return {"x": Output(signal_layout(summary), values)}, {}

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(None, self.plan.warmup + self.plan.draws)

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        x, statistics = self._draw_x(summary, group, local, message)
        local, number = local | {"x": x}, message["round"] - self.plan.warmup
        if number < 0:
            return local, statistics
        variables, more = self._observe(summary, group, x, message)
        local, outputs = self._record(local, variables, number, group.count)
        return local, statistics | more | outputs

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        # NaN among the numbers that the engine sees ends the run with its message.
        record = {"misfit": statistics.get("misfit", 0.0)}
        if math.isnan(record["misfit"]):
            return shared, record
        changed, variables = self._draw_rest(summary, shared, statistics)
        shared, number = shared | changed, statistics["round"] - self.plan.warmup
        if number < 0:
            return shared, record
        steps = statistics["max_steps"]
        shared["unfinished"] = shared.get("unfinished", 0) + int(steps >= MAX_STEPS)
        shared, outputs = self._record(shared, variables, number, 1)
        effort = self._kept("sample_stats", {"n_steps": Output((), steps)}, number)
        return shared, record | outputs | effort

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        found = {"method": "Gibbs", "unfinished_solves": shared["unfinished"]}
        return found | self.plan.attributes()

    def _record(
        self, state: State, variables: dict[str, Output], number: int, vectors: int
    ) -> tuple[State, State]:
        """`state` with this draw in its sums, whose first axis has `vectors`, and any outputs."""
        draws, outputs = self.plan.draws, self._kept("posterior", variables, number)
        for name, variable in variables.items():
            values = np.asarray(variable.values)
            if name == "theta":  # its tails are too heavy for its own moments to say anything
                name, values = "log_theta", np.log(values)
            state = state | moments.add(state, name, values.reshape(vectors, -1), number, draws)
            if number == draws - 1:
                for key, moment in moments.of_chain(state, name, draws).items():
                    shaped = moment.reshape(values.shape)
                    outputs[f"moments/{name}_{key}"] = Output(variable.dims, shaped)
        return state, outputs

    def _kept(self, subgroup: str, variables: dict[str, Output], number: int) -> State:
        place, rest = divmod(number + 1, self.plan.thin)
        return {
            f"{subgroup}/{name}": self.plan.placed(
                Output(variable.dims, np.asarray(variable.values)[None]), place - 1
            )
            for name, variable in variables.items()
            if not rest
        }
