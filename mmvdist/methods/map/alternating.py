"""The loop of the MAP estimates: minimise over x with θ fixed, then over θ with x fixed."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, field
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.arrays import Array, Scalar, squared
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.messages import VECTOR, Output, ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.method import Method
from mmvdist.methods.reweighting import Local, gaussian_result, guess, step_one, x_update
from mmvdist.methods.selection import selecting
from mmvdist.methods.selection.noise_level import noise_stages
from mmvdist.methods.selection.selecting import selecting_stages, selects
from mmvdist.parameters import check_choice, check_positive, per_row
from mmvdist.problem.definition import Problem
from mmvdist.reductions import DriverOnly, Max, Sum

# Left to the data, a heavy-tailed prior lets θ fall to this fraction of the mean energy.
FLOOR = 1e-3


class Largest(NamedTuple):
    ratio: Max[float]  # of θ to ϑ


class Alternating(Method):
    """A MAP estimate with one θ for all vectors. A subclass gives the hyper-prior.

    `components` is the number of real values that share a θ, and `energy` the sum of their squares.
    """

    class Shared(NamedTuple):
        theta: Array
        noise_factor: float
        vartheta: DriverOnly[Scalar]

    _: KW_ONLY
    sharing: Literal["joint", "separate", "sequential"] = "joint"
    group_covariance: ArrayLike | None = field(default=None, repr=False)
    data_weight: float = 1.0

    vartheta = cast(Any, None)  # a subclass makes it a field, in its own place among the arguments
    _power = 1  # θ is a variance (1) or a precision (−1)
    _ignores_offsets = _skips_empty_vectors = True

    def __post_init__(self) -> None:
        check_choice("sharing", self.sharing, ("joint", "separate", "sequential"))
        check_positive("vartheta", self.vartheta, per_row=True)
        check_positive("data_weight", self.data_weight, required=True)
        if self.sharing != "joint" and self.group_covariance is not None:
            raise InputError("group_covariance couples the vectors: use it with sharing='joint'")

    @abstractmethod
    def _eta(self, components: int) -> float:
        """The objective's coefficient of −Σ log θ. Raises `InputError` if θ could be negative."""

    @abstractmethod
    def _default_vartheta(self, components: int, variance: float) -> float:
        """ϑ for coefficients whose mean square is `variance`."""

    @abstractmethod
    def _mode(self, components: int, vartheta: Scalar, energy: Array) -> Array:
        """The best θ for this energy."""

    @abstractmethod
    def _penalty(self, ratio: Array) -> Array:
        """The hyper-prior's exponent, at θ/ϑ."""

    @abstractmethod
    def _parameters(self, components: int, largest: float) -> dict[str, Any]:
        """Attributes of the result beyond the fields, given the largest θ/ϑ."""

    def _components(self, info: ProblemInfo) -> int:
        return info.components if self.sharing == "joint" else info.components // info.vectors

    def _unit(self, info: ProblemInfo) -> float:
        """One working unit of θ, in the data's units."""
        return info.x_scale ** (2 * self._power)

    def _weights(self, theta: Array) -> Array:
        return 1 / theta if self._power == 1 else theta

    def _given_vartheta(self, info: ProblemInfo) -> Any:
        return None if self.vartheta is None else per_row("vartheta", self.vartheta, info.rows)

    def pose(self, problem: Problem) -> Problem:
        if self.group_covariance is None:
            return problem
        return problem.with_group_covariance(self.group_covariance)

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        # These two raise `InputError` if the parameters do not suit the problem.
        self._eta(self._components(info))
        self._given_vartheta(info)
        if info.coupled and self.sharing != "joint":
            raise InputError("vector_covariance or coils couple the vectors: use sharing='joint'")
        is_default = self.vartheta is None and self.sharing == "joint"
        is_wide = info.in_data_space and info.measurements < info.unknowns
        if is_default and is_wide and selects(info):
            first = selecting_stages(info)  # which find the noise level too
        else:
            first = noise_stages(info)
        return [*first, *self._loops(info)]

    def _loops(self, info: ProblemInfo) -> list[Stage]:
        loops: list[Method]
        if self.sharing == "joint":
            loops = [self]
        elif self.sharing == "separate":
            loops = [Unshared(self, None)]
        else:
            loops = [Unshared(self, turn) for turn in info.vector_numbers]
        return [info.stage(loop, *self._stopping(info)) for loop in loops]

    def _stopping(self, info: ProblemInfo) -> tuple[float, int]:
        """The default tolerance, and the default limit on the rounds."""
        return (1e-6 if info.exact else 1e-4), 1000

    def _first(self, info: ProblemInfo, energy: Array) -> tuple[Array, Any]:
        """The first θ, and ϑ, from the energy of the back-projection."""
        components, unit = self._components(info), self._unit(info)
        if self.vartheta is None:
            variance = max(float(energy.mean()) / components, 1e-12)
            theta = (energy / components + variance) ** self._power
            return theta, self._default_vartheta(components, variance)
        vartheta = self._given_vartheta(info) / unit
        vartheta = vartheta.astype(info.dtype) if np.ndim(vartheta) else vartheta
        return np.full(info.rows, 1 / unit, info.dtype), vartheta

    def _improve(self, info: ProblemInfo, vartheta: Scalar, energy: Array) -> tuple[Array, float]:
        """The next θ, and all of the objective in the data's units but for the misfit."""
        components = self._components(info)
        theta = self._mode(components, vartheta, energy)
        terms = energy * self._weights(theta) / 2 + self._penalty(theta / vartheta)
        logs = float(np.log(theta).sum()) + theta.size * np.log(self._unit(info))
        return theta, float(terms.sum()) - self._eta(components) * logs

    def _solve(
        self, info: ProblemInfo, group: Group, x: Array, theta: Array, factor: float
    ) -> Reply:
        weights, accuracy = self._weights(theta), self._accuracy(info)
        return x_update(group, x, weights, factor / self.data_weight, accuracy)

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        first, statistics = super().init_local(info, group, local, shared)
        return (first if local is None else Local(local.x)), statistics

    def init_global(self, info: ProblemInfo, shared: State, statistics: Moments) -> Shared:
        theta, vartheta = self._first(info, statistics.energy)
        if isinstance(shared, self.Shared):
            theta = shared.theta
        elif selecting.better_start(shared) and self.vartheta is None:
            # The rows that the first stages selected lead to a far better local minimum.
            theta = self._mode(info.components, vartheta, info.components * shared.theta)
        return self.Shared(theta, shared.noise_factor, vartheta)

    def local_step(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        x, statistics = self._solve(info, group, local.x, shared.theta, shared.noise_factor)
        return Local(x), statistics

    def global_step(self, info: ProblemInfo, shared: Shared, sums: Moments) -> tuple[Shared, Round]:
        theta, prior = self._improve(info, shared.vartheta, sums.energy)
        objective = sums.misfit / 2 + prior
        return shared._replace(theta=theta), Round(sums.change, objective, sums.residual)

    def local_result(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Result:
        theta = shared.theta if self.sharing == "joint" else np.asarray(local.theta)
        result = gaussian_result(info, group, local.x, shared.noise_factor, self._weights(theta))
        if self.sharing == "joint":
            return result
        unit = self._unit(info)
        result = result.adding(theta=Output((VECTOR, *info.row_dims), theta.astype(float) * unit))
        if self.vartheta is None:
            scales = local.vartheta.astype(float).ravel() * unit
            result = result.adding(vartheta=Output((VECTOR,), scales))
        return result._replace(statistics=Largest(np.max(theta / local.vartheta)))

    def global_result(self, info: ProblemInfo, shared: State, largest: Largest) -> Result:
        result = super().global_result(info, shared, None)
        vartheta, unit = self._given_vartheta(info), self._unit(info)
        if self.sharing == "joint":
            result = result.adding(theta=Output(info.row_dims, shared.theta.astype(float) * unit))
            vartheta = shared.vartheta * unit if vartheta is None else vartheta
            largest = Largest(np.max(shared.theta / shared.vartheta))
        return result.adding(
            vartheta=Output(info.row_dims, vartheta) if np.ndim(vartheta) else vartheta,
            noise_variance=info.noise_level(shared.noise_factor),
            **self._parameters(self._components(info), largest.ratio),
        )


class Unshared(Method):
    """The same loop with a θ for each vector, which stays on its worker.

    With `turn`, only that vector moves, starting from the θ of the one before it (section 6.5).
    """

    class Local(NamedTuple):
        x: Array
        theta: Array
        vartheta: Scalar

    class Shared(NamedTuple):
        noise_factor: float
        handed: Array | None = None  # the θ of the vector whose turn is over, until the first round

    class Handed(NamedTuple):
        theta: Sum[NDArray]

    class Statistics(NamedTuple):
        objective: Sum[float]
        change: Max[float]
        residual: Max[float]

    method: Alternating
    turn: int | None

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        earlier = [number for number in info.vector_numbers if number < (self.turn or 0)]
        if earlier:  # the first turn has set up all vectors
            before = np.asarray(group.index) == earlier[-1]
            return local, self.Handed(local.theta[before].sum(0))
        x, _ = guess(group)
        energies = squared(np.asarray(group.coefficients(x)))
        theta, vartheta = zip(*(self.method._first(info, e) for e in energies), strict=True)
        rows = info.rows if np.ndim(vartheta[0]) else [1] * len(info.rows)
        scales = np.array(vartheta, info.dtype).reshape(-1, *rows)
        if isinstance(local, self.Local):
            return local._replace(vartheta=scales), None
        return self.Local(x if local is None else local.x, np.stack(theta), scales), None

    def init_global(self, info: ProblemInfo, shared: State, handed: Handed | None) -> Shared:
        return self.Shared(shared.noise_factor, handed.theta if handed else None)

    def local_step(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        def move(group: Group, local: State) -> Reply:
            theta = local.theta if shared.handed is None else shared.handed[None]
            x, solved = self.method._solve(info, group, local.x, theta, shared.noise_factor)
            energy = squared(np.asarray(group.coefficients(x)))
            theta, prior = self.method._improve(info, local.vartheta, energy)
            statistics = self.Statistics(solved.misfit / 2 + prior, solved.change, solved.residual)
            return local._replace(x=x, theta=theta), statistics

        return move(group, local) if self.turn is None else step_one(move, group, local, self.turn)

    def global_step(
        self, info: ProblemInfo, shared: Shared, sums: Statistics
    ) -> tuple[State, Round]:
        return self.Shared(shared.noise_factor), Round(sums.change, sums.objective, sums.residual)
