"""The model above x: the variances, their scale and the noise level, with their conditionals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar
from mmvdist.messages import Output, ProblemInfo, Stage, State
from mmvdist.methods.selection.noise_level import noise_stages
from mmvdist.methods.selection.selecting import selects
from mmvdist.outputs import draw_dims
from mmvdist.parameters import per_row
from mmvdist.priors.base import TYPICAL_SHARE, Prior
from mmvdist.priors.density import bisect_peak, profile
from mmvdist.reductions import ABSENT
from mmvdist.sampling import lattice

# An unknown scale or noise variance is log-normal around `TYPICAL_SHARE` of the data's mean square.
# With this standard deviation, 95% of it spans eight orders of magnitude.
SPREAD = 4.7
# With fewer measurements than unknowns, small values in all rows can pass for the noise, and its
# posterior would sink to nothing. Its prior is then this narrow, around the evidence's estimate.
ESTIMATED_SPREAD = 0.1

# Added to every variance, as a share of the least that the data could tell from 0. It keeps the
# Gaussian's precision matrix within reach of floating point, however far a θ falls.
FLOOR = 1e-7


def needs_estimate(info: ProblemInfo) -> bool:
    """Whether the noise's prior is centred on an estimate."""
    return info.noise_variance is None and info.measurements < info.unknowns and selects(info)


class Draw(NamedTuple):
    """The state of a chain. The logarithm of a level that is known stays at 0."""

    log_t: Array  # of each row's relative variance
    log_noise: Scalar  # of the factor on the noise variances
    log_scale: Scalar  # of a factor on all variances
    x: Array = ABSENT


