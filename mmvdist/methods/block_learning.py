"""The loop of BSBL and EBSBL: the posterior given the blocks' prior, then a better prior."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jax import Array

from mmvdist.errors import InputError
from mmvdist.linalg import blockwise
from mmvdist.linalg.blas_threads import one_thread
from mmvdist.linalg.blockwise import Blocks, Posterior, Prior
from mmvdist.linalg.group import Group
from mmvdist.methods import outputs
from mmvdist.operators.base import DENSE_LIMIT
from mmvdist.parameters import check_choice
from mmvdist.precision import precision
from mmvdist.priors import block_gaussian as rules
from mmvdist.problem.source import VECTOR
from mmvdist.protocol import Method, Output, Stage, State, Stopping, Summary

Rule = Literal["bo", "em", "l1"]

# The most entries of one operator's dense matrix, with a column for each place in a block.
LARGEST = 2**25
# Once x changes by less than this in a round, the search for the blocks is over.
SETTLED = 1e-2
# The rules for r and the noise need not lower the objective, and can cycle. After this many rounds
# their steps shrink, and γ's rule, which does lower it, ends the run.
PATIENCE = 150
# In working units, a mean below this has vanished: there was only noise.
VANISHED = 1e-9
# The group lasso of "l1" counts as solved at this change, or after this many rounds.
LASSO = Stopping(1e-3, 20)


@dataclass(frozen=True, eq=False)
class BlockLearning(Stage, Method):
    """Block sparse Bayesian learning, after Zhang and Rao (2013). A subclass places the blocks."""

    prune: float = field(default=3e-3, kw_only=True)

    if TYPE_CHECKING:  # a subclass's fields, in their own places among the positional ones

        @property
        def rule(self) -> Rule: ...

        @property
        def correlation(self) -> bool: ...

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, ("bo", "em", "l1"))
        if not isinstance(self.correlation, bool | np.bool_):
            raise InputError(f"correlation is True (learn it) or False, not {self.correlation!r}")
        if not isinstance(self.prune, Real) or not 0 <= self.prune < 1:
            raise InputError(f"prune is a fraction from 0 (never) to below 1, not {self.prune!r}")

    @abstractmethod
    def _place(self, length: int) -> Blocks:
        """The blocks among `length` coefficients. Raises `InputError` if they do not fit."""

    @abstractmethod
    def _parameters(self) -> State:
        """The subclass's own attributes of the result."""

    def _blocks(self, summary: Summary) -> Blocks:
        return _placed(self, math.prod(summary.rows))

    def stages(self, summary: Summary) -> Sequence[Stage]:
        unknowns, rows = math.prod(summary.shape), math.prod(summary.rows)
        if rows != unknowns or (summary.real and summary.parts > 1):
            raise InputError(
                f"{type(self).__name__} needs an orthonormal transform (the identity, a full DCT "
                f"or a Wavelet), real if x is, and this one makes {rows} "
                f"{'complex ' * (summary.parts > 1)}coefficients of {unknowns} unknowns: for a "
                "dictionary D, give forward @ D and no transform; for differences, use Evidence"
            )
        self._blocks(summary)
        quick = replace(self, rule="bo")  # type: ignore[call-arg]
        return [self] if summary.noise else [Trial(quick, False), Trial(quick, True), self]

    def prepare(self, summary: Summary, group: Group) -> Group:
        name, blocks = type(self).__name__, self._blocks(summary)
        if group.stacked:
            raise InputError(
                f"{name} takes vector_covariance only if all vectors have the same operators: "
                "leave it out, or use Evidence"
            )
        entries = len(blocks.sizes) * blocks.width * max(group.y[0].size, blocks.width)
        if entries > LARGEST:
            raise InputError(
                f"{name} works on a dense matrix, here of {entries:,} entries, and its limit is "
                f"{LARGEST:,}: cut the signals into a batch of shorter epochs, or use Evidence"
            )
        with precision(float):
            return replace(group, extras=blockwise.densify(group))

    def stopping(self, summary: Summary) -> Stopping:
        return summary.stopping(1e-4, 5000)

    @one_thread()
    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        systems = group.extras
        gain = sum(np.vdot(each.adjoint, each.adjoint).real * each.y.shape[1] for each in systems)
        mean = np.zeros((group.count, math.prod(summary.rows)), systems[0].y.dtype)
        return {"mean": mean}, {"gain": gain}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        if summary.noise:
            return self._first(summary, statistics["gain"], False)
        mark = "rival_" if shared["rival_score"] < shared["score"] else ""
        shared = {name: shared[mark + name] for name in shared if not name.startswith("rival_")}
        if self.rule == "bo":
            return shared
        first = self._first(summary, statistics["gain"], shared["blockwise"])
        return first | {"noise": shared["noise"]} if self.rule == "l1" else first

    def _first(self, summary: Summary, gain: float, blockwise: bool) -> State:
        """Equal variances that explain the data's energy. `gain` is the sum of all |Φ|²."""
        blocks = self._blocks(summary)
        column = gain / summary.vectors / blocks.length
        gamma = summary.measurements / (summary.components * column * blocks.sizes.sum())
        return {
            "gamma": np.full(len(blocks.sizes), gamma),
            "r": 0.0 if summary.real else 0j,
            "noise": 1.0 if summary.noise else 1e-2 if blockwise else 1e-6,
            "blockwise": blockwise,
            "column": column,
            "settled": False,
            "age": 0,
            "jump": 1.0,
        }

    def message(self, shared: State) -> State:
        return {name: shared[name] for name in ("gamma", "r", "noise")}

    def _prior(self, summary: Summary, shared: State) -> Prior:
        blocks = self._blocks(summary)
        matrix = rules.toeplitz(shared["r"], blocks.width)
        return Prior(blocks, shared["gamma"], matrix, shared["noise"])

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        prior, means, sums = self._prior(summary, message), [], State()
        for system in group.extras:
            with one_thread() if len(system.y) <= DENSE_LIMIT else nullcontext():
                mean, more = Posterior(system, prior).moments(noisy=not summary.noise)
            sums = {name: sums.get(name, 0) + value for name, value in more.items()}
            means.append(mean)
        mean = np.concatenate(means)
        moved, *sizes = np.linalg.norm([mean - local["mean"], mean, local["mean"]], axis=2)
        return {"mean": mean}, sums | {"max_change": max(moved / np.max(sizes, 0).clip(VANISHED))}

    @one_thread()
    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        change = statistics["max_change"]
        shared = shared | {"settled": shared["settled"] or change < SETTLED}
        if self.rule == "l1":
            shared, change = self._reweighted(summary, shared, statistics)
        else:
            shared = self._tidy(summary, self._learned(summary, shared, statistics))
        return shared, {"objective": statistics["objective"], "change": change, "residual": 0.0}

    def _learned(self, summary: Summary, shared: State, statistics: State) -> State:
        """One round of "bo" or "em"."""
        blocks, gamma, matrix, noise = self._prior(summary, shared)
        seen, expected = (rules.traces(matrix, statistics[name]) for name in ("seen", "expected"))
        if self.rule == "bo":
            found: State = {"gamma": rules.bound_step(gamma, seen, expected)}
        else:
            counts = summary.components * blocks.sizes
            found = {"gamma": rules.em_step(gamma, seen, expected, counts)}
        if self.correlation:
            surplus = gamma[:, None, None] * (statistics["seen"] - statistics["expected"])
            moments = summary.components * matrix + matrix @ surplus @ matrix
            found["r"] = rules.learned_correlation(blocks, moments, gamma > 0)
        if not summary.noise:
            if shared["blockwise"]:  # (6)
                # Where blocks overlap, it counts its excess over (5) once for each of them.
                exact, overlap = noise * (gamma @ expected), blocks.sizes.sum() / blocks.length
                spread = exact + (statistics["spread"] - exact) / overlap
                noise = (statistics["misfit"] + spread) / summary.measurements
            else:  # MacKay's update, which reaches the fixed points of (5) sooner
                unused = max(summary.measurements - gamma @ expected, blockwise.JITTER)
                noise = np.clip(statistics["misfit"] / unused, noise / 2, noise * 2)
            found["noise"] = max(float(noise), blockwise.JITTER)
        share = (PATIENCE / max(statistics["round"], PATIENCE)) ** 2
        for name in found.keys() - {"gamma"}:
            found[name] = (1 - share) * shared[name] + share * found[name]
        return shared | found

    def _reweighted(
        self, summary: Summary, shared: State, statistics: State
    ) -> tuple[State, float]:
        """One round of "l1". With the weights z of (21) held, (18) solves the group lasso (22)."""
        blocks, gamma, matrix, _ = self._prior(summary, shared)
        change, age = statistics["max_change"], shared["age"]
        z = shared["z"] if age else rules.traces(matrix, statistics["expected"])
        found: State = {
            "gamma": rules.bound_step(gamma, rules.traces(matrix, statistics["seen"]), z)
        }
        # New weights first show in the round after them. The run goes on until that one is quiet.
        jump = change if age == 1 else shared["jump"]
        found |= {"z": z, "jump": jump, "age": age + 1}
        if not age or (change > LASSO.tolerance and age < LASSO.max_rounds):
            return shared | found, max(change, jump)
        if self.correlation:
            moments = matrix @ statistics["seen"] @ matrix
            size = np.trace(moments, 0, 1, 2).real.clip(np.finfo(float).tiny)[:, None, None]
            found["r"] = rules.learned_correlation(
                blocks, moments / size, gamma > gamma.max() / 100
            )
        return self._tidy(summary, shared | found | {"age": 0}), max(change, jump)

    def _tidy(self, summary: Summary, shared: State) -> State:
        noise = (summary.noise or shared["noise"]) / shared["column"]
        gamma = rules.pruned(shared["gamma"], noise, self.prune)
        if shared["settled"]:
            each = summary.measurements / summary.components
            gamma = rules.floored(self._blocks(summary), gamma, each)
        return shared | {"gamma": gamma}

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        without_std = replace(summary, request=replace(summary.request, std=False))
        plain = replace(group, extras=None)
        x = _synthesise(plain, local["mean"])
        found = outputs.signals(without_std, group, x, None, shared["noise"])
        if summary.request.std:
            prior = self._prior(summary, shared)
            variances = [
                Posterior(system, prior).variance(plain.single(place).transform)
                for place, system in enumerate(group.extras)
            ]
            variance = group.signal_variance(np.broadcast_to(variances, x.shape))
            found["std"] = Output((VECTOR, *summary.signal_dims), variance**0.5 * summary.x_scale)
        return found

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        blocks, gamma = self._blocks(summary), outputs.variances(summary, shared["gamma"])
        theta = np.bincount(blocks.places[blocks.inside], np.repeat(gamma, blocks.sizes))
        return self._parameters() | {
            "rule": self.rule,
            "correlation": bool(self.correlation),
            "prune": float(self.prune),
            "noise_variance": outputs.noise_level(summary, shared["noise"]),
            "theta": Output(summary.row_dims, theta.reshape(summary.rows)),
            "gamma": Output(("block",), gamma),
            "ar_coefficient": Output((), shared["r"]),
        }


@dataclass(frozen=True, eq=False)
class Trial(Stage):
    """A quick fit under one of two rules for unknown noise. The fit before it is its rival.

    Rule (5) finds that clean data are clean, but takes real noise for many weak blocks. The
    blockwise rule (6) does not, but sees noise in clean data. The Bayesian information criterion
    decides between them.
    """

    method: BlockLearning
    blockwise: bool

    preliminary = True

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(3e-3, 100)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        return self.method.begin(summary, group, local, shared)

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        rival = {f"rival_{name}": value for name, value in shared.items()}
        return self.method._first(summary, statistics["gain"], self.blockwise) | rival

    def message(self, shared: State) -> State:
        return self.method.message(shared)

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        return self.method.step(summary, group, local, message)

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        free = np.count_nonzero(np.unique(shared["gamma"]))
        score = statistics["objective"] + free * math.log(summary.measurements) / 2
        shared, record = self.method.update(summary, shared, statistics)
        return shared | {"score": score}, record


@lru_cache(8)
def _placed(method: BlockLearning, length: int) -> Blocks:
    return method._place(length)


@jax.jit
def _synthesise(group: Group, mean: Array) -> Array:
    return group.map(lambda _, transform, c: transform.adjoint(c.reshape(group.rows)), mean)
