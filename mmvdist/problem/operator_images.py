"""The `Images` of a general problem, whose forward operators run in JAX."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist import reductions
from mmvdist.arrays import Array, as_parts, from_parts, last_axes, squared
from mmvdist.checks.residuals import Checks, Residuals
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.linalg.smooth_fit import by_differences, smooth_fit
from mmvdist.messages import ProblemInfo, Result
from mmvdist.noise.model import Whitening
from mmvdist.operators import Fourier
from mmvdist.operators.algebra import Masked
from mmvdist.operators.base import Operator
from mmvdist.operators.circulant import symmetric
from mmvdist.outputs import Outputs
from mmvdist.problem.images import Fold, Images, Likelihood, Pace, White
from mmvdist.survey import Survey
from mmvdist.uncertainty import held_out, rings
from mmvdist.uncertainty.held_out import CORE, FOLDS, Misses

SINGLE = Pace((10, 3), 0.2, 0.6, 2.5e-3)
# The gaps in one vector's data are filled from the others, which takes more steps.
SERIES = Pace((14, 2), 0.1, 0.6, 3e-3)
OUTWEIGHS = 10.0  # a measurement with this many times the mean power may stay in every fold
HIDDEN = 1e-5  # a constant is hidden if F passes this share of the power that it passes on average


class ImageChecks(Checks):
    def verdict(
        self,
        info: ProblemInfo,
        group: "OperatorImages",
        signal: NDArray,
        noise_factor: float | None,
    ) -> Result:
        doubt = (
            "the data say nothing of a constant in an image, so its level is a guess that takes "
            "the background for 0: measure its mean too, or use only differences within it"
        )
        doubts = (doubt,) if group.is_level_hidden else ()
        residuals = group.residuals(signal)._replace(noise=noise_factor or 0.0)
        return Result(doubts=doubts, residuals=residuals)


@dataclass
class OperatorImages(Images):
    """The vectors of `groups`. There are several where the vectors' operators differ in form."""

    groups: list[Group]

    def __post_init__(self) -> None:
        first = self.groups[0]
        self.shape, self.outputs, self.checks = first.shape, first.outputs, ImageChecks()
        # A stacked group holds several signals in its one vector.
        counts = [g.forward.in_shape[0] if g.stacked else g.count for g in self.groups]
        self.index = int(first.index[0]) + np.arange(sum(counts))
        self._cuts = np.cumsum(counts)[:-1]

    def survey(self) -> Survey:
        return reduce(reductions.reduce, (group.survey() for group in self.groups))

    def normalised(self, info: ProblemInfo) -> Self:
        return replace(self, groups=[group.normalised(info) for group in self.groups])

    @cached_property
    def is_level_hidden(self) -> bool:  # type: ignore[override]
        def of_group(group: Group) -> bool:
            ones = np.ones((group.count, *group.forward.in_shape), group.y.dtype)
            seen = np.real(_gram(group, ones.real if group.real else ones))
            diagonals = np.asarray(_outline(group)[0])
            seen, usual = (each.reshape(len(diagonals), -1).sum(1) for each in (seen, diagonals))
            return bool(np.any(seen <= HIDDEN * usual))

        return any(map(of_group, self.groups))

    def _each(self, function: Callable[..., object], *arrays: Array) -> Iterable:
        """`function` of each group, and of its share of `arrays` as the group's own unknowns."""
        return map(function, self.groups, *map(self.unknowns, arrays))

    def unknowns(self, x: Array) -> list[NDArray]:
        """Each group's share of x, as its own unknowns."""
        pairs = zip(self.groups, np.split(np.asarray(from_parts(x, 1)), self._cuts), strict=True)
        return [own.reshape(group.count, *group.forward.in_shape) for group, own in pairs]

    def only_group(self) -> Group:
        if len(self.groups) > 1:
            raise InputError(
                "a noise model for a series of images needs forward operators of one kind and "
                "size: leave out noise_model, or use ImagePrior(group_covariance=None)"
            )
        return self.groups[0]

    def with_parameters(self, table: NDArray) -> Self:
        return replace(self, groups=[group.with_parameters(table) for group in self.groups])

    def with_outputs(self, outputs: Outputs) -> Self:
        return replace(self, groups=[group.with_outputs(outputs) for group in self.groups])

    def with_errors(self, errors: NDArray) -> Self:
        return replace(self, groups=[group.with_errors(errors) for group in self.groups])

    def whitened(self, whitening: Whitening) -> Self:
        return replace(self, groups=[self.only_group().whitened(whitening)])

    def _joined(self, unknowns: Iterable[Array]) -> NDArray:
        """x, from the groups' own unknowns."""
        pixels = math.prod(self.shape)
        flat = np.concatenate([np.reshape(x, (-1, 1, pixels)) for x in unknowns])
        return np.asarray(as_parts(flat, 1)).reshape(len(flat), -1, 1, pixels)

    def back_projected(self) -> NDArray:
        """Fᴴ y, over the stated noise variances."""
        return self._joined(self._each(lambda group: _back_projected(group, group.y, 1)))

    def likelihood(self, backend: ModuleType) -> Likelihood:
        def noise(white: White) -> Array:
            def of_group(group: Group) -> Array:
                count = 2 if np.iscomplexobj(group.y) else 1
                parts = white((group.count, count, *group.y.shape[1:]))
                return _back_projected(group, from_parts(parts.astype(group.y.real.dtype), 1), 0.5)

            return backend.asarray(self._joined(self._each(of_group)))

        back = self.back_projected()
        diagonals, spectra = map(np.concatenate, zip(*self._each(_outline), strict=True))
        return Likelihood(
            back=backend.asarray(back),
            gram=lambda x: backend.asarray(self._joined(self._each(_gram, x))),
            diagonal=backend.asarray(np.broadcast_to(self._joined([diagonals]), back.shape)),
            spectra=backend.asarray(spectra),
            misfit=lambda x, _: sum(float(each.sum()) for each in self._each(Group.misfit, x)),
            noise=noise,
        )

    def start(self, likelihood: Likelihood) -> tuple[Array, float]:
        each = [smooth_fit(group, by_differences) for group in self.groups]
        fits, bounds = zip(*each, strict=True)
        return self._joined(fits), float(sum(bounds))

    def signal(self, x: Array) -> NDArray:
        return np.concatenate(list(self._each(Group.signal, x)))

    def widened(self, deviation: Array, factors: NDArray | None) -> NDArray:
        def of_group(group: Group, deviation: NDArray) -> NDArray:
            known = None  # frequencies that were measured as such, where only the noise is in doubt
            if isinstance(group.forward, Fourier):
                known = np.fft.ifftshift(group.forward.mask, last_axes(len(self.shape)))
            return held_out.with_faint_texture(
                rings.scaled(group.signal(deviation), self.shape, factors, known)
            )

        return np.concatenate(list(self._each(of_group, deviation)))

    def fold(self, number: int) -> Fold:
        def rest(group: Group) -> Group:
            kept = ~_held(group, number)
            mask = np.broadcast_to(kept, group.y.shape) if group.own_forward else kept
            return replace(group, forward=Masked(group.forward, mask), y=group.y * kept)

        def misses(x: NDArray, deviation: NDArray, noise_factor: float) -> Misses:
            of_group = partial(_misses, noise_factor=noise_factor, fold=number)
            each = self._each(of_group, x, deviation)
            return reduce(reductions.reduce, each)

        return Fold(replace(self, groups=list(self._each(rest))), misses)

    # These three are what `Outputs` and `Checks` ask of a group.

    @property
    def noise_variance(self) -> NDArray:
        return np.concatenate([group.noise_variance for group in self.groups])

    def with_offset(self, signal: NDArray) -> NDArray:
        pairs = zip(self.groups, np.split(signal, self._cuts), strict=True)
        return np.concatenate([group.with_offset(own) for group, own in pairs])

    def residuals(self, signal: NDArray) -> Residuals:
        each = map(Group.residuals, self.groups, np.split(signal, self._cuts))
        return reduce(reductions.reduce, each)