class Hierarchy(eqx.Module):
    """The priors of t, the scale and the noise level in one problem, and the moves given x."""

    law: Prior = eqx.field(static=True)  # of the relative variances t
    typical: Scalar  # as in `Profile`
    width: Scalar  # as in `Profile`
    unit: Scalar  # the variance at t = 1 and log_scale = 0: a number, or one a row
    floor: Scalar  # what is added to every variance
    variance: Scalar  # a rough mean square of the real numbers in R x
    noise_centre: Scalar  # the mean of the prior of `log_noise`
    noise_spread: Scalar  # its standard deviation
    measurements: Scalar
    redundancy: Scalar  # the real numbers in all R x_l, less the rank that they span
    components: int = eqx.field(static=True)
    is_redundant: bool = eqx.field(static=True)
    scale_known: bool = eqx.field(static=True)
    noise_known: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        prior: Prior,
        info: ProblemInfo,
        redundancy: float,
        variance: float,
        mean_square: float,
        noise: float | None = None,
    ) -> "Hierarchy":
        """For data whose real numbers have this `mean_square`, in the units of `info`.

        `noise` is any estimate of the noise variance.
        """
        law, noise_known = prior._law(info.components), info.noise_variance is not None
        typical, width, _ = profile(law)
        if prior._scale is None:
            unit = TYPICAL_SHARE * variance / math.exp(typical)
        else:
            unit = per_row(prior._scale_name, prior._vartheta, info.rows) / info.x_scale**2
        resolved = min(info.noise_variance / mean_square, 1.0) if info.noise_variance else 1e-3
        return cls(
            law=law,
            typical=typical,
            width=width,
            unit=np.asarray(unit, float),
            floor=FLOOR * resolved * variance,
            variance=variance,
            noise_centre=0.0 if noise_known else math.log(noise or TYPICAL_SHARE * mean_square),
            noise_spread=ESTIMATED_SPREAD if noise else SPREAD,
            measurements=float(info.measurements),
            redundancy=float(redundancy),
            components=info.components,
            is_redundant=redundancy != 0,
            scale_known=prior._scale is not None,
            noise_known=noise_known,
        )

    def variances(self, draw: Draw) -> Array:
        return self.unit * jnp.exp(draw.log_t + draw.log_scale) + self.floor

    def named(self, draw: Draw) -> dict[str, Array]:
        """The variables as users know them."""
        scale = self.unit * jnp.exp(draw.log_scale)
        variables = {"theta": (scale * jnp.exp(draw.log_t)) ** self.law._theta_power}
        if not self.scale_known:
            variables[self.law._scale_name] = scale**self.law._scale_power
        if not self.noise_known:
            variables["noise_variance"] = jnp.exp(draw.log_noise)
        return variables

    def unknown_levels(self, draw: Draw) -> dict[str, Scalar]:
        """The scale and the noise level as the model's latent sites, where they are unknown."""
        sites = {}
        if not self.scale_known:
            sites["log_scale"] = draw.log_scale
        if not self.noise_known:
            sites["log_noise"] = draw.log_noise
        return sites

    def first(self, energy: Array, uniform: Array) -> Draw:
        """A start near variances wide enough for `energy`, scattered by `uniform` (rows + 2)."""
        scatter = 4 * uniform - 2
        log_scale = jnp.zeros(()) if self.scale_known else 2 + scatter[0]
        log_noise = jnp.zeros(())
        if not self.noise_known:
            log_noise = self.noise_centre + scatter[1] * jnp.minimum(self.noise_spread, 1)
        wanted = jnp.log((energy / self.components + self.variance) / self.unit) - log_scale

        def log_density(log_t: Array) -> Array:
            rows = self.components / 2 * (log_t + jnp.exp(wanted - log_t))
            return self.law._log_density_of_log(log_t) - rows

        # The most probable t for such an energy lies between that and the law's own.
        log_t = bisect_peak(log_density, wanted, self.typical)
        return Draw(log_t + self.width * scatter[2:].reshape(energy.shape), log_noise, log_scale)

    def log_scale_prior(self, log_scale: Scalar) -> Scalar:
        """With the part of the normalising constant of p(x, θ) that depends on the scale.

        Each row brings a factor θ^(−1/2), but x has only as many directions as R has rank. Without
        this term a redundant transform would pull the scale to 0.
        """
        return self.redundancy / 2 * log_scale - (log_scale / SPREAD) ** 2 / 2

    def log_noise_prior(self, log_noise: Scalar) -> Scalar:
        return -(((log_noise - self.noise_centre) / self.noise_spread) ** 2) / 2

    def log_rows(self, draw: Draw, energy: Array) -> Array:
        """The Gaussian log density of each row of R x, given the sum of its squares."""
        variances = self.variances(draw)
        return -(self.components * jnp.log(variances) + energy / variances) / 2

    def log_data(self, log_noise: Scalar, misfit: Scalar) -> Array:
        """The log likelihood, given Σ ‖y − F x‖² over the stated noise variances."""
        return -(self.measurements * log_noise + misfit * jnp.exp(-log_noise)) / 2

    def draw_local(self, draw: Draw, energy: Array, uniform: Array) -> Draw:
        """Move each t, given x. `uniform` is (3, *rows)."""

        def log_density(log_t: Array) -> Array:
            rows = self.log_rows(draw._replace(log_t=log_t), energy)
            return self.law._log_density_of_log(log_t) + rows

        spacing = 1 / jnp.sqrt(self.components / 2 + self.width**-2)
        return draw._replace(log_t=lattice.move(log_density, draw.log_t, spacing, uniform))

    def draw_levels(
        self, draw: Draw, energy: Array, misfit: Scalar, uniform: Array, stride: Scalar = 0.0
    ) -> Draw:
        """Move the scale and the noise level, given x. `uniform` is (3, 3).

        Steps suit the conditionals' widths at a `stride` of 0, and are about 1 at a stride of 1.
        """
        if not self.noise_known:

            def log_density(log_noise: Scalar) -> Scalar:
                return self.log_noise_prior(log_noise) + self.log_data(log_noise, misfit)

            spacing = self.measurements ** ((stride - 1) / 2)
            log_noise = lattice.move(log_density, draw.log_noise, spacing, uniform[0])
            draw = draw._replace(log_noise=log_noise)
        if not self.scale_known:
            # Once with θ held and once with t held: each is slow where the other is quick.
            spacing = (energy.size / self.width**2) ** ((stride - 1) / 2)
            draw = self._shift_scale(draw, energy, True, spacing, uniform[1])
            spacing = (energy.size * self.components) ** ((stride - 1) / 2)
            draw = self._shift_scale(draw, energy, False, spacing, uniform[2])
        return draw

    def _shift_scale(
        self, draw: Draw, energy: Array, hold_theta: bool, spacing: Scalar, uniform: Array
    ) -> Draw:
        def shifted(step: Array) -> Draw:
            log_t = draw.log_t - step if hold_theta else draw.log_t
            return draw._replace(log_scale=draw.log_scale + step, log_t=log_t)

        def log_density(step: Array) -> Array:
            moved, law = shifted(step), self.law._log_density_of_log
            rows = law(moved.log_t) if hold_theta else self.log_rows(moved, energy)
            return self.log_scale_prior(moved.log_scale) + rows.sum()

        def of_each(steps: Array) -> Array:
            return jax.lax.map(log_density, steps, batch_size=max(1, 2**14 // energy.size))

        return shifted(lattice.move(of_each, jnp.zeros(()), spacing, uniform))


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior under `prior`, between the engine's working units and the data's."""

    prior: Prior
    redundancy: float

    def hierarchy(
        self, info: ProblemInfo, variance: float, noise: float | None = None
    ) -> Hierarchy:
        return Hierarchy.of(self.prior, info, self.redundancy, variance, 1.0, noise)

    def variables(self, info: ProblemInfo, named: Mapping[str, Array]) -> dict[str, Output]:
        """The model's variables, which may have draws on a first axis, in the data's units."""
        prior, variance = self.prior, info.x_scale**2
        layouts = {
            "x": (draw_dims(info), info.x_scale),
            "theta": (info.row_dims, variance**prior._theta_power),
            prior._scale_name: ((), variance**prior._scale_power),
            "noise_variance": ((), info.y_scale**2),
        }
        scaled = {name: np.asarray(named[name], float) * layouts[name][1] for name in named}
        return {name: Output(layouts[name][0], values) for name, values in scaled.items()}

    def attributes(self, info: ProblemInfo) -> dict[str, Any]:
        prior = self.prior
        attributes = {"prior": prior._kind, **prior._law(info.components)._attributes()}
        if prior._scale is not None and np.size(prior._scale) == 1:
            attributes[prior._scale_name] = np.asarray(prior._scale, float).item()
        return attributes


def estimating_stages(info: ProblemInfo) -> list[Stage]:
    """What runs before a chain of `Target`. `estimated_noise` reads its result."""
    return noise_stages(info) if needs_estimate(info) else []


def estimated_noise(info: ProblemInfo, shared: State) -> float | None:
    return shared.noise_factor if needs_estimate(info) else None
