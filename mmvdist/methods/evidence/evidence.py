"""Sparse Bayesian learning: θ and the noise level that maximise the marginal likelihood."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.checks.sparsity import sparsity_doubts
from mmvdist.errors import InputError
from mmvdist.linalg.moments import Moments
from mmvdist.messages import Output, ProblemInfo, Result, Round, Stage, State
from mmvdist.methods import base
from mmvdist.methods.method import Method
from mmvdist.methods.noise.choice import choosing_stages
from mmvdist.methods.reweighting import Local, gaussian_result, gaussian_spread
from mmvdist.methods.selection import expectation
from mmvdist.methods.selection.exchange import exchange_stages
from mmvdist.methods.selection.expectation import FIRST_NOISE, TINY, Expectation
from mmvdist.methods.selection.noise_level import noise_stages
from mmvdist.methods.selection.row_odds import hidden_share
from mmvdist.methods.selection.selecting import (
    Selecting,
    Shared,
    selects,
    start_stages,
    without_selection,
)
from mmvdist.outputs import signal_result
from mmvdist.parameters import check_choice, check_count, check_positive
from mmvdist.problem.definition import Problem
from mmvdist.row_groups import RowGroups, as_group_numbers, in_shape_of_rows

LEAST_NOISE = 0.75  # without a selection, the noise stays above this share of its first estimate


class Evidence(Selecting, Method, kind="Evidence"):
    """Sparse Bayesian learning of a θ that all vectors share, and of the noise if it is unknown.

    Each round finds the Gaussian posterior of x. Expectation-maximisation then sets

        θ_k = mean over l of |(R mean_l)_k|² + Var (R x_l)_k.

    That keeps many rows that only fit the noise. So where the variances are exact and the rows
    independent, rows are selected: a row stays in use only if its evidence beats the odds against
    it, and an unknown noise may turn out to have outliers or correlation. Elsewhere an unknown
    noise is white, and its level is kept near a first estimate.

    Source: Tipping (2001), and for many vectors Wipf and Rao (2007).

    Args:
        probes: How many random draws estimate the posterior variances. By default they are exact
            for small or banded problems.
        smoothing: How many times a [1, 2, 1] filter pools each θ with its neighbours, along each
            axis of the signal. The transform must keep the signal's grid, as the identity and
            `UndecimatedWavelet` do.
        gain: Multiplies the prior's precisions. Above 1 it favours sparser signals. With either
            of these two the marginal likelihood may fall.
        group_covariance: C in (3.14) of Glaubitz and Gelb (2024): row k has the covariance θ_k C
            across the vectors. "learn" finds it, and adds it to the result. Use it where the
            vectors are alike, as slow time courses are, or should fill each other's gaps. A matrix
            is taken as by `IAS`.
        select: False gives plain expectation-maximisation, as `probes`, `smoothing` and `gain` do.
        groups: A label for each row of the transform. Rows with one label share a θ, and so are in
            use together, as the three directions of a dipole are.

    Examples:
        For denoising, θ is the data's variance less the noise's.

        >>> result = mmv.solve(mmv.Problem([[5.0], [-5.0]], noise_variance=1), mmv.Evidence())
        >>> round(result["theta"].item())
        24
    """

    _ignores_offsets = _skips_empty_vectors = True

    probes: int | None = None
    _: KW_ONLY
    smoothing: int = 0
    gain: float = 1.0
    group_covariance: ArrayLike | Literal["learn"] | None = field(default=None, repr=False)
    select: Literal[False] | None = None
    groups: ArrayLike | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_count("probes", self.probes, optional=True)
        check_positive("gain", self.gain, required=True)
        check_count("smoothing", self.smoothing, least=0)
        check_choice("select", self.select, (None, False))
        if isinstance(self.group_covariance, str):
            check_choice("group_covariance", self.group_covariance, ("learn",))
        if self.groups is not None:
            object.__setattr__(self, "groups", as_group_numbers(self.groups))

    def _amended(self, info: ProblemInfo) -> ProblemInfo:
        if self.groups is None:
            return info
        return replace(info, row_groups=RowGroups(in_shape_of_rows(self.groups, info.rows)))

    def pose(self, problem: Problem) -> Problem:
        if self.group_covariance is None:
            return problem
        if isinstance(self.group_covariance, str):
            raise InputError(
                f"the rounds that learn a covariance would replace those of {self._kind}: give it "
                "a matrix, or use Evidence itself"
            )
        return problem.with_group_covariance(self.group_covariance)

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        if self.smoothing and info.rows[-len(info.shape) :] != info.shape:
            raise InputError(
                f"smoothing needs coefficients on the signal's grid {info.shape}, and the "
                f"transform gives {info.rows}: use UndecimatedWavelet, or smoothing=0"
            )
        last = info.stage(self, 1e-4, 2000)
        if self._selects(info):
            return [*start_stages(info), *choosing_stages(info), last, *exchange_stages(info)]
        ambiguous = info.measurements <= math.prod(info.rows) * info.components
        return [*(noise_stages(info) if ambiguous else []), last]

    def _selects(self, info: ProblemInfo) -> bool:
        return not self._is_plain and selects(info)

    @property
    def _is_plain(self) -> bool:
        """Whether the parameters ask for expectation-maximisation alone."""
        return bool(self.select is not None or self.probes or self.smoothing or self.gain != 1)

    def _in_data_space(self, info: ProblemInfo) -> bool:
        return info.in_data_space and self._selects(info)

    def _probes(self, info: ProblemInfo) -> int:
        return self.probes or super()._probes(info)

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> Shared:
        if self._selects(info):
            return super().init_global(info, shared, first)
        theta, factor = self._pooled(info, self._first_theta(info, first)), shared.noise_factor
        if shared.theta is None:  # no earlier stage has estimated the noise
            return Shared(theta, FIRST_NOISE if info.noise.is_learned else factor)
        return Shared(theta, factor, LEAST_NOISE * factor)

    def global_step(
        self, info: ProblemInfo, shared: Shared, moments: Moments
    ) -> tuple[Shared, Round]:
        if self._selects(info):
            return super().global_step(info, shared, moments)
        theta = expectation.row_variances(info, shared.theta, moments)
        theta = self._pooled(info, theta + moments.energy / info.components)
        factor = shared.noise_factor
        if info.noise.is_learned:
            factor = max(expectation.em_noise_factor(info, moments), shared.least_noise)
        is_exact = moments.log_determinant is not None
        objective = expectation.objective(info, shared, moments) if is_exact else None
        record = Round(moments.change, objective, moments.residual)
        return shared._replace(theta=theta, noise_factor=factor), record

    def _pooled(self, info: ProblemInfo, theta: NDArray) -> NDArray:
        """θ after its smoothing, its groups and its gain."""
        for _ in range(self.smoothing):
            for axis in range(-len(info.shape), 0):
                theta = (np.roll(theta, 1, axis) + 2 * theta + np.roll(theta, -1, axis)) / 4
        return np.maximum(info.row_groups.mean(theta) / self.gain, TINY)

    def local_result(self, info: ProblemInfo, group: State, local: Local, shared: Shared) -> Result:
        theta, factor = shared.theta, shared.noise_factor
        if not self._selects(info):
            return gaussian_result(
                info, group, local.x, factor, expectation.weights_of(info, theta)
            )
        # Error bars allow for rows in doubt, and for small signal that has passed for noise.
        wide, quieter = theta + shared.selection.doubt, factor * (1 - hidden_share(info))
        if self._in_data_space(info):
            x, spread = group.mean(theta, factor), group.spread(wide, quieter)
        else:
            x, spread = local.x, gaussian_spread(group, 1 / wide, quieter)
        result = signal_result(info, group, group.signal(x), factor, spread)
        return result._replace(statistics=self._under_dense_prior(info, group, local, shared))

    def _under_dense_prior(
        self, info: ProblemInfo, group: State, local: Local, shared: Shared
    ) -> Moments:
        return Expectation.local_step(self, info, group, local, _dense(shared))[1]

    def global_result(self, info: ProblemInfo, shared: Shared, dense: Moments) -> Result:
        result = super().global_result(info, base.Shared(*shared[:2]), None)
        if not self._selects(info):
            reason = Result() if self._is_plain else without_selection(info)
            return result.adding(select=False, **reason.attributes)._replace(
                warnings=reason.warnings
            )
        selection, factor = shared.selection, shared.noise_factor
        loss = selection.cost - expectation.objective(info, _dense(shared), dense)
        doubts = sparsity_doubts(info, factor, selection.used, dense.used(factor), loss)
        probability = Output(info.row_dims, selection.in_use)
        return result.adding(select=True, row_probability=probability)._replace(doubts=doubts)


def _dense(shared: Shared) -> Shared:
    """`shared` with its θ spread evenly over all rows, with which a selection is compared."""
    return shared._replace(theta=np.full_like(shared.theta, shared.theta.mean()))
