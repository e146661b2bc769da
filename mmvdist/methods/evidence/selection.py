"""The rounds of a selection of rows: their starts, their noise level and their result.

`methods.row_odds` has the rule by which a round moves θ.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mmvdist.checks.sparsity import noise_doubts, sparsity_doubts
from mmvdist.linalg import Group
from mmvdist.linalg.data_space import DataSpace
from mmvdist.methods import results
from mmvdist.methods.base import Statistics
from mmvdist.methods.evidence.expectation import Expectation, Moments
from mmvdist.methods.evidence.row_odds import FIRST_SHARE, Selection, hidden_share, select_rows
from mmvdist.protocol import DriverOnly, ProblemInfo, Reply, Result, Round, Stage
from mmvdist.uncertainty.spread import Spread

QUIET = 1e-10  # in working units, an unknown noise variance stays above this
MANY_COMPONENTS = 64  # from so many on, every row that is in use stands out at the first start


class Start(NamedTuple):
    """Where one of the `start_stages` ended."""

    theta: Any
    noise_factor: float
    selection: Selection


def selects(info: ProblemInfo) -> bool:
    """Whether rows can be selected in this problem."""
    independent = np.min(info.leverage) > 1 - 1e-6
    return bool(independent and (info.exact or info.in_data_space) and not info.begun_by_0_1)


def start_stages(info: ProblemInfo) -> list[Stage]:
    """Short runs from a high and a low noise level, if that is unknown. The better one goes on.

    From high, many rows of like size may all pass for noise. From low, rows may fit the noise.
    """
    if info.noise_variance is not None:
        return []
    starts = [FromHighNoise()] + ([FromLowNoise()] if info.components < MANY_COMPONENTS else [])
    return [Stage(start, 3e-3, 60, preliminary=True) for start in starts]


def selecting_stages(info: ProblemInfo) -> list[Stage]:
    """A selection that only prepares another method: it leaves θ and the noise level."""
    return [*start_stages(info), Stage(Selecting(), 1e-3, 60, preliminary=True)]


class Selecting(Expectation):
    """Rounds that keep a row in use only if its evidence beats the odds against it.

    Where the problem allows it they work on the covariance of the data, and then have no local
    state: x is formed only for the result.
    """

    class Shared(NamedTuple):
        theta: Any
        noise_factor: float
        least_noise: float = 0.0  # for `Maximising`: the noise factor stays above this
        selection: DriverOnly[Selection] = None  # type: ignore[assignment]
        rival: DriverOnly[Start] = None  # type: ignore[assignment]

    # The noise variance at which a trial start begins, as a share of the data's power.
    _first_noise: ClassVar[float | None] = None

    def _in_data_space(self, info: ProblemInfo) -> bool:
        return info.in_data_space

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        if not self._in_data_space(info):
            return super().prepare(info, group)
        return group if group.data_space else replace(group, data_space=DataSpace.of(group))

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        if self._in_data_space(info):
            # Each row starts with an equal share of the data's power, whatever its column's norm.
            power = group.data_space.column_power() * np.asarray(group.noise_variance).mean()
            theta = 1 / (power.size * np.maximum(power, 1e-12 * power.mean()))
            local, statistics = None, Statistics(group.components * theta.reshape(info.rows))
        else:
            local, statistics = super().init_local(info, group, local, shared)
        # The noise level is judged once the trial starts are over.
        best = None if self._first_noise else _better_start(shared)
        doubts: tuple[str, ...] = ()
        if best and best.noise_factor > 1e3 * QUIET:  # below that, the data are exact
            doubts = noise_doubts(best.selection.used, best.noise_factor)
        return local, Result(doubts=doubts, statistics=statistics)

    def init_global(self, info: ProblemInfo, shared: Any, statistics: Any) -> Any:
        best = _better_start(shared)
        # A start is of no use if the last one ended below its noise level.
        if best and best.noise_factor < (self._first_noise or np.inf):
            return self.Shared(best.theta, best.noise_factor, selection=best.selection)
        theta = statistics.energy / info.components
        theta = theta if self._in_data_space(info) else theta + max(theta.mean(), 1e-12)
        ones, zeros = np.ones(info.rows), np.zeros(info.rows)
        selection = Selection(FIRST_SHARE, ones, zeros, zeros, zeros, 0.0, np.inf)
        return self.Shared(theta, self._first_noise or 1.0, selection=selection, rival=best)

    def _weights(self, info: ProblemInfo, theta: np.ndarray) -> np.ndarray:
        return 1 / theta  # the rows are independent, so each has the leverage 1

    def local_step(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        if not self._in_data_space(info):
            return super().local_step(info, group, local, shared)
        theta, factor = shared.theta, shared.noise_factor
        sums = group.data_space.sums(theta, factor)
        return None, Moments(
            sums.energy,
            sums.misfit,
            change=None,
            residual=0.0,
            variance=group.components * theta - sums.explained,
            fit=factor * np.sum(sums.explained / theta),
            log_determinant=sums.log_determinant - group.components * np.log(theta).sum(),
        )

    def global_step(self, info: ProblemInfo, shared: Any, moments: Moments) -> tuple[Any, Round]:
        objective = self._objective(info, shared, moments)
        theta, selection = select_rows(info, shared, moments, objective)
        change = moments.change
        if change is None:  # x itself is not formed in the data's space
            moved = selection.sizes - shared.selection.sizes
            change = np.linalg.norm(moved) / (np.linalg.norm(selection.sizes) or 1.0)
        if selection.used * info.measurements < 1e-3 * info.components:
            change = 0.0  # no row is in use, and what is left of x only fades
        factor = shared.noise_factor
        if info.noise_variance is None:
            unused = max(info.measurements * (1 - selection.used), 1e-3)
            factor = max(np.clip(moments.misfit / unused, factor / 2, 2 * factor), QUIET)
            change = max(change, abs(factor / shared.noise_factor - 1) / 10)
        shared = shared._replace(theta=theta, noise_factor=float(factor), selection=selection)
        return shared, Round(change, selection.cost, moments.residual)

    def local_result(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Result:
        theta, factor = shared.theta, shared.noise_factor
        # Error bars allow for rows in doubt, and for small signal that has passed for noise.
        wide, quieter = theta + shared.selection.doubt, factor * (1 - hidden_share(info))
        spread: Spread
        if self._in_data_space(info):
            x = group.data_space.mean(theta, factor)
            x = x if group.rotation is None else np.tensordot(group.rotation, x, 1)
            spread = DataSpread(group, 1 / wide, quieter)
        else:
            x, spread = group.signal(local.x), Spread(group, 1 / wide, quieter)
        result = results.presented(info, group, x, factor, spread if info.options.std else None)
        return result._replace(statistics=self._under_dense_prior(info, group, local, shared))

    def _under_dense_prior(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Any:
        """The `Moments` under one variance for all rows, for `_doubts` to compare with."""
        return self.local_step(info, group, local, _dense(shared))[1]

    def _doubts(self, info: ProblemInfo, shared: Any, dense: Moments) -> tuple[str, ...]:
        objective: Any = self._objective(info, _dense(shared), dense)
        return sparsity_doubts(info, shared, dense, objective)


class FromHighNoise(Selecting):
    _first_noise = 0.5


class FromLowNoise(Selecting):
    _first_noise = 0.01


class DataSpread(Spread):
    """Error bars from the group's `DataSpace`."""

    def deviation(self, number: int) -> Any:
        seeds = [(int(vector), number) for vector in np.asarray(self.group.index)]
        return self._deviations(seeds)

    @cached_property
    def _deviations(self) -> Any:
        return self.group.data_space.deviations(1 / self.weights, self.noise_factor)

    def exact_variance(self) -> np.ndarray:
        own = self.group.data_space.variance(1 / self.weights, self.noise_factor)
        return self.group.signal_variance(own)


def _dense(shared: Any) -> Any:
    """`shared` with its θ spread evenly over all rows."""
    return shared._replace(theta=np.full_like(shared.theta, shared.theta.mean()))


def _better_start(shared: Any) -> Any:
    """The better `Start` of the stages so far, or None before the first."""
    if not isinstance(shared, Selecting.Shared) or shared.selection is None:
        return None
    last = Start(shared.theta, shared.noise_factor, shared.selection)
    return min(last, shared.rival or last, key=lambda start: start.selection.cost)
