"""`Evidence(group_covariance="learn")`: one covariance C across the vectors, for all rows.

Row k has the covariance θ_k C, as in (3.14) of Glaubitz and Gelb (2024). A round is that of
`Evidence` for the vectors that C^(-1/2) makes independent. C then becomes the mean second moment of
the rows, each over its size (Zhang and Rao, 2011). Few rows leave that uncertain, so it is shrunk
towards the identity, and all the way if the vectors look unrelated.

Banded records with gaps need not be sparse, so there the selection competes with `Stationary`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar, change, ratio, squared
from mmvdist.checks.sparsity import noise_doubts
from mmvdist.linalg import variances
from mmvdist.linalg.banded import BandedGaussian, is_laid_out
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.prepared import Prepared
from mmvdist.messages import (
    OTHER_VECTOR,
    VECTOR,
    Output,
    ProblemInfo,
    Reply,
    Result,
    Round,
    Stage,
    State,
)
from mmvdist.methods.base import Rounds
from mmvdist.methods.evidence import stationary
from mmvdist.methods.evidence.evidence import Evidence
from mmvdist.methods.evidence.process import Process
from mmvdist.methods.evidence.shrinkage import shrunk
from mmvdist.methods.evidence.stationary import RandomWalk, Stationary, StationaryTrial
from mmvdist.methods.reweighting import Local
from mmvdist.methods.selection.expectation import weights_of
from mmvdist.methods.selection.row_odds import damping
from mmvdist.methods.selection.selecting import Shared
from mmvdist.noise.model import CLEAR
from mmvdist.noise.whitening import inverse_root
from mmvdist.operators.sparse import mixed
from mmvdist.problem.definition import Problem
from mmvdist.reductions import Sum

# A row counts by the share of its second moment that its mean holds, to this power. Rows that are
# zero or fit noise would only return the C that they were given.
CERTAINTY_POWER = 4
TRIAL_GAIN = 3e-4  # in log evidence for each measurement: a round that gains less ends a trial
TRIAL_ROUNDS = 100
LAP = 10  # rounds, over which the pace of a selection is measured


class Statistics(NamedTuple):
    moments: Moments
    scatter: Sum[Array]  # Σ_k E[z_k z_kᴴ] / E‖z_k‖² over the rows that the data determine
    samples: Sum[float]  # how many those are


class CovarianceEvidence(Evidence, kind="Evidence"):
    """What `solve` runs for `Evidence(group_covariance="learn")`."""

    state_version = Evidence.state_version + 1

    def pose(self, problem: Problem) -> Problem:
        return problem.with_group_covariance(np.eye(problem.vectors))

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        *first, last = super().stages(info)
        is_stacked = info.group_vectors < info.vectors
        if not (is_stacked and info.banded and self._selects(info)):
            return [*first, last]
        contest = [
            Stage(RandomWalk(), TRIAL_GAIN, TRIAL_ROUNDS, preliminary=True),
            Stage(StationaryTrial(), TRIAL_GAIN, TRIAL_ROUNDS, preliminary=True),
            Stage(SparseTrial(self), None, TRIAL_ROUNDS, preliminary=True, least_rounds=1),
        ]
        return [*first, *contest, last._replace(method=Stationary()), last]

    def _is_needed(self, info: ProblemInfo, shared: State) -> bool:
        return not isinstance(shared, Process) or shared.lead <= 0

    def _selects(self, info: ProblemInfo) -> bool:
        return (info.exact or info.banded) and super()._selects(info)

    def _in_data_space(self, info: ProblemInfo) -> bool:
        return False  # C is learned from x

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        # Once they are whitened, the vectors differ in their noise levels.
        return super().prepare(info, replace(group, alike=False))

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        selected = shared.rival if isinstance(shared, Process) else shared
        return super().init_local(info, group, local, selected)

    def init_global(self, info: ProblemInfo, shared: State, statistics: Moments) -> Shared:
        if isinstance(shared, Process):
            return shared.rival
        first = super().init_global(info, shared, statistics)
        identity = np.eye(info.vectors, dtype=float if info.real else complex)
        return first._replace(covariance=identity)

    def local_step(self, info: ProblemInfo, group: Prepared, local: Local, shared: Shared) -> Reply:
        white, weights = _whitened(group, shared.covariance), weights_of(info, shared.theta)
        if is_laid_out(white.group):
            gaussian = BandedGaussian(white.group, weights, shared.noise_factor)
            x, moments = gaussian.solve(local.x)
            found, moments = local._replace(x=x), gaussian.with_variances(moments)
            factors, samples = _row_factors(moments)
            scatter = gaussian.second_moments(x, factors)
        else:
            # The draws stay with the white vectors: each is the warm start for one noise level.
            start = local._replace(x=white.of(local.x))
            found, moments = super().local_step(info, white.group, start, shared)
            factors, samples = _row_factors(jax.device_get(moments))
            scatter = _second_moments(white.group, found, factors, weights, shared.noise_factor)
        scatter = white.back @ np.asarray(scatter) @ white.back.conj().T
        x = np.asarray(found.x) if group.stacked else _across(white.back, found.x)
        moments = moments._replace(change=change(x, np.asarray(local.x)))
        return found._replace(x=x), Statistics(moments, scatter, samples)

    def global_step(
        self, info: ProblemInfo, shared: Shared, statistics: State
    ) -> tuple[Shared, Round]:
        updated, record = super().global_step(info, shared, statistics.moments)
        scatter = np.asarray(statistics.scatter, complex)
        scatter = scatter.real if info.real else scatter
        white_energy = np.trace(np.linalg.solve(shared.covariance, scatter)).real
        covariance = shrunk(scatter, float(statistics.samples))
        step = damping(info) / 2 if self._selects(info) else 1.0
        covariance = shared.covariance + step * (covariance - shared.covariance)
        # θ was learned under the last C, so it keeps the white energy as it was.
        new_energy = np.trace(np.linalg.solve(covariance, scatter)).real
        theta = updated.theta * (new_energy / white_energy if white_energy else 1.0)
        updated = updated._replace(theta=theta.astype(updated.theta.dtype), covariance=covariance)
        return updated, record._replace(objective=None)

    def local_result(self, info: ProblemInfo, group: State, local: Local, shared: State) -> Result:
        if isinstance(shared, Process):
            result = stationary.result(info, group, np.asarray(local.x), shared)
        else:
            white = _whitened(group, shared.covariance)
            local = local._replace(x=white.of(local.x))
            result = super().local_result(info, white.group, local, shared)
        turn = np.eye(info.vectors) if group.rotation is None else np.asarray(group.rotation)
        covariance = turn @ shared.covariance @ turn.conj().T
        return result.adding(group_covariance=Output((VECTOR, OTHER_VECTOR), covariance))

    def global_result(self, info: ProblemInfo, shared: State, dense: Moments) -> Result:
        if not isinstance(shared, Process):
            return super().global_result(info, shared, dense)
        plain = replace(self, select=False)
        result = plain.global_result(info, Shared(shared.theta, shared.noise_factor), dense)
        doubts = noise_doubts(shared.used) if info.noise.is_learned else ()
        cause = "one variance for all rows explains the data clearly better"
        result = result.adding(autoregressive_order=shared.order, not_selected=cause)
        return result._replace(doubts=doubts)


class SparseTrial(Rounds):
    """The rounds of `method`, until they match the process before them, or clearly never will."""

    Local, Shared = Local, Process

    method: CovarianceEvidence

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        return self.method.prepare(info, group)

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        local, first = self.method.init_local(info, group, local, shared)
        return local, first.statistics  # doubts are the winner's to raise

    def init_global(self, info: ProblemInfo, shared: Process, first: Moments) -> Process:
        return shared._replace(rival=self.method.init_global(info, shared.rival, first))

    def local_step(self, info: ProblemInfo, group: State, local: State, shared: Process) -> Reply:
        return self.method.local_step(info, group, local, shared.rival)

    def global_step(
        self, info: ProblemInfo, shared: Process, statistics: Statistics
    ) -> tuple[Process, Round]:
        rival, _ = self.method.global_step(info, shared.rival, statistics)
        cost = rival.selection.cost + stationary.cost_of_covariance(info, shared.rival.covariance)
        lead, updated = cost - shared.cost - CLEAR, shared._replace(rival=rival)
        if lead > 0 and info.round % LAP:
            return updated, Round()
        laps_left = (TRIAL_ROUNDS - info.round) / LAP
        is_hopeless = (shared.lead - lead) * laps_left < lead
        return updated._replace(lead=lead), Round(final=lead <= 0 or is_hopeless)


class White(NamedTuple):
    """A group whose prior has no covariance across the vectors.

    Vectors that are stacked keep their x, and their transform does the whitening. The others are
    rotated, in such a way that their noise stays independent too.
    """

    group: Prepared
    into: np.ndarray  # takes a row of coefficients to its white ones
    back: np.ndarray  # its inverse

    def of(self, x: Array) -> Array:
        return x if self.group.stacked else _across(self.into, x)


def _whitened(group: Prepared, covariance: np.ndarray) -> White:
    root = inverse_root(np.asarray(covariance), "the learned covariance")
    if group.stacked:
        return White(_with_mixed_rows(group, root), root, np.linalg.inv(root))
    levels, basis = np.linalg.eigh(root * np.asarray(group.noise_variance) @ root.conj().T)
    into = basis.conj().T @ root
    back = np.linalg.inv(into)
    rotated = replace(group, y=_across(into, group.y), back=_across(into, group.back))
    rotation = np.asarray(group.rotation) @ back
    return White(replace(rotated, noise_variance=levels, rotation=rotation), into, back)


def _with_mixed_rows(group: Prepared, matrix: NDArray) -> Prepared:
    if is_laid_out(group):
        return group.with_transform(mixed(matrix, group.layout.transform))
    transform = eqx.tree_at(lambda posed: posed.matrices, group.transform, matrix[None])
    return replace(group, transform=transform)


def _across(matrix: NDArray, vectors: Array) -> NDArray:
    return np.tensordot(matrix, np.asarray(vectors), 1).astype(vectors.dtype)


def _row_factors(moments: Moments) -> tuple[NDArray, float]:
    """What each row's second moment counts in the scatter, and how many rows that amounts to."""
    total = np.asarray(moments.energy + moments.variance, float)
    certainty = ratio(moments.energy, total) ** CERTAINTY_POWER
    return ratio(certainty, total), float(ratio(certainty.sum() ** 2, np.sum(certainty**2)))


@jax.jit
def _second_moments(
    group: Prepared, found: Local, factors: Array, weights: Array, noise_factor: Scalar
) -> Array:
    """`BandedGaussian.second_moments`, for the dense and the iterative solver."""

    def products(x: Array) -> Array:
        rows = group.coefficients(x).reshape(-1, *group.rows) * jnp.sqrt(factors)
        rows = rows.reshape(len(rows), -1)
        return rows @ rows.conj().T

    def variances_of(x: Array) -> Array:
        rows = squared(group.coefficients(x)) * factors
        return jnp.diag(rows.reshape(group.count, -1).sum(1))

    if group.probes is None:
        deviations = variances.deviations(Gaussian.of(group, weights, noise_factor))
    else:
        deviations = found.draws / found.draws.shape[1] ** 0.5
    # Vectors that are not stacked are independent under the posterior.
    spread = jax.vmap(products if group.stacked else variances_of, 1)(deviations).sum(0)
    return products(found.x) + spread