def _held(group: Group, fold: int) -> NDArray:
    """The fold's measurements. They are the same in every vector, or the others would fill them."""
    power = squared(np.asarray(group.y)).sum(0)
    held = np.random.default_rng(0).permutation(power.size).reshape(power.shape) % FOLDS == fold
    strongest = np.argsort(power, None)[-(CORE**2) :]
    held.flat[strongest[power.flat[strongest] > OUTWEIGHS * power.mean()]] = False
    return held


def _misses(group: Group, x: NDArray, deviation: NDArray, noise_factor: float, fold: int) -> Misses:
    held, variances = _held(group, fold), noise_factor * np.asarray(group.noise_variance)
    noise = held_out.simulated_noise(group.y, variances, group.index, fold)
    found, expected = (
        rings.power(group.signal(group.adjoint(held * (data - np.asarray(group.measure(signal))))))
        for data, signal in ((np.asarray(group.y), x), (noise, deviation))
    )
    back = np.asarray(_back_projected(group, noise, 1)) / noise_factor
    images = [np.reshape(as_parts(each, 0), (-1, *group.shape)) for each in (back, deviation)]
    return Misses(found, expected, held_out.hidden_shares(*images), len(images[0]))


@jax.jit
def _back_projected(group: Group, data: Array, power: float) -> Array:
    """Fᴴ data, over this `power` of the noise variance."""
    return jax.vmap(jnp.divide)(group.adjoint(data), group.noise_variance**power)


@jax.jit
def _gram(group: Group, x: Array) -> Array:
    def one(forward: Operator, _: Operator, x: Array, variance: Array) -> Array:
        return forward.gram(group.real)(x) / variance

    return group.map(one, x, group.noise_variance)


@jax.jit
def _outline(group: Group) -> tuple[Array, Array]:
    """The diagonal and the spectrum of FᴴF / σ², for each signal."""

    def one(forward: Operator, _: Operator, variance: Array) -> Array:
        diagonal, spectrum = forward.diagonal(jnp.ones(())), forward.spectrum()
        if spectrum is not None and group.real:  # a frequency then tells of its mirror image too
            spectrum = symmetric(spectrum)
        both = diagonal, diagonal.mean() if spectrum is None else spectrum
        return jnp.stack([jnp.broadcast_to(each, forward.in_shape) for each in both]) / variance

    diagonals, spectra = group.map(one, group.noise_variance).swapaxes(0, 1)
    return diagonals.reshape(-1, *group.shape), spectra.reshape(-1, *group.shape)
