"""`Method`: the hooks that the engine calls, with the usual round as their default."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from mmvdist.linalg import Accuracy, Gaussian, Group, change, compiled
from mmvdist.methods.results import noise_variance, signal_result, variance_output
from mmvdist.parameters import Settings
from mmvdist.problem.definition import Problem
from mmvdist.protocol import Max, ProblemInfo, Reply, Result, Round, Stage, Sum


class Local(NamedTuple):
    x: Any


class Shared(NamedTuple):
    theta: Any = None
    noise_factor: float = 1.0  # on the groups' noise variances; it is 1 if those are known


class Statistics(NamedTuple):
    energy: Sum[Any]  # Σ_l |R x_l|², one number a row
    misfit: Sum[Any] = None  # Σ_l ‖y_l − F_l x_l‖² / σ²
    change: Max[Any] = None  # the relative change of a vector of x
    residual: Max[Any] = None  # the relative residual of a solve


class Method(Settings):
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
    _takes_zero_data: ClassVar[Any] = False  # whether its parameters hold data, such as labels
    _ignores_offsets: ClassVar[bool] = False  # whether its prior is flat where R x = 0

    def pose(self, problem: Problem) -> Problem:
        """Before the run: the problem with whatever the method's parameters add to it."""
        return problem

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        """The loops to run in turn. Raise `InputError` here if the method does not suit a problem.

        Each stage's `init_` hooks get the states that the stage before it left. By default, a first
        stage finds an unknown noise level, and leaves it in `shared.noise_factor`.
        """
        from mmvdist.methods.evidence.noise import noise_stages

        return [*noise_stages(info), info.stage(self, 1e-6 if info.exact else 1e-4, 1000)]

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        """Before each stage: `group` with what all rounds need and no checkpoint should hold."""
        group = replace(group, probes=None, data_space=None)
        group = replace(group, back=compiled.adjoint(group, group.y))
        return compiled.with_gram(group) if info.exact else group

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        """On a worker: the first local state, and statistics. By default, the back-projection."""
        x, energy = compiled.guess(group)
        return Local(x), Statistics(energy)

    def init_global(self, info: ProblemInfo, shared: Any, statistics: Any) -> Any:
        """On the driver: the first shared state. By default, a θ wide enough for every row."""
        variances = statistics.energy / info.components
        return Shared(variances + max(variances.mean(), 1e-12), shared.noise_factor)

    def local_step(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        """On a worker: the next local state, and statistics."""
        weights, accuracy = 1 / shared.theta, self._accuracy(info)
        x, statistics = x_update(group, local.x, weights, shared.noise_factor, accuracy)
        return Local(x), statistics

    @abstractmethod
    def global_step(self, info: ProblemInfo, shared: Any, statistics: Any) -> tuple[Any, Round]:
        """On the driver: the next shared state, and what there is to say of the round."""

    def local_result(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Result:
        """On a worker: the result's variables for its vectors. By default, `x` from `local.x`."""
        if not isinstance(shared, Shared):
            return signal_result(info, group, local.x)
        return signal_result(info, group, local.x, shared.noise_factor, 1 / shared.theta)

    def global_result(self, info: ProblemInfo, shared: Any, statistics: Any) -> Result:
        """On the driver: the shared variables, and the parameters as attributes."""
        result = Result(attributes={"method": self._kind, **self._attributes()})
        if not isinstance(shared, Shared):
            return result
        theta = variance_output(info, shared.theta)
        return result.adding(theta=theta, noise_variance=noise_variance(info, shared.noise_factor))

    def _accuracy(self, info: ProblemInfo) -> Accuracy:
        # θ moves anyway, so a round need only cut the error that the last move left.
        return Accuracy(info.tolerance / 100, 100, 0.3)


@jax.jit
def x_update(
    group: Group, start: Array, weights: Array, noise_factor: Any, accuracy: Accuracy
) -> tuple[Array, Statistics]:
    """The mean of x given the weights, and its statistics."""
    gaussian = Gaussian.of(group, weights, noise_factor)
    x, residual = gaussian.solve(gaussian.data_term(), start, accuracy)
    misfit = group.misfit(x).sum() / noise_factor
    return x, Statistics(group.energy(x), misfit, change(x, start), residual)


def step_one(step: Callable[[Group, Any], Reply], group: Group, local: Any, vector: int) -> Reply:
    """`step(group, local)` for just the vector of this number, if `group` has it."""
    places = np.flatnonzero(np.asarray(group.index) == vector)
    if not places.size:
        return local, None
    local = jax.tree.map(np.array, local)
    own = jax.tree.map(lambda values: values[places], local)
    own, statistics = step(compiled.single(group, places[0]), own)
    for values, changed in zip(jax.tree.leaves(local), jax.tree.leaves(own), strict=True):
        values[places] = changed
    return local, statistics
