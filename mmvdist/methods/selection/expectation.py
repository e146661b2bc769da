"""The E step of sparse Bayesian learning: the energy and the posterior variance of each row."""

import math

import numpy as np
from numpy.typing import NDArray

from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.data_space import DataSpace
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.variances import below_prior
from mmvdist.messages import ProblemInfo, Reply, State
from mmvdist.methods.base import Rounds
from mmvdist.methods.reweighting import Local, e_step, first_theta, guess, prepared

TINY = 1e-12  # in working units, no variance falls below this
FIRST_NOISE = 1e-2  # the guess at an unknown noise variance, as a share of the data's power


class Expectation(Rounds):
    """A loop that learns θ and the noise from posterior moments. A subclass gives the M step.

    In the data's space there is no local state: x is formed only for the result.
    """

    Local = Local

    def _in_data_space(self, info: ProblemInfo) -> bool:
        return False

    def _probes(self, info: ProblemInfo) -> int:
        return 0 if info.exact or info.banded else math.ceil(8 / info.components)

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        if self._in_data_space(info):
            return DataSpace.build(group)
        return prepared(info, group, self._probes(info))

    def init_local(self, info: ProblemInfo, group: State, local: State, shared: State) -> Reply:
        """The statistic is the group's share of the first θ, as `_first_theta` reads it."""
        if not self._in_data_space(info):
            x, energy = guess(group)
            return Local.with_probes(group, x), Moments(energy)
        # Each row starts with an equal share of the data's power, whatever its column's norm.
        power = group.column_power() * np.asarray(group.noise_variance).mean()
        theta = 1 / (power.size * np.maximum(power, 1e-12 * power.mean()))
        return None, Moments(group.components * theta.reshape(info.rows))

    def _first_theta(self, info: ProblemInfo, first: Moments) -> NDArray:
        if self._in_data_space(info):
            return np.asarray(first.energy) / info.components
        return first_theta(info, first.energy)

    def local_step(self, info: ProblemInfo, group: State, local: State, shared: State) -> Reply:
        if self._in_data_space(info):
            return None, group.moments(shared.theta, shared.noise_factor)
        estimator, accuracy = "exact" if group.probes is None else "probes", Accuracy(1e-6, 50, 0.1)
        weights = weights_of(info, shared.theta)
        return e_step(group, local, weights, shared.noise_factor, accuracy, estimator)


def weights_of(info: ProblemInfo, theta: NDArray) -> NDArray:
    # A redundant transform's rows split the unknowns among them, or each would count twice.
    return info.leverage.astype(info.dtype) / theta


def row_variances(info: ProblemInfo, theta: NDArray, moments: Moments) -> NDArray:
    """Each row's posterior variance, for one real component."""
    prior = info.components / weights_of(info, theta)
    return below_prior(moments.variance, moments.explained, prior) / info.components


def em_noise_factor(info: ProblemInfo, moments: Moments) -> float:
    """The EM update of the noise, which never lowers the evidence: the misfit's posterior mean."""
    return max(float(moments.misfit + moments.fit) / info.measurements, TINY)


def objective(info: ProblemInfo, shared: State, moments: Moments) -> float:
    """Minus the log evidence, up to a constant. It needs the log determinant."""
    weights = weights_of(info, shared.theta)
    twice = moments.misfit / shared.noise_factor + np.sum(weights * moments.energy)
    twice += moments.log_determinant + info.measurements * np.log(shared.noise_factor)
    return float(twice - info.components * np.sum(info.leverage * np.log(weights))) / 2
