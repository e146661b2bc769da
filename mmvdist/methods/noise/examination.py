"""A round's posterior, with what the noise is learned from: how much of it the fit takes up."""

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, squared
from mmvdist.linalg import variances
from mmvdist.linalg.banded import Banded, BandedGaussian
from mmvdist.linalg.data_space import DataSpace
from mmvdist.linalg.gaussian import Gaussian, is_direct
from mmvdist.linalg.group import Group
from mmvdist.messages import ProblemInfo, State
from mmvdist.methods.noise.judging import Fit
from mmvdist.methods.reweighting import Local, deviation
from mmvdist.methods.selection.expectation import Expectation, weights_of
from mmvdist.operators.base import Operator


def examine(
    rounds: Expectation, info: ProblemInfo, group: Group, local: Local, shared: State
) -> tuple[Local, Fit]:
    """The local step of `rounds`, for a group that they have prepared."""
    theta, weights, factor = shared.theta, weights_of(info, shared.theta), shared.noise_factor
    if isinstance(group, Banded):
        gaussian = BandedGaussian(group, weights, factor)
        x, moments = gaussian.solve(local.x)
        moments, draw = gaussian.with_variances(moments), gaussian.deviation(0)
        return local._replace(x=x), Fit(moments, x, draw, gaussian.residual_shares())
    local, moments = rounds.local_step(info, group, local, shared)
    if isinstance(group, DataSpace):
        x, draw = group.mean(theta, factor), group.deviations(theta, factor)(0)
        return local, Fit(moments, x, draw, group.residual_shares(theta, factor))
    if is_direct(group):
        draw = np.asarray(deviation(group, 0, weights, factor)[0])
        shares = 1 - np.asarray(_leverages(group, weights, factor))
        return local, Fit(moments, np.asarray(local.x), draw, shares)
    return local, Fit(moments, np.asarray(local.x), np.asarray(local.draws)[:, 0])


@jax.jit
def _leverages(group: Group, weights: Array, noise_factor: Scalar) -> Array:
    def one(forward: Operator, _: Operator, roots: Array, variance: Array) -> Array:
        return squared(jax.vmap(forward.forward)(roots)).sum(0) / (parts * noise_factor * variance)

    parts = 2 if jnp.iscomplexobj(group.y) else 1
    roots = variances.deviations(Gaussian.of(group, weights, noise_factor))
    distinct = group.single(0) if group.alike else group
    return distinct.map(one, roots, distinct.noise_variance)
