"""The steps that most methods share: the Gaussian of x given the weights, and its result."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, Scalar, change, squared
from mmvdist.errors import InputError
from mmvdist.linalg import variances
from mmvdist.linalg.banded import Banded, BandedGaussian, is_laid_out
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.data_space import DataSpace
from mmvdist.linalg.gaussian import Gaussian, is_direct
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.linalg.prepared import Prepared, WhiteNoise
from mmvdist.messages import ProblemInfo, Reply, Result, State
from mmvdist.outputs import signal_result
from mmvdist.reductions import ABSENT
from mmvdist.uncertainty.spread import Spread

DRAW_ACCURACY = Accuracy(1e-3)
UNEVEN = 8.0  # the norm of the strongest column over that of a weak one


class Local(NamedTuple):
    x: Array
    draws: Array = ABSENT  # (vector, probe, *shape): those of the group's probes, if it has any

    @classmethod
    def with_probes(cls, group: Prepared, x: Array) -> "Local":
        probes = 0 if group.probes is None else group.probes.back.shape[1]
        return cls(x, np.zeros((len(x), probes, *x.shape[1:]), x.dtype))


def prepared(info: ProblemInfo, group: Group, probes: int = 0) -> Prepared:
    """`group`, ready for the best solver that suits it: banded, dense or iterative.

    The steps below use whichever that is. Only the last two solvers can work with `probes`.
    """
    if info.banded and not probes:
        return Banded.laid_out(group)
    return Prepared.build(group, info.exact, probes)


def made_exact(group: Prepared) -> Prepared:
    """`group`, with the dense solver in the place of the iterative one."""
    return group if is_laid_out(group) else group.with_gram()


def guess(group: Group) -> tuple[Array, Array]:
    """The back-projection, and the energy of its rows."""
    return group.guess() if is_laid_out(group) else _guess(group)


@jax.jit
def _guess(group: Group) -> tuple[Array, Array]:
    x = group.backproject()
    return x, group.energy(x)


def mean_square(info: ProblemInfo, energy: Array) -> float:
    """That of the real numbers in R x."""
    return max(float(np.mean(np.asarray(energy), dtype=float)) / info.components, 1e-12)


def first_theta(info: ProblemInfo, energy: Array) -> NDArray:
    """A θ that is wide enough for every row of the guess with this `energy`."""
    return np.asarray(energy) / info.components + mean_square(info, energy)


def e_step(
    group: Group,
    start: Local,
    weights: Array,
    noise_factor: Scalar,
    accuracy: Accuracy,
    estimator: str | None = None,
    steps: int = 0,
    linear: Array | None = None,
) -> tuple[Local, Moments]:
    """The mean, and the variances by the `estimator`: "exact", "probes", "lanczos" or None.

    `steps` counts those of Lanczos. With `linear` = b, the prior has the further factor
    exp(bᵀ R x), whose term the misfit includes. A banded group's variances are always exact.
    """
    if is_laid_out(group):
        gaussian = BandedGaussian(group, weights, noise_factor)
        x, moments = gaussian.solve(start.x, linear)
        return start._replace(x=x), gaussian.with_variances(moments) if estimator else moments
    return _e_step(group, start, weights, noise_factor, accuracy, estimator, steps, linear)


@partial(jax.jit, static_argnames=("estimator", "steps"))
def _e_step(
    group: Prepared,
    start: Local,
    weights: Array,
    noise_factor: Scalar,
    accuracy: Accuracy,
    estimator: str | None,
    steps: int,
    linear: Array | None,
) -> tuple[Local, Moments]:
    gaussian = Gaussian.of(group, weights, noise_factor)
    right, draws = gaussian.data_term(), start.draws
    if linear is not None:
        pull = group.transform.adjoint(linear.reshape(group.transform.out_shape))
        right += pull
    if estimator == "probes" and group.probes is not None:
        x, draws, residual = variances.solve_with_probes(
            gaussian, group.probes, right, *start, accuracy
        )
        moments = variances.from_probes(gaussian, group.probes, draws)
    else:
        (x, residual), moments = gaussian.solve(right, start.x, accuracy), Moments()
    if estimator in ("exact", "lanczos"):
        moments = variances.from_deviations(group, variances.deviations(gaussian, steps))
    if estimator == "exact":
        moments = moments._replace(log_determinant=gaussian.log_determinant().sum())
    misfit = group.misfit(x).sum()
    if linear is not None:
        misfit -= 2 * noise_factor * jnp.sum(pull * x.real)
    moments = moments._replace(energy=group.energy(x), misfit=misfit, residual=residual)
    return Local(x, draws), moments._replace(change=change(x, start.x))


def x_update(
    group: Group, start: Array, weights: Array, noise_factor: Scalar, accuracy: Accuracy
) -> tuple[Array, Moments]:
    """The mean of x given the weights, and its statistics, with the misfit over the true σ²."""
    local, moments = e_step(group, Local(start), weights, noise_factor, accuracy)
    return local.x, moments._replace(misfit=moments.misfit / noise_factor)


def step_one(
    step: Callable[[Group, State], Reply], group: Group, local: State, vector: int
) -> Reply:
    """`step(group, local)` for just the vector of this number, if `group` has it."""
    places = np.flatnonzero(np.asarray(group.index) == vector)
    if not places.size:
        return local, None
    local = jax.tree.map(np.array, local)
    own = jax.tree.map(lambda values: values[places], local)
    single = group.single(places[0]) if is_laid_out(group) else _single(group, places[0])
    own, statistics = step(single, own)
    for values, changed in zip(jax.tree.leaves(local), jax.tree.leaves(own), strict=True):
        values[places] = changed
    return local, statistics


_single = jax.jit(Group.single)


def gaussian_result(
    info: ProblemInfo,
    group: Group,
    x: Array,
    noise_factor: float | None = None,
    weights: Array | None = None,
) -> Result:
    """A group's share of the result. `std` is that of the Gaussian with these `weights`."""
    noise_factor, spread = noise_factor or (1.0 if group.noise.is_stated else None), None
    if info.options.std:
        if weights is None or noise_factor is None:
            raise InputError("this method has no posterior: leave out std, or use Evidence")
        spread = gaussian_spread(group, weights, noise_factor)
    return signal_result(info, group, group.signal(x), noise_factor, spread)


