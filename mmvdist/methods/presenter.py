"""What a kind of problem knows of itself: its variables, its checks, and how to leave data out."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from mmvdist.checks import residuals
from mmvdist.linalg import Group
from mmvdist.operators.base import Operator, squared
from mmvdist.operators.masked import Masked
from mmvdist.operators.real_imag import RealImag
from mmvdist.problem.batch import ERROR_DRAW, VECTOR
from mmvdist.protocol import Output, ProblemInfo, Result

FOLDS = 5  # into which cross-validation divides the measurements
# At most CORE measurements are never left out, each with over OUTWEIGHS times the mean power.
CORE, OUTWEIGHS = 9, 10.0
KEPT_DRAWS = 16  # in a result with error bars, for the intervals of regions


class Split(NamedTuple):
    """A group's measurements, with one fold held out."""

    counts: np.ndarray  # in the shape of y: how much the miss at each counts; 0 outside the fold
    rest: Operator  # the forward operator without the fold
    whole: Operator  # the one that predicts the fold


class Presenter(eqx.Module):
    """The presenter of a general problem. A scan's groups bring one of their own."""

    def needs_x(self, group: Group) -> bool:
        """Whether the result depends on x. The image of a fully sampled scan does not."""
        return True

    def on_grid(self, info: ProblemInfo, dims: tuple[str, ...], values: Any) -> Output:
        """An array whose axes are `dims` and then those of one signal."""
        return Output((*dims, *info.signal_dims), values)

    def result(
        self, info: ProblemInfo, group: Group, x: Any, noise_factor: float | None, spread: Any
    ) -> Result:
        """`x`, each vector's `noise_variance` if it is known, and error bars from any `spread`."""
        result, x = self.check(info, group, x, noise_factor), np.asarray(group.with_offset(x))
        result = result.adding(x=self.on_grid(info, (VECTOR,), x * info.x_scale))
        if noise_factor is not None and not info.coupled:
            levels = noise_variances(info, group, noise_factor)
            result = result.adding(noise_variance=Output((VECTOR,), levels))
        if spread is None:
            return result
        variance, deviations = spread.variance_and_draws(KEPT_DRAWS)
        draws = x[:, None] + np.stack(decorrelated(info, deviations), 1)
        return result.adding(
            std=self.on_grid(info, (VECTOR,), np.sqrt(variance) * info.x_scale),
            x_draws=self.on_grid(info, (VECTOR, ERROR_DRAW), draws * info.x_scale),
        )

    def draw(
        self, info: ProblemInfo, group: Group, x: Any, noise_factor: float, randoms: list[Any]
    ) -> dict[str, Output]:
        """The variables that a sampler records for the signals `x`, with a generator for each."""
        x = np.asarray(group.with_offset(x))
        x = x.astype(np.result_type(x, float)) * info.x_scale
        if not np.iscomplexobj(x):
            return {"x": Output((VECTOR, *info.signal_dims), x)}
        return {"x": Output((VECTOR, *info.signal_dims, "part"), np.stack([x.real, x.imag], -1))}

    def check(self, info: ProblemInfo, group: Group, x: Any, noise_factor: float | None) -> Result:
        """A result with no variables, which says how the signals `x` agree with the data."""
        return Result(residuals=residuals.of(group, x))

    def split(self, group: Group, fold: int) -> Split:
        """One of the `FOLDS`. It is the same in every vector, or the others would fill it in."""
        forward, shape = group.forward, group.forward.out_shape
        held = np.random.default_rng(0).permutation(np.prod(shape)).reshape(shape) % FOLDS == fold
        # As in a scan, measurements that far outweigh all others stay: nothing could predict them.
        power = squared(np.asarray(group.y)).sum(0)
        strongest = np.argsort(power, None)[-CORE:]
        held.flat[strongest[power.flat[strongest] > OUTWEIGHS * power.mean()]] = False
        counts = np.broadcast_to(held.astype(np.float32), group.y.shape)
        kept = counts == 0 if group.own_forward else ~held
        if isinstance(forward, RealImag):
            rest = eqx.tree_at(lambda whole: whole.inner, forward, Masked(forward.inner, kept))
            return Split(counts, rest, forward)
        return Split(counts, Masked(forward, kept), forward)

    def visible(self, group: Group, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The part of a `change` in the signals `x` that the error bars are about."""
        return change


def presenter_of(group: Group) -> Presenter:
    return group.presenter or Presenter()


def decorrelated(info: ProblemInfo, deviations: list[np.ndarray]) -> list[np.ndarray]:
    """`deviations` with an order and signs of this problem's own.

    All problems of a batch draw from the same random numbers, so that `std` does not depend on a
    problem's place. The shuffle keeps their kept draws from moving together.
    """
    random = np.random.default_rng(info.entry)
    order, flips = random.permutation(len(deviations)), random.integers(0, 2, len(deviations))
    return [-deviations[n] if flips[n] else deviations[n] for n in order]


def noise_variances(info: ProblemInfo, group: Group, noise_factor: float) -> np.ndarray:
    """The noise variance of each vector of `group`, in the data's units."""
    return np.asarray(group.noise_variance, float) * noise_factor * info.y_scale**2
