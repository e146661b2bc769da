"""The Gaussian of x − mean given the final weights, from which error bars come."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax import Array

from mmvdist.linalg import Accuracy, Gaussian, Group, variances
from mmvdist.operators.base import squared
from mmvdist.operators.fourier import Fourier
from mmvdist.operators.real_imag import RealImag
from mmvdist.uncertainty import rings

DRAWS = 64  # behind `std`, whose relative error is then about 1 / sqrt(2 · 64)
DRAW_ACCURACY = Accuracy(1e-3)


@dataclass
class Spread:
    """Draws and variances of a group's x − mean. Subclasses have other ways to find them."""

    group: Group
    weights: Any
    noise_factor: float
    accuracy: Accuracy = DRAW_ACCURACY
    widening: Any = None  # a factor on the draws in each ring of frequencies, from `held_out`
    residual: float = 0.0  # the largest of all draws so far

    def deviation(self, number: int) -> Array:
        """A draw of the group's unknowns, before any widening."""
        # The first probes are those that θ was learned from.
        first = 0 if self.group.probes is None else self.group.probes.back.shape[1]
        group = replace(self.group, probes=variances.random_probes(self.group, [first + number]))
        draw, residual = _draw(group, self.weights, self.noise_factor, self.accuracy)
        self.residual = max(float(residual), self.residual)
        return draw

    def widened(self, deviation: Any) -> np.ndarray:
        return widened(self.group, deviation, self.widening)

    def draws(self, count: int) -> Iterator[np.ndarray]:
        """`count` widened draws of x − mean, as the problem's vectors."""
        return (self.widened(self.deviation(number)) for number in range(count))

    def variance_and_draws(self, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The variance of one real component of the problem's vectors, and `count` draws."""
        if (exact := self.exact_variance()) is not None:
            return exact, list(self.draws(count))
        draws = self.draws(DRAWS)
        kept = [next(draws) for _ in range(count)]
        total = reduce(np.add, map(squared, chain(kept, draws)))
        return total / DRAWS / (2 if np.iscomplexobj(kept[0]) else 1), kept

    def exact_variance(self) -> np.ndarray | None:
        """The variance of one real component, or None if only draws can tell it."""
        if self.group.gram is None:
            return None
        total = self.group.signal_variance(_exact(self.group, self.weights, self.noise_factor))
        return total / (1 if self.group.real else 2)

    def warnings(self) -> tuple[str, ...]:
        if self.residual <= 3 * self.accuracy.tolerance:
            return ()
        return (
            "the error bar `std` is too small: its draws did not settle in "
            f"{self.accuracy.max_steps} steps of conjugate gradients; check noise_variance, or "
            "keep θ further from 0",
        )


def widened(group: Group, deviation: Any, factors: Any) -> np.ndarray:
    """A deviation of the group's unknowns as the problem's vectors, with a factor on each ring.

    Frequencies that were measured as such are left alone, since only the noise is in doubt there.
    """
    signal, known = group.signal(deviation), None
    forward = group.forward.inner if isinstance(group.forward, RealImag) else group.forward
    if factors is not None and isinstance(forward, Fourier) and forward.in_shape == group.shape:
        known = np.fft.ifftshift(np.asarray(forward.mask), range(-len(group.shape), 0))
    return rings.scaled(signal, factors, known)


@jax.jit
def _draw(group: Group, weights: Array, noise_factor: Any, accuracy: Accuracy) -> Any:
    gaussian = Gaussian.of(group, weights, noise_factor)
    right = gaussian.perturbation(jax.tree.map(lambda values: values[:, 0], group.probes))
    return gaussian.solve(right, 0 * right, accuracy)


@jax.jit
def _exact(group: Group, weights: Array, noise_factor: Any) -> Array:
    deviations = variances.deviations(Gaussian.of(group, weights, noise_factor))
    return variances.from_deviations(group, deviations).x
