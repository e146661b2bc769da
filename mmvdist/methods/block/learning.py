"""The loop of BSBL and EBSBL: the posterior given the blocks' prior, then a better prior.

Equation numbers are those of Zhang and Rao (2013).
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import field, replace
from functools import lru_cache
from numbers import Real
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from mmvdist.arrays import DENSE_LIMIT, add
from mmvdist.backends.blas import one_thread
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.messages import Output, ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.block import rules
from mmvdist.methods.block.posterior import (
    JITTER,
    BlockMoments,
    BlockPrior,
    Blocks,
    DenseGroup,
    Posterior,
    densify,
)
from mmvdist.methods.method import Method
from mmvdist.outputs import signal_result
from mmvdist.parameters import check_choice
from mmvdist.precision import precision
from mmvdist.reductions import ABSENT, Max, Sum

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
LASSO_TOLERANCE, LASSO_ROUNDS = 1e-3, 20


class Local(NamedTuple):
    mean: np.ndarray  # of the coefficients


class Fit(NamedTuple):
    """The shared state."""

    gamma: np.ndarray
    r: complex  # the AR(1) coefficient within blocks
    noise_factor: float
    blockwise: bool  # whether the noise follows rule (6) and not rule (5)
    column_energy: float  # the mean over the columns of Φ
    settled: bool = False
    score: float = math.inf  # the Bayesian information criterion
    # For "l1": the weights z, the rounds since they were set, and the change that they first made.
    z: np.ndarray = ABSENT
    age: int = 0
    jump: float = 1.0
    rival: "Fit | None" = None  # during the second trial fit, the first


class Energy(NamedTuple):
    of_operators: Sum[float]  # Σ_l ‖Φ_l‖²


class Sums(NamedTuple):
    moments: Sum[BlockMoments]
    change: Max[float]


class BlockLearning(Method):
    """Block sparse Bayesian learning. A subclass places the blocks."""

    Local, Shared, state_version = Local, Fit, 2
    _skips_empty_vectors = True

    prune: float = field(default=3e-3, kw_only=True)

    # A subclass makes these its fields, in their own places among the arguments.
    rule = correlation = cast(Any, None)

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, ("bo", "em", "l1"))
        if not isinstance(self.correlation, bool | np.bool_):
            raise InputError(f"correlation is True (learn it) or False, not {self.correlation!r}")
        if not isinstance(self.prune, Real) or not 0 <= self.prune < 1:
            raise InputError(f"prune is a fraction from 0 (never) to below 1, not {self.prune!r}")

    @abstractmethod
    def _place(self, length: int) -> Blocks:
        """The blocks among `length` coefficients. Raises `InputError` if they do not fit."""

    def _blocks(self, info: ProblemInfo) -> Blocks:
        return _placed(self, math.prod(info.rows))

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        unknowns, rows = math.prod(info.shape), math.prod(info.rows)
        if rows * info.components != info.unknowns:
            kind = "complex coefficients" if info.components > info.vectors else "coefficients"
            raise InputError(
                f"{self._kind} needs an orthonormal transform (the identity, a full DCT or a "
                f"Wavelet), real if x is, and this one makes {rows} {kind} of {unknowns} unknowns: "
                "for a dictionary D, give forward @ D and no transform; for differences, use "
                "Evidence"
            )
        self._blocks(info)  # checks that they fit
        last = info.stage(self, 1e-4, 5000)
        if info.noise_variance is None:
            # Rule (5) finds that clean data are clean, but takes real noise for many weak blocks.
            # The blockwise rule (6) does not, but sees noise in clean data. So each gets a quick
            # trial, and the Bayesian information criterion decides between them.
            quick = replace(self, rule="bo")  # type: ignore[call-arg]
            trial = Stage(quick, 3e-3, 100, preliminary=True)
            return [trial, trial, last]
        return [last]

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        if group.stacked:
            raise InputError(
                f"{self._kind} takes vector_covariance only if all vectors have the same "
                "operators: leave it out, or use Evidence"
            )
        blocks = self._blocks(info)
        entries = len(blocks.sizes) * blocks.width * max(group.y[0].size, blocks.width)
        if entries > LARGEST:
            raise InputError(
                f"{self._kind} works on a dense matrix, here of {entries:,} entries, and its limit "
                f"is {LARGEST:,}: cut the signals into a batch of shorter epochs, or use Evidence"
            )
        with precision(float):
            return densify(group)

    @one_thread()
    def init_local(
        self, info: ProblemInfo, group: DenseGroup, local: State, shared: State
    ) -> Reply:
        systems = group.systems
        energy = sum(np.vdot(each.adjoint, each.adjoint).real * each.y.shape[1] for each in systems)
        mean = np.zeros((group.count, math.prod(info.rows)), systems[0].y.dtype)
        return Local(mean), Energy(energy)

    def init_global(self, info: ProblemInfo, shared: State, energy: Energy) -> Fit:
        if not isinstance(shared, Fit):  # the first trial, or the only fit
            return self._first(info, energy, blockwise=False)
        if shared.rival is None:  # the second trial
            return self._first(info, energy, blockwise=True)._replace(rival=shared)
        best = min(shared._replace(rival=None), shared.rival, key=lambda fit: fit.score)
        if self.rule == "bo":
            return best
        first = self._first(info, energy, best.blockwise)
        return first._replace(noise_factor=best.noise_factor) if self.rule == "l1" else first

    def _first(self, info: ProblemInfo, energy: Energy, blockwise: bool) -> Fit:
        """Equal variances that explain the data's energy."""
        blocks = self._blocks(info)
        column = energy.of_operators / info.vectors / blocks.length
        gamma = info.measurements / (info.components * column * blocks.sizes.sum())
        guess = 1e-2 if blockwise else 1e-6
        factor = guess if info.noise_variance is None else 1.0
        r = 0.0 if info.real else 0j
        return Fit(np.full(len(blocks.sizes), gamma), r, factor, blockwise, column)

    def _prior(self, info: ProblemInfo, fit: Fit) -> BlockPrior:
        blocks = self._blocks(info)
        return BlockPrior(blocks, fit.gamma, rules.toeplitz(fit.r, blocks.width), fit.noise_factor)

    def local_step(self, info: ProblemInfo, group: DenseGroup, local: State, shared: Fit) -> Reply:
        prior, unknown, solved = self._prior(info, shared), info.noise_variance is None, []
        for system in group.systems:
            with one_thread() if len(system.y) <= DENSE_LIMIT else nullcontext():
                solved.append(Posterior(system, prior).moments(unknown))
        means, moments = zip(*solved, strict=True)
        mean = np.concatenate(means)
        total = BlockMoments._make(map(add, zip(*moments, strict=True)))
        moved, size, last_size = np.linalg.norm([mean - local.mean, mean, local.mean], axis=2)
        return Local(mean), Sums(total, max(moved / np.maximum(size, last_size).clip(VANISHED)))

    @one_thread()
    def global_step(self, info: ProblemInfo, shared: Fit, sums: Sums) -> tuple[Fit, Round]:
        moments, change = sums
        free_parameters = np.count_nonzero(np.unique(shared.gamma))
        score = moments.objective + free_parameters * math.log(info.measurements) / 2
        fit = shared._replace(settled=shared.settled or change < SETTLED, score=score)
        if self.rule == "l1":
            fit, change = self._reweighted(info, fit, sums)
        else:
            fit = self._pruned(info, self._learned(info, fit, moments))
        return fit, Round(change, moments.objective, 0.0)

    def _learned(self, info: ProblemInfo, fit: Fit, moments: BlockMoments) -> Fit:
        """One round of "bo" or "em"."""
        blocks, gamma, matrix, factor = self._prior(info, fit)
        seen, expected = rules.traces(matrix, moments.seen), rules.traces(matrix, moments.expected)
        r, counts = fit.r, info.components * blocks.sizes
        if self.correlation:
            surplus = gamma[:, None, None] * (moments.seen - moments.expected)
            second_moments = info.components * matrix + matrix @ surplus @ matrix
            r = rules.learned_correlation(blocks, second_moments, gamma > 0)
        if info.noise_variance is None:
            factor = _learned_noise(info, fit, blocks, moments, gamma @ expected)
        if self.rule == "bo":
            gamma = rules.bound_step(gamma, seen, expected)
        else:
            gamma = rules.em_step(gamma, seen, expected, counts)
        step = (PATIENCE / max(info.round, PATIENCE)) ** 2
        factor = (1 - step) * fit.noise_factor + step * max(float(factor), JITTER)
        return fit._replace(gamma=gamma, r=(1 - step) * fit.r + step * r, noise_factor=factor)

    def _reweighted(self, info: ProblemInfo, fit: Fit, sums: Sums) -> tuple[Fit, float]:
        """One round of "l1". With the weights z of (21) held, (18) solves the group lasso (22)."""
        blocks, gamma, matrix, _ = self._prior(info, fit)
        moments, change, age = sums.moments, sums.change, fit.age
        z = fit.z if age else rules.traces(matrix, moments.expected)
        # New weights first show in the round after them. The run ends only if that change is small.
        jump = change if age == 1 else fit.jump
        stepped = rules.bound_step(gamma, rules.traces(matrix, moments.seen), z)
        fit = fit._replace(gamma=stepped, z=z, jump=jump, age=age + 1)
        if not age or (change > LASSO_TOLERANCE and age < LASSO_ROUNDS):
            return fit, max(change, jump)
        if self.correlation:
            outer = matrix @ moments.seen @ matrix
            size = np.trace(outer, 0, 1, 2).real.clip(np.finfo(float).tiny)[:, None, None]
            strong = gamma > gamma.max() / 100
            fit = fit._replace(r=rules.learned_correlation(blocks, outer / size, strong))
        return self._pruned(info, fit._replace(age=0)), max(change, jump)

    def _pruned(self, info: ProblemInfo, fit: Fit) -> Fit:
        noise_level = (info.noise_variance or fit.noise_factor) / fit.column_energy
        gamma = rules.pruned(fit.gamma, noise_level, self.prune)
        if fit.settled:
            gamma = rules.floored(self._blocks(info), gamma, info.measurements / info.components)
        return fit._replace(gamma=gamma)

    def local_result(
        self, info: ProblemInfo, group: DenseGroup, local: State, shared: Fit
    ) -> Result:
        spread = group.spread(self._prior(info, shared)) if info.options.std else None
        return signal_result(info, group, group.synthesise(local.mean), shared.noise_factor, spread)

    def global_result(self, info: ProblemInfo, shared: Fit, statistics: None) -> Result:
        blocks, gamma = self._blocks(info), info.as_variance(shared.gamma)
        theta = np.bincount(blocks.places[blocks.inside], np.repeat(gamma, blocks.sizes))
        return Result(attributes={"method": self._kind, **vars(self)}).adding(
            noise_variance=info.noise_level(shared.noise_factor),
            theta=Output(info.row_dims, theta.reshape(info.rows)),
            gamma=Output(("block",), gamma),
            ar_coefficient=Output((), shared.r),
        )


def _learned_noise(
    info: ProblemInfo, fit: Fit, blocks: Blocks, moments: BlockMoments, used: float
) -> float:
    """The next noise factor, where the fit has `used` up so many of the measurements."""
    factor = fit.noise_factor
    if fit.blockwise:
        # Rule (6). Where blocks overlap, it counts its excess over (5) once for each of them.
        exact, overlap = factor * used, blocks.sizes.sum() / blocks.length
        spread = exact + (moments.spread - exact) / overlap
        return (moments.misfit + spread) / info.measurements
    # This has the fixed points of rule (5).
    return replace(info.noise, least=JITTER).learn(factor, moments.misfit, info.measurements - used)


@lru_cache(8)
def _placed(method: BlockLearning, length: int) -> Blocks:
    return method._place(length)
