"""The stages of cross-validation, which `uncertainty.held_out` explains."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmvdist import reductions
from mmvdist.messages import ProblemInfo, Reply, Round, Stage, State
from mmvdist.methods.base import Rounds
from mmvdist.methods.image.equations import Solution, Window
from mmvdist.methods.image.learned import Learned
from mmvdist.problem.images import Fold, Images
from mmvdist.uncertainty.held_out import FOLDS

MOST_ROUNDS = 40  # of the fit without a fold
SERIES_FOLDS = 2  # several vectors have more measurements, so not every fold need be tried


def fold_stages(info: ProblemInfo, fit: Stage) -> list[Stage]:
    """One for each fold, in which `fit` runs again."""
    folds = range(FOLDS if info.vectors == 1 else SERIES_FOLDS)
    return [Stage(LeaveOut(fit, n), None, MOST_ROUNDS + 1, True, least_rounds=1) for n in folds]


@dataclass
class Divided(Window):
    """A window, with its fold and the rest once they are needed."""

    parts: tuple[Fold, Window] | None = None


class LeaveOut(Rounds):
    """The `fit` from its start without one fold, and a last round that predicts the fold.

    From a warm start the prior would remember what was left out. Each state holds `fitted`, that of
    the fit to all data, and `own`, that of the fit without the fold. The last round hands on
    `fitted` alone, with this fold's misses added.
    """

    _activity = "calibrating the error bars"
    _keeps_arrays = True

    class Local(NamedTuple):
        fitted: Solution
        own: Solution | None = None  # None if the window's outputs do not depend on x

    class Shared(NamedTuple):
        fitted: Learned
        own: Learned
        has_ended: bool  # whether the next round predicts the fold

    fit: Stage
    fold: int

    def prepare(self, info: ProblemInfo, group: Images) -> Divided:
        return Divided(group)

    def _divided(self, window: Divided) -> tuple[Fold, Window]:
        if window.parts is None:
            fold = window.images.fold(self.fold)
            window.parts = fold, Window(fold.rest)
        return window.parts

    def init_local(self, info: ProblemInfo, window: Divided, local: State, shared: State) -> Reply:
        if not window.images.needs_x:
            return self.Local(local), None
        _, rest = self._divided(window)
        own, statistics = self.fit.method.init_local(info, rest, None, None)
        return self.Local(local, own), statistics

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> Shared:
        if statistics is None:  # no window has anything to fit
            return self.Shared(shared, shared, has_ended=True)
        own = self.fit.method.init_global(info, None, statistics)
        return self.Shared(shared, own._replace(noise_factor=shared.noise_factor), False)

    def local_step(self, info: ProblemInfo, window: Divided, local: Local, shared: Shared) -> Reply:
        if local.own is None:
            return (local.fitted if shared.has_ended else local), None
        (fold, rest), method = self._divided(window), self.fit.method
        if not shared.has_ended:
            own, statistics = method.local_step(info, rest, local.own, shared.own)
            return local._replace(own=own), statistics
        posterior = method.posterior(info, rest, local.own, shared.own)
        deviation, _ = method.deviation(rest, posterior, local.own.x, self.fold)
        x, noise_factor = np.asarray(local.own.x), shared.own.noise_factor
        return local.fitted, fold.misses(x, np.asarray(deviation), noise_factor)

    def global_step(
        self, info: ProblemInfo, shared: Shared, statistics: State
    ) -> tuple[State, Round]:
        fitted = shared.fitted
        if shared.has_ended:
            misses = reductions.reduce(fitted.misses, statistics)
            return fitted._replace(misses=misses), Round(final=True)
        own, record = self.fit.method.global_step(info, shared.own, statistics)
        has_ended = self.fit.is_over(info.round + 1, record) or info.round + 1 == MOST_ROUNDS
        own = own._replace(noise_factor=fitted.noise_factor)
        return self.Shared(fitted, own, has_ended), Round()
