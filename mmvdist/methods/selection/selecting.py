"""The rounds of a selection of rows: their starts, their noise level and their result.

`row_odds` has the rule by which a round moves θ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import DENSE_LIMIT
from mmvdist.checks.sparsity import noise_doubts
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.messages import ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.selection.expectation import Expectation, objective
from mmvdist.methods.selection.row_odds import FIRST_SHARE, Selection, select_rows
from mmvdist.noise.level import EXACT
from mmvdist.notices import log
from mmvdist.reductions import ABSENT, DriverOnly

MANY_COMPONENTS = 64  # from so many on, every row that is in use stands out at the first start


class Start(NamedTuple):
    """Where the first of the `start_stages` ended."""

    theta: NDArray
    noise_factor: float
    selection: Selection


class Shared(NamedTuple):
    theta: NDArray
    noise_factor: float
    least_noise: float = 0.0  # if `Evidence` selects no rows, the noise factor stays above this
    selection: DriverOnly[Selection] = ABSENT
    rival: DriverOnly[Start] = ABSENT
    covariance: NDArray = ABSENT  # C across the vectors, if it is learned; its mean diagonal is 1
    ceiling: float = ABSENT  # for `NoiseLevel`: detail may pass for noise up to this


def selects(info: ProblemInfo) -> bool:
    """Whether rows can be selected: that needs independent rows and exact variances."""
    return not _is_redundant(info) and (info.exact or info.in_data_space or info.banded)


def _is_redundant(info: ProblemInfo) -> bool:
    return bool(np.min(info.leverage) <= 1 - 1e-6)


def without_selection(info: ProblemInfo) -> Result:
    """Why no rows were selected. If a shorter problem would have had them, that is a warning."""
    if _is_redundant(info):
        cause = "the transform has more rows than unknowns"
        log.info("no rows were selected, since %s", cause)
        return Result().adding(not_selected=cause)
    cause = f"the problem has over {DENSE_LIMIT} unknowns a vector, and no banded solves"
    warning = (
        f"no rows were selected, since {cause}, so many rows fit the noise and there is no "
        "row_probability: use IAS for a sparse answer, or Evidence(select=False) to accept this"
    )
    return Result(warnings=(warning,)).adding(not_selected=cause)


def start_stages(info: ProblemInfo) -> list[Stage]:
    """Short runs from a high and a low noise level, if that is unknown. The better one goes on.

    From high, many rows of like size may all pass for noise. From low, rows may fit the noise.
    """
    if not info.noise.is_learned:
        return []
    levels = (0.5, 0.01) if info.components < MANY_COMPONENTS else (0.5,)
    return [Stage(Trial(level), 3e-3, 60, preliminary=True) for level in levels]


def selecting_stages(info: ProblemInfo) -> list[Stage]:
    """A selection that only prepares another method: it leaves θ and the noise level."""
    return [*start_stages(info), Stage(Selecting(), 1e-3, 60, preliminary=True)]


class Selecting(Expectation):
    """Rounds that keep a row in use only if its evidence beats the odds against it."""

    Shared = Shared
    first_noise = ABSENT  # of a `Trial`

    def _in_data_space(self, info: ProblemInfo) -> bool:
        return info.in_data_space

    def init_local(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Reply:
        local, moments = super().init_local(info, group, local, shared)
        # The noise level is judged once the trials are over.
        best, doubts = None if self.first_noise else better_start(shared), tuple[str, ...]()
        if best and info.noise.is_learned and best.noise_factor > EXACT:
            doubts = noise_doubts(best.selection.used, best.noise_factor)
        return local, Result(doubts=doubts, statistics=moments)

    def init_global(self, info: ProblemInfo, shared: State, first: Moments) -> State:
        best = better_start(shared)
        # A trial is of no use if the last one ended below its noise level.
        if best and best.noise_factor < (self.first_noise or np.inf):
            return best
        theta = 1 / info.row_groups.mean(1 / self._first_theta(info, first))
        ones, zeros = np.ones(info.rows), np.zeros(info.rows)
        selection = Selection(FIRST_SHARE, ones, zeros, zeros, zeros, 0.0, np.inf)
        rival = Start(best.theta, best.noise_factor, best.selection) if best else ABSENT
        return Shared(theta, self.first_noise or 1.0, selection=selection, rival=rival)

    def global_step(
        self, info: ProblemInfo, shared: State, moments: Moments
    ) -> tuple[State, Round]:
        theta, selection = select_rows(info, shared, moments, objective(info, shared, moments))
        change = moments.change
        if change is None:  # x itself is not formed in the data's space
            moved = selection.sizes - shared.selection.sizes
            change = np.linalg.norm(moved) / (np.linalg.norm(selection.sizes) or 1.0)
        unused = info.measurements * (1 - selection.used)
        factor = info.noise.learn(shared.noise_factor, moments.misfit, unused)
        noise_change = abs(factor / shared.noise_factor - 1) / 10
        # With no row in use, what is left of x only fades.
        is_empty = selection.used * info.measurements < 1e-3 * info.components
        final = is_empty and noise_change <= info.tolerance
        record = Round(max(change, noise_change), selection.cost, moments.residual, final=final)
        return shared._replace(theta=theta, noise_factor=factor, selection=selection), record


class Trial(Selecting):
    """A selection from this noise variance, as a share of the data's power."""

    first_noise: float = 0.5


def better_start(shared: State) -> Shared | None:
    """The better selection of the stages so far, or None before the first."""
    if not isinstance(shared, Shared) or shared.selection is None:
        return None
    last = Start(shared.theta, shared.noise_factor, shared.selection)
    best = min(last, shared.rival or last, key=lambda start: start.selection.cost)
    return Shared(best.theta, best.noise_factor, selection=best.selection)
