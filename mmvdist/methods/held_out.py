"""Cross-validation, which calibrates a run's error bars on its own data.

A learned prior is too sure of itself: it was fitted to the very data, and it knows nothing of
faults in the forward operator, such as errors in a scan's sensitivities. So once a method has
converged, a stage leaves out one fold of the measurements, learns the prior again without them, and
predicts them. Its misses are set against those that its posterior expects. Both are taken back to
the image and summed in rings of frequencies, since coarse errors are underrated far more than fine
ones. The root of their ratio then multiplies the draws behind the error bars.

The ratio has the noise above and below, so it stays near 1 where the noise hides the error.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mmvdist.linalg import Group, compiled
from mmvdist.methods.base import Method
from mmvdist.methods.presenter import FOLDS, presenter_of
from mmvdist.operators.base import Shape
from mmvdist.protocol import ProblemInfo, Reply, Round, Stage, Sum
from mmvdist.uncertainty import rings
from mmvdist.uncertainty.hidden_detail import Hidden
from mmvdist.uncertainty.spread import Spread

MOST_ROUNDS = 40  # of the fit without a fold
SERIES_FOLDS = 2  # several vectors have more measurements, so not every fold need be tried


class Misses(NamedTuple):
    """Sums of squares in each ring, over the folds so far."""

    found: Sum[Any]
    expected: Sum[Any]
    hidden: Hidden | None = None  # a scan has none: its error bars are about what a full one shows

    def plus(self, other: "Misses") -> "Misses":
        hidden = self.hidden or other.hidden
        if self.hidden and other.hidden:
            hidden = Hidden(*map(np.add, self.hidden, other.hidden))
        return Misses(self.found + other.found, self.expected + other.expected, hidden)


NONE_YET = Misses(np.zeros(rings.RINGS), np.zeros(rings.RINGS))


def widening(misses: Misses | None, least: float) -> np.ndarray | None:
    """The factor on the draws in each ring, which is at least `least`."""
    if misses is None:
        return None
    ones = np.ones(rings.RINGS)
    ratios = np.divide(misses.found, misses.expected, out=ones, where=misses.expected > 0)
    factors = np.sqrt(ratios).clip(least)
    return misses.hidden.allowed_for(factors) if misses.hidden else factors


def warnings(misses: Misses | None, shape: Shape) -> tuple[str, ...]:
    """What the user should know of the widening."""
    return misses.hidden.warnings(shape) if misses and misses.hidden else ()


class CrossValidated(Method):
    """A method whose states have `x`, `noise_factor` and `misses`, and that gives its posterior."""

    @abstractmethod
    def _tolerance(self, info: ProblemInfo) -> float:
        """The default tolerance."""

    @abstractmethod
    def _spread(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Spread:
        """The Gaussian of x − mean, with the widening that `shared.misses` gives."""

    def _fold_stages(self, info: ProblemInfo) -> list[Stage]:
        folds = range(FOLDS if info.vectors == 1 else SERIES_FOLDS)
        return [Stage(LeaveOut(self, n), 0.0, MOST_ROUNDS + 1, preliminary=True) for n in folds]


class Fold(NamedTuple):
    """What `LeaveOut` prepares for its rounds."""

    rest: Group  # without the fold, and prepared for the method
    counts: Any  # as in `Split`
    whole: Any  # as in `Split`


class LeaveOut(Method):
    """`method` from its start without one fold, and a last round that predicts the fold.

    From a warm start the prior would remember what was left out. Each state is a pair: `fitted`,
    that of the fit to all data, and `own`, that of the fit without the fold. The last round hands
    on `fitted` alone, with this fold's misses added.
    """

    method: CrossValidated
    fold: int

    @property
    def Local(self) -> Any:  # type: ignore[override]
        return tuple[self.method.Local, ...]  # type: ignore[name-defined]

    @property
    def Shared(self) -> Any:  # type: ignore[override]
        return tuple[self.method.Shared, ...]  # type: ignore[name-defined]

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        presenter = presenter_of(group)
        group = self.method.prepare(info, replace(group, fold=None))
        if not presenter.needs_x(group):
            return group
        counts, forward, whole = presenter.split(group, self.fold)
        rest = jax.device_put(replace(group, forward=forward, y=group.y * (counts == 0)))
        return replace(group, fold=Fold(self.method.prepare(info, rest), counts, whole))

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        if group.fold is None:
            return (local, local), None
        own, statistics = self.method.init_local(info, group.fold.rest, None, None)
        return (local, own), statistics

    def init_global(self, info: ProblemInfo, shared: Any, statistics: Any) -> Any:
        if statistics is None:
            return shared, _finished(shared)  # no group has anything to fit
        own = self.method.init_global(info, None, statistics)
        return shared, own._replace(noise_factor=shared.noise_factor)

    def local_step(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        (fitted, own), (_, own_shared) = local, shared
        is_last = _is_last_round(info, own_shared)
        if group.fold is None:
            return (fitted if is_last else local), None
        if is_last:
            spread = self.method._spread(info, group.fold.rest, own, own_shared)
            return fitted, self._misses(group, own.x, spread)
        info = self._of_fit(info)
        own, statistics = self.method.local_step(info, group.fold.rest, own, own_shared)
        return (fitted, own), statistics

    def global_step(self, info: ProblemInfo, shared: Any, statistics: Any) -> tuple[Any, Round]:
        (fitted, own), info = shared, self._of_fit(info)
        if _is_last_round(info, own):
            misses = (fitted.misses or NONE_YET).plus(statistics or NONE_YET)
            return fitted._replace(misses=misses), Round(change=0.0)
        if statistics is None:
            return shared, Round()
        own, record = self.method.global_step(info, own, statistics)
        own = own._replace(noise_factor=fitted.noise_factor, misses=None)
        has_converged = info.round > 0 and record.change <= info.tolerance
        if has_converged or info.round == MOST_ROUNDS - 1:
            own = _finished(own)
        return (fitted, own), Round()

    def _of_fit(self, info: ProblemInfo) -> ProblemInfo:
        """`info` with the method's tolerance. The stage's own is 0: only its last round ends it."""
        return replace(info, tolerance=self.method._tolerance(info))

    def _misses(self, group: Group, x: Array, spread: Spread) -> Misses:
        """The power of the misses of `x` on the fold, and of those that `spread` expects."""
        weights = np.sqrt(group.fold.counts)
        group = replace(group, forward=group.fold.whole, fold=None, joint=None)
        seeds = [(int(vector), self.fold) for vector in np.asarray(group.index)]
        noise = np.stack([_white(seed, group.y) for seed in seeds])
        levels = spread.noise_factor * np.asarray(group.noise_variance)
        noise = (noise.T * np.sqrt(levels)).T.astype(group.y.dtype)
        deviation = spread.deviation(self.fold).reshape(x.shape)
        presenter, signal = presenter_of(group), group.signal(x)

        def power(data: Any, unknowns: Array) -> np.ndarray:
            back = group.signal(_back_projected_miss(group, weights, data, unknowns))
            return rings.power(presenter.visible(group, signal, back))

        misses = Misses(power(group.y, x), power(noise, deviation))
        if group.presenter:
            return misses
        back = compiled.adjoint(group, (noise.T / levels).T.astype(noise.dtype))
        images = (np.reshape(each, (-1, *group.shape)) for each in (back, deviation))
        return misses._replace(hidden=Hidden.of(*images))


def _finished(own: Any) -> Any:
    """The shared state of a fold's fit, marked as final.

    The mark is that `misses` is not None. Checkpoints hold it, so it cannot move to another field.
    """
    return own._replace(misses=NONE_YET)


def _is_last_round(info: ProblemInfo, own: Any) -> bool:
    """Whether this round predicts the fold. The engine never ends a stage in its first round."""
    return own.misses is not None and info.round > 0


def _white(seed: tuple[int, ...], like: Any) -> np.ndarray:
    """Noise for one vector of the data `like`, with the variance 1 in each real component."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *like.shape[1:]), np.float32)
    return real + 1j * imaginary if np.iscomplexobj(like) else real


@jax.jit
def _back_projected_miss(group: Group, weights: Array, data: Array, x: Array) -> Array:
    return group.adjoint(weights * (data - group.measure(x)))
