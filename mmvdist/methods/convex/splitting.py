"""ADMM for  misfit/2 + Σ_k w_k ‖(R x)_k‖^p / p,  p = 1 or 2, with a penalty ρ for each row.

It splits z = R x. One ρ for all rows suits either those that vanish or those that do not, never
both. So ρ_k follows w_k ‖z_k‖^(p − 2), as in reweighted least squares, up to a cap. The multipliers
make the limit exact, and ρ moves less and less, so that the usual guarantee holds in the end.
Everything here is for use under `jit`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from mmvdist.arrays import Array, Scalar, ratio, squared
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.operators.base import Operator

RELAXATION = 1.6
# ρ is at most this multiple of the data's curvature.
CAP = 20.0
# The discrepancy principle moves a strength by at most this factor from its first value.
REACH = 1e8


def curvatures(group: Group, noise_factor: Scalar) -> tuple[Array, Array]:
    """For each vector, the mean diagonal of FᴴF/σ², and the mean squared norm of R's rows."""

    def one(forward: Operator, transform: Operator, level: Array) -> tuple[Array, Array]:
        data, prior = (jnp.mean(each.diagonal(jnp.ones(()))) for each in (forward, transform))
        return data / level, prior * math.prod(transform.in_shape) / math.prod(transform.out_shape)

    return group.map(one, noise_factor * group.noise_variance)


def penalty(
    weights: Scalar, p: int, size: Array, curvature: Scalar, before: Scalar, number: Scalar
) -> Array:
    """ρ for round `number`, where the rows of z have `size`."""
    # A guess says little about which rows will vanish.
    size = jnp.where(number > 0, size, jnp.sqrt(size**2 + jnp.mean(size**2)))
    wanted = weights if p == 2 else weights / jnp.maximum(size, weights / (CAP * curvature) + 1e-30)
    # A row with no weight still needs a penalty, or the x-update could be singular.
    wanted = jnp.maximum(wanted, curvature * 1e3 * jnp.finfo(size.dtype).eps ** 1.1)
    share = 0.5 / (1 + (number / 100) ** 2)
    return jnp.where(number > 0, before ** (1 - share) * wanted**share, wanted)


def shrinkage(weights: Scalar, p: int, size: Array, rho: Array) -> Array:
    """The factor that takes rows of `size` to the next z: (4.7) of Gelb and Scarnati for p = 1."""
    return rho / (rho + weights) if p == 2 else ratio(size - weights / rho, size).clip(0)


class Step(NamedTuple):
    x: Array
    coefficients: Array  # R x
    unshrunk: Array  # the next z is its shrinkage, and the next multiplier ρ times the rest
    residual: Array


def descend(gaussian: Gaussian, x: Array, z: Array, dual: Array, accuracy: Accuracy) -> Step:
    """The x-update, for the `gaussian` whose weights are ρ."""
    group, rho = gaussian.group, gaussian.weights
    pull = group.map(lambda _, transform, one: transform.adjoint(one), rho * z - dual)
    x, residual = gaussian.solve(gaussian.data_term() + group.project(pull), x, accuracy)
    coefficients = group.coefficients(x)
    return Step(x, coefficients, z + RELAXATION * (coefficients - z) + dual / rho, residual)


def distance(step: Step, x: Array, z: Array, floor: Array) -> Array:
    """For each vector, the relative change from `x`, or the gap between R x and `z` if larger.

    An x whose energy is below `floor` counts as zero.
    """

    def energy(values: Array) -> Array:
        return squared(values).reshape(len(values), -1).sum(1)

    size = jnp.maximum(energy(step.x), floor)
    gap = ratio(energy(step.coefficients - z), jnp.maximum(energy(step.coefficients), size))
    return jnp.sqrt(jnp.maximum(ratio(energy(step.x - x), size), gap))


class Search(NamedTuple):
    """The discrepancy principle: a strength for the weights, at which the misfit is the noise's."""

    strength: Scalar
    first: Scalar
    pace: Scalar  # 0 holds the strength where it is
    excess: Scalar  # the logarithm of the last misfit for each measurement, less `slack`
    slack: Scalar  # if positive, the strength never rises, and falls only to cut a larger excess

    @classmethod
    def at(cls, strength: Scalar, moves: bool, slack: float = 0.0) -> "Search":
        zero = 0 * strength
        return cls(strength, strength, zero + (0.2 if moves else 0.0), zero, zero + slack)

    def advance(self, misfit: Scalar) -> "Search":
        """The next strength, given the misfit for each measurement."""
        excess = jnp.log(misfit + 1e-30) - self.slack
        trend = excess / jnp.where(self.excess == 0, 1e-30, self.excess)
        factor = jnp.where(trend < 0, 0.6, jnp.where(abs(trend - 1) < 0.03, 1.2, 1))
        pace = jnp.where(self.pace > 0, jnp.clip(self.pace * factor, 0.05, 100), 0)
        strength = self.strength * jnp.exp(jnp.clip(-pace * excess, -0.7, 0.7))
        highest = self.first * jnp.where(self.slack > 0, 1, REACH)
        strength = strength.clip(self.first / REACH, highest)
        return self._replace(strength=strength, pace=pace, excess=excess)

    def stalled(self, size: Array) -> Array:
        """The excess that is left while z is zero. Then x stands still, but is not the answer."""
        return jnp.where((self.pace > 0) & (size.max() == 0), jnp.maximum(self.excess, 0), 0)
