"""Sparse Bayesian learning: θ and the noise level that maximise the marginal likelihood."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, Literal

from mmvdist.errors import InputError
from mmvdist.linalg import Group
from mmvdist.methods.base import Method, Shared
from mmvdist.methods.evidence.expectation import Expectation, Moments, Probed
from mmvdist.methods.evidence.maximisation import Maximising
from mmvdist.methods.evidence.noise import noise_stages
from mmvdist.methods.evidence.selection import Selecting, selects, start_stages
from mmvdist.parameters import check_choice, check_count, check_positive
from mmvdist.problem.definition import Problem
from mmvdist.protocol import ProblemInfo, Reply, Result, Round, Stage


class Evidence(Method, kind="Evidence"):
    """Sparse Bayesian learning of a θ that all vectors share, and of the noise if it is unknown.

    Each round finds the Gaussian posterior of x. Expectation-maximisation then sets

        θ_k = mean over l of |(R mean_l)_k|² + Var (R x_l)_k.

    That keeps many rows that only fit the noise. So where the variances are exact and the rows
    independent, rows are selected: a row stays in use only if its evidence beats the odds against
    it. Elsewhere an unknown noise level is kept near a first estimate.

    Source: Tipping (2001), and for many vectors Wipf and Rao (2007).

    Args:
        probes: How many random draws estimate the posterior variances. By default they are exact
            for small problems.
        smoothing: How many times a [1, 2, 1] filter pools each θ with its neighbours, along each
            axis of the signal. The transform must keep the signal's grid, as the identity and
            `UndecimatedWavelet` do.
        gain: Multiplies the prior's precisions. Above 1 it favours sparser signals. With either
            of these two the marginal likelihood may fall.
        group_covariance: C in (3.14) of Glaubitz and Gelb (2024): row k has the covariance θ_k C
            across the vectors. "learn" finds it, and adds it to the result. Use it where the
            vectors are alike, as slow time courses are. A matrix is taken as by `IAS`.
        select: False gives plain expectation-maximisation, as `probes`, `smoothing` and `gain` do.

    Examples:
        For denoising, θ is the data's variance less the noise's.

        >>> result = mmv.solve(mmv.Problem([[5.0], [-5.0]], noise_variance=1), mmv.Evidence())
        >>> round(result["theta"].item())
        24
    """

    Local: ClassVar[Any] = Probed
    Shared: ClassVar[Any] = Selecting.Shared
    _ignores_offsets = True
    _selecting: ClassVar[Selecting] = Selecting()

    probes: int | None = None
    _: KW_ONLY
    smoothing: int = 0
    gain: float = 1.0
    group_covariance: Any = field(default=None, repr=False)
    select: Literal[False] | None = None

    def __post_init__(self) -> None:
        check_count("probes", self.probes, optional=True)
        check_positive("gain", self.gain, required=True)
        check_count("smoothing", self.smoothing, least=0)
        check_choice("select", self.select, (None, False))
        if isinstance(self.group_covariance, str):
            check_choice("group_covariance", self.group_covariance, ("learn",))

    def pose(self, problem: Problem) -> Problem:
        if self.group_covariance is None:
            return problem
        return problem.with_group_covariance(self.group_covariance)

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        if self.smoothing and info.rows[-len(info.shape) :] != info.shape:
            raise InputError(
                f"smoothing needs coefficients on the signal's grid {info.shape}, and the "
                f"transform gives {info.rows}: use UndecimatedWavelet, or smoothing=0"
            )
        last = info.stage(self, 1e-4, 2000)
        if self._selects(info):
            return [*start_stages(info), last]
        ambiguous = info.measurements <= math.prod(info.rows) * info.components
        return [*(noise_stages(info) if ambiguous else []), last]

    def _selects(self, info: ProblemInfo) -> bool:
        plain = self.select is not None or self.probes or self.smoothing or self.gain != 1
        return not plain and selects(info)

    def _rule(self, info: ProblemInfo) -> Expectation:
        """The method that makes this problem's rounds. The hooks below pass their calls to it."""
        if self._selects(info):
            return self._selecting
        return Maximising(self.probes, self.smoothing, self.gain)

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        return self._rule(info).prepare(info, group)

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        return self._rule(info).init_local(info, group, local, shared)

    def init_global(self, info: ProblemInfo, shared: Any, statistics: Any) -> Any:
        # A subclass may add fields to the shared state.
        return self.Shared(*self._rule(info).init_global(info, shared, statistics))

    def local_step(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        return self._rule(info).local_step(info, group, local, shared)

    def global_step(self, info: ProblemInfo, shared: Any, moments: Moments) -> tuple[Any, Round]:
        return self._rule(info).global_step(info, shared, moments)

    def local_result(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Result:
        return self._rule(info).local_result(info, group, local, shared)

    def global_result(self, info: ProblemInfo, shared: Any, dense: Any) -> Result:
        result = super().global_result(info, Shared(shared.theta, shared.noise_factor), None)
        doubts = self._selecting._doubts(info, shared, dense) if self._selects(info) else ()
        return result.adding(select=self._selects(info))._replace(doubts=doubts)
