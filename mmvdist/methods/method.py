"""`Method`: the hooks that the engine calls, with the usual round as their default."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.prepared import Prepared
from mmvdist.messages import ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.base import Rounds, Shared
from mmvdist.methods.reweighting import (
    Local,
    first_theta,
    gaussian_result,
    guess,
    prepared,
    x_update,
)
from mmvdist.methods.selection.noise_level import noise_stages
from mmvdist.problem.definition import Problem


class Method(Rounds):
    """The base class of all methods. Its subclasses run on threads or on Dask, and can resume.

    A method is a loop of rounds between the workers, which hold groups of vectors, and the driver:

        init_local → init_global → [ local_step → global_step ] ... → local_result → global_result

    Hooks are pure functions, and states are named tuples of arrays and numbers, whose types are the
    class attributes `Local` and `Shared`. A group's local state stays on its worker, and has the
    group's vectors on the first axis of every array. The shared state stays on the driver. Each
    `local_` hook also returns statistics: a named tuple whose fields declare how they are reduced.

    By default a local step solves (FᴴF/σ² + Rᴴ diag(1/θ) R) x = Fᴴy/σ², as in Glaubitz and Gelb
    (2024), section 3.2, so a subclass need only write `global_step`. Its annotated attributes are
    its parameters, as in a frozen dataclass. The manual's page on extending shows the rest.

    Source: Glaubitz and Gelb (2024), algorithm 3.1.

    Attributes:
        state_version: Raise it when the states change their meaning. A problem whose checkpoint
            has another version starts again.

    Examples:
        >>> class Focuss(mmv.Method):
        ...     def global_step(self, info, shared, statistics):
        ...         theta = statistics.energy / info.components + 1e-9
        ...         return shared._replace(theta=theta), mmv.protocol.Round(statistics.change)
        >>> problem = mmv.Problem([[5, 0.1, -0.1], [4, -0.1, 0.1]], noise_variance=0.01)
        >>> np.flatnonzero(abs(mmv.solve(problem, Focuss())["x"][0]) > 0.01).tolist()
        [0]
    """

    Local: ClassVar[Any] = Local
    Shared: ClassVar[Any] = Shared
    state_version: ClassVar[int] = 1

    def pose(self, problem: Problem) -> Problem:
        """Before the run: the problem with whatever the method's parameters add to it."""
        return problem

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        """The loops to run in turn. Raise `InputError` here if the method does not suit a problem.

        Each stage's `init_` hooks get the states that the stage before it left. By default, a first
        stage finds an unknown noise level, and leaves it in `shared.noise_factor`.
        """
        return [*noise_stages(info), *super().stages(info)]

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        """Before each stage: `group` with what all rounds need and no checkpoint should hold."""
        # A subclass may solve under `jit`, where only the dense solver is exact.
        return Prepared.build(group, direct=True) if info.exact else prepared(info, group)

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        """On a worker: the first local state, and statistics. By default, the back-projection."""
        x, energy = guess(group)
        return Local(x), Moments(energy)

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> State:
        """On the driver: the first shared state. By default, a θ wide enough for every row."""
        return Shared(first_theta(info, statistics.energy), shared.noise_factor)

    def local_step(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        """On a worker: the next local state, and statistics."""
        weights, accuracy = 1 / shared.theta, self._accuracy(info)
        x, statistics = x_update(group, local.x, weights, shared.noise_factor, accuracy)
        return Local(x), statistics

    @abstractmethod
    def global_step(
        self, info: ProblemInfo, shared: State, statistics: State
    ) -> tuple[State, Round]:
        """On the driver: the next shared state, and what there is to say of the round."""

    def local_result(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Result:
        """On a worker: the result's variables for its vectors. By default, `x` from `local.x`."""
        if not isinstance(shared, Shared):
            return gaussian_result(info, group, local.x)
        return gaussian_result(info, group, local.x, shared.noise_factor, 1 / shared.theta)

    def global_result(self, info: ProblemInfo, shared: State, statistics: State) -> Result:
        """On the driver: the shared variables, and the parameters as attributes."""
        result = Result(attributes={"method": self._kind, **self._attributes()})
        if not isinstance(shared, Shared):
            return result
        theta = info.variance_output(shared.theta)
        return result.adding(theta=theta, noise_variance=info.noise_level(shared.noise_factor))

    def _accuracy(self, info: ProblemInfo) -> Accuracy:
        # θ moves anyway, so a round need only cut the error that the last move left.
        return Accuracy(info.tolerance / 100, 100, 0.3)