def gaussian_spread(group: Group, weights: Array, noise_factor: float) -> Spread:
    if is_laid_out(group):
        return BandedGaussian(group, weights, noise_factor).spread()

    def draw(number: int) -> tuple[NDArray, Scalar]:
        found, residual = deviation(group, number, weights, noise_factor)
        return group.signal(found), residual / DRAW_ACCURACY.tolerance

    def variance() -> NDArray:
        total = group.signal_variance(_variance(group, weights, noise_factor))
        return total / (1 if group.real else 2)

    return Spread(draw, variance if is_direct(group) else None)


def deviation(
    group: Group, number: int, weights: Array, noise_factor: float
) -> tuple[Array, Array]:
    """The draw of x − mean that has this `number`, and the residual of its solve."""
    white = WhiteNoise.signs(group, number, is_probe=False)
    return _deviation(group, white, weights, noise_factor)


@jax.jit
def _deviation(
    group: Group, white: WhiteNoise, weights: Array, noise_factor: Scalar
) -> tuple[Array, Array]:
    gaussian = Gaussian.of(group, weights, noise_factor)
    right = gaussian.perturbation(white)
    return gaussian.solve(right, 0 * right, DRAW_ACCURACY)


@jax.jit
def _variance(group: Group, weights: Array, noise_factor: Scalar) -> Array:
    total = squared(variances.deviations(Gaussian.of(group, weights, noise_factor))).sum(1)
    return jnp.broadcast_to(total, (group.count, *total.shape[1:]))


def with_column_warning(info: ProblemInfo, group: Group, result: Result) -> Result:
    """`result`, with a warning if a convex prior with one weight for all rows cannot suit it."""
    if not info.in_data_space or info.measurements >= info.unknowns:
        return result
    norms = np.sqrt(DataSpace.build(group).column_power())
    unevenness = norms.max() / np.quantile(norms[norms > 0], 0.05) if norms.any() else 1.0
    if unevenness <= UNEVEN:
        return result
    warning = (
        f"the norms of the forward operator's columns differ {unevenness:.0f}-fold, so this method "
        "puts the signal on the strong ones, wherever it lies: divide each column by its norm, or "
        "use Evidence"
    )
    return result._replace(warnings=(*result.warnings, warning))
