"""Variance based joint sparsity: one signal from measurements of which some may be false."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from mmvdist.arrays import Array, Scalar
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.messages import VECTOR, Output, ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.convex import admm
from mmvdist.methods.convex.admm import Apart, Split
from mmvdist.methods.convex.consensus import Consensus, Solutions
from mmvdist.methods.convex.splitting import Search
from mmvdist.methods.convex.variance_weights import Choice, Variation, compare
from mmvdist.methods.method import Method
from mmvdist.methods.reweighting import step_one
from mmvdist.methods.selection.noise_level import noise_stages
from mmvdist.outputs import noise_variances
from mmvdist.parameters import check_choice, check_positive
from mmvdist.reductions import DriverOnly, Sum


class Total(NamedTuple):
    x: Sum[Array]  # over the vectors that are used


class VBJS(Method, kind="VBJS"):
    """One signal from several measurements of it, some of which may be false.

    Each vector is solved alone. How the solutions' coefficients vary gives a weight w for each row
    of R, and the two closest solutions show a vector to trust. With that vector's data, x minimises
    Σ_k w_k |(R x)_k|^p / p + mu · ‖F x − y‖² / 2.

    The result's `x` is that signal, with no vector dimension. It also has `weights`, `variance`,
    `chosen`, and by vector `x_separate`, `distance`, `suspicion` and `agrees`. There is no `std`.

    Source: Gelb and Scarnati (2018), algorithm 1.

    Args:
        p: 1 or 2.
        rule: The weights: "edges" for (3.6), or "reciprocal" for 1 / (variance + epsilon), (3.8).
        pool: Fit the data of all vectors that agree with the best one, not its data alone.
        mu: In the data's units. By default the noise sets it.
        weight: That of ‖R x‖₁ in the separate solves (2.4), as for `L21`: one, or one a vector.
        threshold: For "edges": a row is an edge if its mean size is above this part of the largest.
        epsilon: For "reciprocal". The default is 1% of the largest mean square of a coefficient.

    Examples:
        >>> y = [[0, 0, 1, 1], [0, 0.01, 1, 1], [1, 0, 0, 3]]  # the last is false
        >>> problem = mmv.Problem(y, transform=ops.Difference(4), noise_variance=1e-4)
        >>> mmv.solve(problem, mmv.VBJS())["agrees"].values.tolist()
        [True, True, False]
    """

    Local, state_version = Split, 2

    class Shared(NamedTuple):
        search: Search
        used: Array  # whether each vector's data are fitted
        weights: Scalar
        noise_factor: float
        choice: DriverOnly[Choice]

    p: int = 1
    _: KW_ONLY
    rule: Literal["edges", "reciprocal"] = "edges"
    pool: bool = False
    mu: float | None = None
    weight: Any = None
    threshold: float = 0.1
    epsilon: float | None = None

    def __post_init__(self) -> None:
        check_choice("p", self.p, (1, 2))
        check_choice("rule", self.rule, ("edges", "reciprocal"))
        check_choice("pool", self.pool, (False, True))
        for name in ("mu", "threshold", "epsilon"):
            check_positive(name, getattr(self, name))
        for each in np.asarray(self.weight, object).flat:
            check_positive("weight", each)
        if self.threshold is None or self.threshold >= 1:
            raise InputError(f"threshold is a fraction between 0 and 1, not {self.threshold}")

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        last = admm.last_stage(info, self)
        if info.vectors < 2:
            raise InputError(
                "VBJS takes a variance across vectors and y has only one: give at least two "
                "measurements of the signal, or use L21 or Evidence"
            )
        if info.coupled:
            raise InputError("VBJS solves each vector alone: leave out vector_covariance or coils")
        if np.shape(self.weight) not in ((), (info.vectors,)):
            raise InputError(
                f"weight has shape {np.shape(self.weight)}: give one number, or one for each of "
                f"the {info.vectors} vectors"
            )
        separate = info.stage(Separate(self.weight), 1e-4 if info.exact else 1e-3, 200)
        last = last._replace(method=Consensus(self)) if self.pool else last
        return [*noise_stages(info), separate._replace(preliminary=True), last]

    def init_local(self, info: ProblemInfo, group: Group, local: Split, shared: State) -> Reply:
        x, z = np.asarray(local.x), np.asarray(local.z)
        empty = ~np.any(z.reshape(len(x), -1), axis=1)
        solutions = Solutions(Variation.sums(z), x, empty, group.noise_variance, local.curvature)
        separate = Output((VECTOR, *info.signal_dims), x * info.x_scale)
        result = Result({"x_separate": separate}, statistics=solutions)
        return local._replace(dual=np.zeros_like(z)), result

    def init_global(self, info: ProblemInfo, shared: State, solutions: Solutions) -> Shared:
        variation = Variation.of(solutions.sums, info.vectors)
        verdict = compare(solutions.x, solutions.empty)
        used = verdict.agrees if self.pool else np.arange(info.vectors) == verdict.best
        epsilon = float(self.epsilon or variation.peak * info.x_scale**2 / 100)
        if self.rule == "edges":
            weights, unit = variation.edge_weights(self.threshold), 1.0
        else:
            weights = variation.reciprocal_weights(epsilon / info.x_scale**2)
            unit = info.x_scale**-2
        mean, curvatures = float(weights.mean()) or 1.0, solutions.curvature[used]
        level = float(solutions.noise_variance[used].mean()) * shared.noise_factor * info.y_scale**2
        mu = mean * unit * info.x_scale**self.p / level
        strength, slack = math.sqrt(curvatures.sum()), 0.0
        if self.p == 1 and self.rule == "edges":
            # The paper's mu = 1 holds where the noise moves Fᴴ y by 1. That choice, in any units,
            # stands unless it leaves a misfit three deviations above the noise's.
            strength, slack = strength * mean, 3 * math.sqrt(2 / (info.measurements * used.mean()))
        search = Search.at(mu / self.mu if self.mu else strength, not self.mu, slack)
        relative, curvature = (weights / mean).astype(info.dtype), float(curvatures.mean())
        variance = variation.variance
        choice = Choice(verdict, variance, weights * unit, relative, epsilon, mu, curvature)
        return self.Shared(search, used, relative, shared.noise_factor, choice)

    def local_step(self, info: ProblemInfo, group: Group, local: Split, shared: Shared) -> Reply:
        def solve(group: Group, local: Split) -> Reply:
            local = local._replace(search=Search(*np.array(shared.search, info.dtype)[:, None]))
            settings = (int(self.p), shared.noise_factor, info.round, admm.accuracy(info))
            local, statistics = admm.solve_apart(group, local, shared.weights, *settings)
            return local, statistics._replace(search=Search(*np.array(local.search)[:, 0]))

        return step_one(solve, group, local, int(shared.used.argmax()))

    def global_step(self, info: ProblemInfo, shared: Shared, apart: State) -> tuple[Shared, Round]:
        record = Round(apart.change, apart.objective, apart.residual)
        return shared._replace(search=apart.search), record

    def local_result(self, info: ProblemInfo, group: Group, local: Split, shared: State) -> Result:
        factor = (shared.shrinkage if self.pool else shared).noise_factor
        levels = Output((VECTOR,), noise_variances(info, group, factor))
        total = Total(np.asarray(local.x)[shared.used[np.asarray(group.index)]].sum(0))
        return Result({"noise_variance": levels}, statistics=total)

    def global_result(self, info: ProblemInfo, shared: State, total: Total) -> Result:
        choice = shared.choice
        state = shared.shrinkage if self.pool else shared
        return Result().adding(
            method=self._kind,
            p=int(self.p),
            rule=self.rule,
            pool=bool(self.pool),
            mu=self.mu or choice.mu / state.search.strength,
            threshold=self.threshold if self.rule == "edges" else None,
            epsilon=None if self.rule == "edges" else choice.epsilon,
            noise_variance=info.noise_level(state.noise_factor),
            x=Output(info.signal_dims, total.x * (info.x_scale / int(shared.used.sum()))),
            weights=Output(info.row_dims, choice.weights),
            variance=info.variance_output(choice.variance),
            distance=Output((VECTOR, f"{VECTOR}_"), choice.verdict.distance * info.x_scale),
            suspicion=Output((VECTOR,), choice.verdict.suspicion),
            agrees=Output((VECTOR,), choice.verdict.agrees),
            chosen=Output((), choice.verdict.best),
        )


class Separate(Method):
    """The lasso for each vector alone: (2.4)."""

    Local = Split

    weight: Any

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        first = jax.device_get(admm.guess(group, shared.noise_factor))
        strength = np.sqrt(first.curvature)
        if self.weight is not None:
            given = np.broadcast_to(self.weight, info.vectors)[np.asarray(group.index)]
            levels = noise_variances(info, group, shared.noise_factor)
            strength = (given * info.x_scale / levels).astype(info.dtype)
        search, dual = Search.at(strength, self.weight is None), np.zeros_like(first.z)
        return first._replace(dual=dual, rho=np.ones_like(dual.real), search=search), None

    def init_global(self, info: ProblemInfo, shared: State, statistics: None) -> Any:
        return self.Shared(noise_factor=shared.noise_factor)

    def local_step(self, info: ProblemInfo, group: Group, local: Split, shared: State) -> Reply:
        accuracy = admm.accuracy(info)
        return admm.solve_apart(group, local, 1.0, 1, shared.noise_factor, info.round, accuracy)

    def global_step(self, info: ProblemInfo, shared: State, apart: Apart) -> tuple[State, Round]:
        return shared, Round(apart.change)
