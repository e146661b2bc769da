"""The convex ℓ2,1 estimate: the group lasso, or total variation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, squared
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.messages import ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.convex import admm, splitting
from mmvdist.methods.convex.admm import Shrinkage, Split
from mmvdist.methods.convex.splitting import Search
from mmvdist.methods.method import Method
from mmvdist.methods.reweighting import gaussian_result, with_column_warning
from mmvdist.methods.selection.noise_level import noise_stages
from mmvdist.parameters import check_positive
from mmvdist.reductions import ABSENT, Max, Sum


class Sums(NamedTuple):
    unshrunk: Sum[Array]  # the energy of z before its shrinkage, one number a row
    curvature: Sum[Array] = ABSENT
    energy: Sum[Array] = ABSENT  # of R x
    misfit: Sum[Scalar] = ABSENT
    change: Max[Scalar] = ABSENT
    residual: Max[Scalar] = ABSENT


class L21(Method, kind="L21"):
    """The minimum of  Σ_l ‖F_l x_l − y_l‖² / 2 + weight · Σ_k ‖(R_1 x_1, ..., R_L x_L)_k‖₂.

    With one vector it is the lasso, or total variation. Where noise variances differ, each vector's
    misfit is multiplied by the mean variance over its own. There is no posterior, and so no `std`.

    Source: Gelb and Scarnati (2018), (2.6), here for data with noise and solved by ADMM.

    Args:
        weight: In the data's units. By default the discrepancy principle sets it, so that the
            misfit is what the noise explains.

    Examples:
        Denoising shortens each row by the weight, here from 5 to 2.5.

        >>> mmv.solve(mmv.Problem([[3.0], [4.0]]), mmv.L21(2.5))["x"].values.round(3).tolist()
        [[1.5], [2.0]]
    """

    Local, Shared, state_version = Split, Shrinkage, 2
    _ignores_offsets = _skips_empty_vectors = True

    weight: float | None = None

    def __post_init__(self) -> None:
        check_positive("weight", self.weight)

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return [*([] if self.weight else noise_stages(info)), admm.last_stage(info, self)]

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        first = jax.device_get(admm.guess(group, shared.noise_factor))
        return first, Sums(group.pool(squared(first.z)), first.curvature.sum())

    def init_global(self, info: ProblemInfo, shared: State, sums: Sums) -> Shrinkage:
        factor, curvature = shared.noise_factor, float(sums.curvature) / info.group_vectors
        if self.weight is None:
            strength = math.sqrt(curvature * info.components)
        else:
            strength = float(self.weight) * info.x_scale / info.noise_level(factor)
        search = Search.at(strength, moves=self.weight is None)
        return Shrinkage.at(search, 1.0, 1, np.sqrt(sums.unshrunk), curvature, factor)

    def local_step(self, info: ProblemInfo, group: Group, local: Split, shared: State) -> Reply:
        return _step(group, local, shared, admm.accuracy(info))

    def global_step(self, info: ProblemInfo, shared: Shrinkage, sums: Sums) -> tuple[State, Round]:
        objective = sums.misfit / 2 + shared.search.strength * np.sqrt(sums.energy).sum()
        objective *= info.noise_level(shared.noise_factor)
        misfit, size = sums.misfit / info.measurements, np.sqrt(sums.unshrunk)
        shared, stalled = admm.shrink(shared, 1.0, 1, size, misfit, info.round)
        return shared, Round(max(sums.change, float(stalled)), objective, sums.residual)

    def _noise_factor(self, info: ProblemInfo, shared: Shrinkage) -> float | None:
        """None if the noise level was neither given nor needed."""
        return None if self.weight and info.noise_variance is None else shared.noise_factor

    def local_result(self, info: ProblemInfo, group: Group, local: Split, shared: State) -> Result:
        result = gaussian_result(info, group, local.x, self._noise_factor(info, shared))
        result = with_column_warning(info, group, result)
        return result._replace(statistics=Sums(group.pool(squared(np.asarray(local.z)))))

    def global_result(self, info: ProblemInfo, shared: Shrinkage, sums: Sums) -> Result:
        level, search = info.noise_level(shared.noise_factor), shared.search
        # θ holds the variances of the Gaussian prior that has the same mode.
        theta = shared.factor * np.sqrt(sums.unshrunk) / search.strength
        result = Result().adding(
            method=self._kind,
            weight=self.weight or search.strength * level / info.x_scale,
            noise_variance=level if self._noise_factor(info, shared) else None,
            theta=info.variance_output(theta),
        )
        if self.weight or search.excess <= 0.1:
            return result
        warning = (
            f"L21 ended with {math.exp(search.excess):.3g} times the misfit that the noise "
            "explains. If it converged, even least squares leaves that much and it did not "
            "regularise: give a larger noise_variance, None, or a weight"
        )
        return result._replace(warnings=(warning,))


@jax.jit
def _step(group: Group, local: Split, shared: Shrinkage, accuracy: Accuracy) -> tuple[Split, Sums]:
    """The shrinkage that the driver found, then the x-update. z is held before its shrinkage."""
    z, gaussian = shared.factor * local.z, Gaussian.of(group, shared.rho, shared.noise_factor)
    step = splitting.descend(gaussian, local.x, z, shared.before * (local.z - z), accuracy)
    return local._replace(x=step.x, z=step.unshrunk), Sums(
        unshrunk=group.pool(squared(step.unshrunk)),
        energy=group.pool(squared(step.coefficients)),
        misfit=group.misfit(step.x).sum() / shared.noise_factor,
        change=jnp.max(splitting.distance(step, local.x, z, local.floor)),
        residual=step.residual,
    )
