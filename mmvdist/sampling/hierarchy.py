"""All of the model above x: the variances, their scale and the noise level, and their conditionals.

A state holds logarithms: "local" of each row's relative variance t, "scale" of a factor on all
variances, and "noise" of the factor on the noise variances. Those that are known stay at 0.
"""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.parameters import per_row
from mmvdist.priors.hyperprior import Hyperprior, Law
from mmvdist.protocol import State
from mmvdist.sampling import lattice

# An unknown scale or noise variance is log-normal around this share of the data's mean square,
# with a standard deviation that makes 95% of it span eight orders of magnitude.
CENTRE, SPREAD = 1e-2, 4.7

# Added to every variance, as a share of the least that the data could tell from 0. It keeps the
# Gaussian's precision matrix within reach of floating point, however far a θ falls.
FLOOR = 1e-7


@dataclass(frozen=True)
class Sizes:
    """What a hierarchy depends on, in the units in which it is to work."""

    rows: tuple[int, ...]
    components: int  # real numbers that share a θ
    redundancy: float  # real numbers in all R x_l, less the rank that they span
    measurements: float  # real numbers in the data
    mean_square: float  # of those
    noise: float | None  # their mean noise variance, if it is known
    variance: float  # a rough mean square of the real numbers in R x
    x_unit: float = 1.0  # one unit of x, in the data's units


class Hierarchy(eqx.Module):
    law: Law
    typical: Any
    width: Any
    unit: Any  # the variance at t = 1 and "scale" = 0: a number, or one a row
    floor: Any
    variance: Any
    noise_centre: Any
    measurements: Any
    redundancy: Any
    components: int = eqx.field(static=True)
    scale_known: bool = eqx.field(static=True)
    noise_known: bool = eqx.field(static=True)

    @classmethod
    def of(cls, prior: Hyperprior, sizes: Sizes) -> "Hierarchy":
        law, given = prior._law(sizes.components), getattr(prior, prior._scale_name)
        if given is None:
            unit = CENTRE * sizes.variance / math.exp(law.typical())
        else:
            unit = per_row(prior._scale_name, given, sizes.rows) ** (1 / prior._scale_power)
            unit = unit / sizes.x_unit**2
        resolved = 1e-3 if sizes.noise is None else min(sizes.noise / sizes.mean_square, 1.0)
        return cls(
            law=law,
            typical=law.typical(),
            width=law.width(),
            unit=np.asarray(unit, float),
            floor=FLOOR * resolved * sizes.variance,
            variance=sizes.variance,
            noise_centre=math.log(CENTRE * sizes.mean_square) if sizes.noise is None else 0.0,
            measurements=float(sizes.measurements),
            redundancy=float(sizes.redundancy),
            components=sizes.components,
            scale_known=given is not None,
            noise_known=sizes.noise is not None,
        )

    def variances(self, state: State) -> Array:
        return self.unit * jnp.exp(state["local"] + state["scale"]) + self.floor

    def named(self, state: State, family: type[Hyperprior]) -> State:
        """The state as users know it."""
        scale = self.unit * jnp.exp(state["scale"])
        found = {"theta": (scale * jnp.exp(state["local"])) ** family._theta_power}
        if not self.scale_known:
            found[family._scale_name] = scale**family._scale_power
        if not self.noise_known:
            found["noise_variance"] = jnp.exp(state["noise"])
        return found

    def first(self, energy: Array, uniform: Array) -> State:
        """A start near variances wide enough for `energy`, scattered by `uniform` (rows + 2)."""
        scatter = 4 * uniform - 2
        scale = jnp.zeros(()) if self.scale_known else 2 + scatter[0]
        noise = jnp.zeros(()) if self.noise_known else self.noise_centre + scatter[1]
        wanted = jnp.log((energy / self.components + self.variance) / self.unit) - scale

        # The most probable t for such an energy lies between that and the law's own.
        def slope(local: Array) -> Array:
            own = jax.grad(lambda t: self.law.log_density(t).sum())(local)
            return own + self.components / 2 * jnp.expm1(wanted - local)

        def halve(number: Array, local: Array) -> Array:
            return local + jnp.sign(slope(local)) * abs(wanted - self.typical) * 0.5**number / 4

        local = jax.lax.fori_loop(0, 20, halve, (wanted + self.typical) / 2)
        local += self.width * scatter[2:].reshape(energy.shape)
        return {"local": local, "scale": scale, "noise": noise}

    def log_scale_prior(self, scale: Array) -> Array:
        """With the part of the normalising constant of p(x, θ) that depends on the scale.

        Each row brings a factor θ^(−1/2), but x has only as many directions as R has rank. Without
        this term a redundant transform would pull the scale to 0.
        """
        return self.redundancy / 2 * scale - (scale / SPREAD) ** 2 / 2

    def log_noise_prior(self, noise: Array) -> Array:
        return -(((noise - self.noise_centre) / SPREAD) ** 2) / 2

    def log_rows(self, state: State, energy: Array) -> Array:
        """The Gaussian log density of each row of R x, given the sum of its squares."""
        variances = self.variances(state)
        return -(self.components * jnp.log(variances) + energy / variances) / 2

    def log_data(self, noise: Array, misfit: Array) -> Array:
        """The log likelihood, given Σ ‖y − F x‖² over the stated noise variances."""
        return -(self.measurements * noise + misfit * jnp.exp(-noise)) / 2

    def draw_local(self, state: State, energy: Array, uniform: Array) -> State:
        """Move each t, given x. `uniform` is (3, *rows)."""

        def log_density(local: Array) -> Array:
            return self.law.log_density(local) + self.log_rows(state | {"local": local}, energy)

        spacing = 1 / jnp.sqrt(self.components / 2 + self.width**-2)
        return state | {"local": lattice.move(log_density, state["local"], spacing, uniform)}

    def draw_levels(
        self, state: State, energy: Array, misfit: Array, uniform: Array, stride: Any = 0.0
    ) -> State:
        """Move the scale and the noise level, given x. `uniform` is (3, 3).

        Steps suit the conditionals' widths at a `stride` of 0, and are about 1 at a stride of 1.
        """
        if not self.noise_known:

            def log_density(noise: Array) -> Array:
                return self.log_noise_prior(noise) + self.log_data(noise, misfit)

            spacing = self.measurements ** ((stride - 1) / 2)
            noise = lattice.move(log_density, state["noise"], spacing, uniform[0])
            state = state | {"noise": noise}
        if not self.scale_known:
            # Once with θ held and once with t held: each is slow where the other is quick.
            spacing = (energy.size / self.width**2) ** ((stride - 1) / 2)
            state = self._shift_scale(state, energy, 1.0, spacing, uniform[1])
            spacing = (energy.size * self.components) ** ((stride - 1) / 2)
            state = self._shift_scale(state, energy, 0.0, spacing, uniform[2])
        return state

    def _shift_scale(
        self, state: State, energy: Array, offset: float, spacing: Any, uniform: Array
    ) -> State:
        def shifted(step: Array) -> State:
            return state | {"scale": state["scale"] + step, "local": state["local"] - offset * step}

        def log_density(step: Array) -> Array:
            moved = shifted(step)
            rows = self.law.log_density(moved["local"]) if offset else self.log_rows(moved, energy)
            return self.log_scale_prior(moved["scale"]) + rows.sum()

        def of_each(steps: Array) -> Array:
            return jax.lax.map(log_density, steps, batch_size=max(1, 2**14 // energy.size))

        return shifted(lattice.move(of_each, jnp.zeros(()), spacing, uniform))
