"""VBJS's pooled solve: one x for several vectors, which may lie on different workers."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar, signs
from mmvdist.errors import InputError
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.messages import ProblemInfo, Reply, Round, State
from mmvdist.methods.convex import admm, splitting
from mmvdist.methods.convex.admm import Shrinkage, Split
from mmvdist.methods.convex.variance_weights import Choice
from mmvdist.methods.method import Method
from mmvdist.operators import Identity, Stack
from mmvdist.reductions import ABSENT, Concatenated, DriverOnly, Max, Sum

# The penalty that ties the copies of x together, as a share of the data's curvature.
TIE = 0.2


class Solutions(NamedTuple):
    """The separate solutions, which the driver compares whole."""

    sums: Sum[NDArray]  # `Variation.sums`
    x: Concatenated[NDArray]
    empty: Concatenated[NDArray]  # whether R x is zero
    noise_variance: Concatenated[Array]
    curvature: Concatenated[Array]


class Start(NamedTuple):
    solutions: Solutions
    bounds: Max[Array]  # of R and of −R on one fixed signal: they show whether transforms differ
    row_energy: Max[float]


class Sums(NamedTuple):
    unshrunk: Sum[Array]
    misfit: Sum[Scalar]
    measurements: Sum[Scalar]
    change: Max[Scalar]
    residual: Max[Scalar]


class Consensus(Method):
    """The weighted ℓp solve by consensus ADMM: each vector's (R x, x) is tied to one (z, mean).

    `single` is the method for one vector, which chooses the weights and the vectors to use.
    """

    Local = Split

    class Shared(NamedTuple):
        shrinkage: Shrinkage
        used: Array
        tie: float
        choice: DriverOnly[Choice]
        common: Array = ABSENT  # (z, mean), flattened and joined

    single: Any

    def init_local(self, info: ProblemInfo, group: Group, local: Split, shared: State) -> Reply:
        _, result = self.single.init_local(info, group, local, shared)
        x, z, floor, curvature, row_energy = jax.device_get(local[:5])
        probe = np.broadcast_to(signs(group.shape), x.shape).astype(x.dtype)
        responses = np.asarray(group.coefficients(probe)).real
        start = Start(result.statistics, np.stack([responses, -responses]).max(1), row_energy.max())
        joined = np.hstack([z.reshape(len(x), -1), x.reshape(len(x), -1)])
        return Split(x, joined, floor, curvature, row_energy), result._replace(statistics=start)

    def init_global(self, info: ProblemInfo, shared: State, start: Start) -> Shared:
        if start.bounds.sum(0).max() > 1e-4 * np.abs(start.bounds).max():
            raise InputError("pool=True fits one signal: give one transform for all vectors")
        alone = self.single.init_global(info, shared, start.solutions)
        search, used, weights, factor, choice = alone
        size = np.sqrt(start.solutions.sums[1].real.ravel() / info.vectors).astype(info.dtype)
        each = weights.ravel() / int(used.sum())
        shrinkage = Shrinkage.at(search, each, int(self.single.p), size, choice.curvature, factor)
        return self.Shared(shrinkage, used, TIE * choice.curvature * start.row_energy, choice)

    def local_step(self, info: ProblemInfo, group: Group, local: Split, shared: Shared) -> Reply:
        if not shared.used[np.asarray(group.index)].any():
            return local, None
        # In the first round each vector follows its own solution.
        common = local.z if shared.common is None else np.broadcast_to(shared.common, local.z.shape)
        return _step(group, local, shared._replace(common=common), admm.accuracy(info))

    def global_step(self, info: ProblemInfo, shared: Shared, sums: Sums) -> tuple[Shared, Round]:
        count, p = int(shared.used.sum()), int(self.single.p)
        weights, misfit = shared.choice.relative_weights.ravel(), sums.misfit / sums.measurements
        z, x = np.split(sums.unshrunk / count, [len(weights)])
        each = weights / count
        after, stalled = admm.shrink(shared.shrinkage, each, p, abs(z), misfit, info.round)
        z = np.asarray(after.factor) * z
        penalty = shared.shrinkage.search.strength * np.sum(weights * abs(z) ** p) / p
        record = Round(max(sums.change, float(stalled)), sums.misfit / 2 + penalty, sums.residual)
        return shared._replace(shrinkage=after, common=np.concatenate([z, x])), record


@jax.jit
def _step(group: Group, local: Split, shared: State, accuracy: Accuracy) -> tuple[Split, Sums]:
    group = replace(group, transform=Stack([group.transform, Identity(group.shape)]))
    ties, shrinkage = jnp.full(local.x[0].size, shared.tie), shared.shrinkage
    rho, before = jnp.append(shrinkage.rho, ties), jnp.append(shrinkage.before, ties)
    z, used = shared.common, shared.used[group.index]
    gaussian = Gaussian.of(group, rho, shrinkage.noise_factor)
    step = splitting.descend(gaussian, local.x, z, before * (local.z - z), accuracy)
    return local._replace(x=step.x, z=step.unshrunk), Sums(
        unshrunk=(used[:, None] * step.unshrunk).sum(0),
        misfit=(used * group.misfit(step.x)).sum() / shrinkage.noise_factor,
        measurements=(used * group.counts).sum(),
        change=(used * splitting.distance(step, local.x, z, local.floor)).max(),
        residual=step.residual,
    )
