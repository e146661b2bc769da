"""`Evidence(group_covariance="learn")`: one covariance C across the vectors, for all rows.

Row k has the covariance θ_k C, as in (3.14) of Glaubitz and Gelb (2024). A round is that of
`Evidence` for the vectors that C^(-1/2) makes independent. C then becomes the mean second moment of
the rows, each over its size (Zhang and Rao, 2011). Few rows leave that uncertain, so it is shrunk
towards the identity, and all the way if the vectors look unrelated.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, change, ratio, squared
from mmvdist.linalg import variances
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.prepared import Prepared
from mmvdist.messages import VECTOR, Output, ProblemInfo, Reply, Result, Round, State
from mmvdist.methods.evidence.evidence import Evidence
from mmvdist.methods.reweighting import Local
from mmvdist.methods.selection.expectation import weights_of
from mmvdist.methods.selection.row_odds import damping
from mmvdist.methods.selection.selecting import Shared
from mmvdist.noise.whitening import inverse_root
from mmvdist.problem.definition import Problem
from mmvdist.reductions import Sum

# A row counts by the share of its second moment that its mean holds, to this power. Rows that are
# zero or fit noise would only return the C that they were given.
CERTAINTY_POWER = 4
LEAST_SHRINKAGE = 1e-4  # it bounds the condition number of C


class Statistics(NamedTuple):
    moments: Moments
    scatter: Sum[Array]  # this and the next are what `_scatter` gives
    samples: Sum[Array]


class CovarianceEvidence(Evidence, kind="Evidence"):
    """What `solve` runs for `Evidence(group_covariance="learn")`."""

    def pose(self, problem: Problem) -> Problem:
        return problem.with_group_covariance(np.eye(problem.vectors))

    def _selects(self, info: ProblemInfo) -> bool:
        return info.exact and super()._selects(info)

    def _in_data_space(self, info: ProblemInfo) -> bool:
        return False  # C is learned from x

    def init_global(self, info: ProblemInfo, shared: State, statistics: Moments) -> Shared:
        first = super().init_global(info, shared, statistics)
        identity = np.eye(info.vectors, dtype=float if info.real else complex)
        return first._replace(covariance=identity)

    def local_step(self, info: ProblemInfo, group: Prepared, local: Local, shared: Shared) -> Reply:
        white = _whitened(group, shared.covariance)
        # The draws stay with the white vectors: each is the warm start for the same noise level.
        start = local._replace(x=white.of(local.x))
        found, moments = super().local_step(info, white.group, start, shared)
        weights = weights_of(info, shared.theta)
        scatter, samples = _scatter(white.group, found, moments, weights, shared.noise_factor)
        scatter = white.back @ np.asarray(scatter) @ white.back.conj().T
        x = found.x if group.stacked else _mixed(white.back, found.x)
        moments = moments._replace(change=_change(x, local.x))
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

    def local_result(
        self, info: ProblemInfo, group: Prepared, local: Local, shared: Shared
    ) -> Result:
        white = _whitened(group, shared.covariance)
        local = local._replace(x=white.of(local.x))
        result = super().local_result(info, white.group, local, shared)
        turn = np.eye(info.vectors) if group.rotation is None else np.asarray(group.rotation)
        covariance = turn @ shared.covariance @ turn.conj().T
        return result.adding(group_covariance=Output((VECTOR, "other_vector"), covariance))


def shrunk(scatter: np.ndarray, samples: float) -> np.ndarray:
    """A covariance with the mean diagonal 1, from the `scatter` of so many samples.

    The identity's share is the square of that in oracle-approximating shrinkage (Chen et al.,
    2010). That share itself suits C, but it would hide the weak directions, which matter in C⁻¹.
    """
    size, trace = len(scatter), np.trace(scatter).real
    sample = scatter * size / trace if trace > 0 else np.eye(size, dtype=scatter.dtype)
    squares = np.sum(abs(sample) ** 2)
    spread = (samples + 1 - 2 / size) * (squares - size)
    share = ((1 - 2 / size) * squares + size**2) / spread if spread > 0 else 1.0
    share = np.clip(share**2, LEAST_SHRINKAGE, 1)
    return (1 - share) * sample + share * np.eye(size)


class White(NamedTuple):
    """A group whose prior has no covariance across the vectors.

    Vectors that are stacked keep their x, and their transform does the whitening. The others are
    rotated, in such a way that their noise stays independent too.
    """

    group: Prepared
    into: np.ndarray  # takes a row of coefficients to its white ones
    back: np.ndarray  # its inverse

    def of(self, x: Array) -> Array:
        return x if self.group.stacked else _mixed(self.into, x)


def _whitened(group: Prepared, covariance: np.ndarray) -> White:
    root = inverse_root(np.asarray(covariance), "the learned covariance")
    if group.stacked:
        transform = eqx.tree_at(lambda mixed: mixed.matrices, group.transform, root[None])
        return White(replace(group, transform=transform), root, np.linalg.inv(root))
    levels, basis = np.linalg.eigh(root * np.asarray(group.noise_variance) @ root.conj().T)
    into = basis.conj().T @ root
    back = np.linalg.inv(into)
    rotated = replace(group, y=_mixed(into, group.y), back=_mixed(into, group.back), alike=False)
    rotation = np.asarray(group.rotation) @ back
    return White(replace(rotated, noise_variance=levels, rotation=rotation), into, back)


_change = jax.jit(change)


@jax.jit
def _mixed(matrix: Array, vectors: Array) -> Array:
    return jnp.tensordot(matrix, vectors, 1)


@jax.jit
def _scatter(
    group: Prepared, found: Local, moments: Moments, weights: Array, noise_factor: Scalar
) -> tuple[Array, Array]:
    """Σ_k E[z_k z_kᴴ] / E‖z_k‖² over the rows that the data determine, and their number."""
    total = moments.energy + moments.variance
    certainty = ratio(moments.energy, total) ** CERTAINTY_POWER

    def products(x: Array) -> Array:
        rows = group.coefficients(x).reshape(-1, *group.rows) * jnp.sqrt(ratio(certainty, total))
        rows = rows.reshape(len(rows), -1)
        return rows @ rows.conj().T

    def variances_of(x: Array) -> Array:
        rows = squared(group.coefficients(x)) * ratio(certainty, total)
        return jnp.diag(rows.reshape(group.count, -1).sum(1))

    if group.probes is None:
        deviations = variances.deviations(Gaussian.of(group, weights, noise_factor))
    else:
        deviations = found.draws / found.draws.shape[1] ** 0.5
    # Vectors that are not stacked are independent under the posterior.
    spread = jax.vmap(products if group.stacked else variances_of, 1)(deviations).sum(0)
    return products(found.x) + spread, ratio(certainty.sum() ** 2, jnp.sum(certainty**2))
