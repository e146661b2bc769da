"""The model above x: the variances, their scale and the noise level."""

import math
from collections import Counter
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, Shape, namespace
from mmvdist.messages import ProblemInfo
from mmvdist.parameters import per_row
from mmvdist.priors.base import TYPICAL_SHARE, Prior
from mmvdist.priors.density import bisect_peak, profile
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.levels import (
    SCATTER,
    GivenLevel,
    HalfCauchyLevel,
    Level,
    LogNormalLevel,
)

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# Added to every variance, as a share of the least that the data could tell from 0. It keeps the
# Gaussian's precision matrix within reach of floating point, however far a θ falls.
FLOOR = 1e-7


class Hierarchy(eqx.Module):
    """The priors of the relative variances t, of their scale and of the noise level.

    Each t has an owner, which is a row of the transform, or a group of rows if there are groups.
    """

    # The law of t may depend on how many numbers share it. The commonest law comes first.
    laws: tuple[Prior, ...] = eqx.field(static=True)
    kinds: Array | None  # if there are several, which one each owner has
    owners: Array | None  # if there are groups, that of each row
    members: Array  # as in `RowGroups`, also if each row is on its own
    counts: Scalar  # how many real numbers share each t
    typical: Scalar  # as in `Profile`
    width: Scalar  # as in `Profile`
    unit: Scalar  # the variance at t = 1 and log_scale = 0: a number, or one a row
    floor: Scalar  # what is added to every variance
    variance: Scalar  # a rough mean square of the real numbers in R x
    scale: Level | None  # None if it is known
    noise: Level | None
    measurements: Scalar
    redundancy: Scalar  # the real numbers in all R x_l, less the rank that they span
    shape: Shape = eqx.field(static=True)  # of t
    is_redundant: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        prior: Prior,
        noise_prior: "Distribution | None",
        info: ProblemInfo,
        redundancy: float,
        variance: float,
        mean_square: float = 1.0,
    ) -> "Hierarchy":
        """For data whose real numbers have this `mean_square`, in the units of `info`."""
        owners = info.row_groups.numbers
        counts = info.components * (1 if owners is None else np.bincount(owners.ravel()))
        laws, kinds = _laws(prior, np.ravel(counts).tolist())
        typical, width, _ = profile(laws[0])
        scale: Level | None = None
        noise: Level | None = None
        if prior._scale is None:
            unit = TYPICAL_SHARE * variance / math.exp(typical)
            scale = LogNormalLevel.around("log_scale", 0.0, start=SCATTER)
            if (given := prior._scale_prior) is not None:
                in_data_units = unit * info.x_scale**2
                scale = GivenLevel.of(prior._scale_name, given, in_data_units, prior._scale_power)
        else:
            unit = per_row(prior._scale_name, prior._vartheta, info.rows) / info.x_scale**2
        if noise_prior is not None:
            noise = GivenLevel.of("noise_variance", noise_prior, info.y_scale**2)
        elif info.noise_variance is None:
            start = math.log(TYPICAL_SHARE * mean_square)
            noise = HalfCauchyLevel.around("log_noise", math.log(mean_square), start)
        resolved = min(info.noise_variance / mean_square, 1.0) if info.noise_variance else 1e-3
        return cls(
            laws=laws,
            kinds=kinds,
            owners=owners,
            members=np.arange(math.prod(info.rows))[:, None]
            if owners is None
            else info.row_groups.members,
            counts=np.asarray(counts, float),
            typical=typical,
            width=width,
            unit=np.asarray(unit, float),
            floor=FLOOR * resolved * variance,
            variance=variance,
            scale=scale,
            noise=noise,
            measurements=float(info.measurements),
            redundancy=float(redundancy),
            shape=info.rows if owners is None else np.shape(counts),
            is_redundant=redundancy != 0,
        )

    @property
    def law(self) -> Prior:
        return self.laws[0]

    @property
    def inverse_gamma_shape(self) -> float | None:
        """As in `Prior`."""
        return self.law._inverse_gamma_shape() if self.kinds is None else None

    @property
    def levels(self) -> dict[str, Level]:
        """The priors of those that are unknown, by their fields in a `Draw`."""
        both = {"log_scale": self.scale, "log_noise": self.noise}
        return {name: level for name, level in both.items() if level is not None}

    def by_row(self, values: Array) -> Array:
        """One value for each owner, as one for each row."""
        return values if self.owners is None else values[self.owners]

    def pooled(self, values: Array) -> Array:
        """One value for each row, as their sum for each owner."""
        if self.owners is None:
            return values
        return jax.ops.segment_sum(values.ravel(), self.owners.ravel(), self.shape[0])

    def named(self, draw: Draw) -> Named:
        """The variables as users know them."""
        scale = self.unit * jnp.exp(draw.log_scale)
        variables = {"theta": self.by_row((scale * jnp.exp(draw.log_t)) ** self.law._theta_power)}
        if self.scale:
            variables[self.law._scale_name] = scale**self.law._scale_power
        if self.noise:
            variables["noise_variance"] = jnp.exp(draw.log_noise)
        return variables

    def log_scale_of(self, scale: Array) -> Array:
        """This and the next undo `named`."""
        return jnp.log(scale) / self.law._scale_power - jnp.log(self.unit)

    def log_t_of(self, theta: Array, log_scale: Scalar) -> Array:
        by_row = jnp.log(theta) / self.law._theta_power - jnp.log(self.unit) - log_scale
        return by_row.ravel()[self.members[:, 0]].reshape(self.shape)

    def wide_enough(self, energy: Array) -> Array:
        """Variances for the owners, which leave room for rows of this `energy`."""
        return self.pooled(energy) / self.counts + self.variance

    def first(self, variances: Array, uniform: Array) -> Draw:
        """A start near these `variances` of the owners, scattered by `uniform` (owners + 2)."""
        log_scale = self.scale.first(uniform[0]) if self.scale else jnp.zeros(())
        log_noise = self.noise.first(uniform[1]) if self.noise else jnp.zeros(())
        wanted = jnp.log(variances / self.unit) - log_scale

        def log_density(log_t: Array) -> Array:
            return self.log_law(log_t) - self.counts / 2 * (log_t + jnp.exp(wanted - log_t))

        # The most probable t for such an energy lies between that and the law's own.
        log_t = bisect_peak(log_density, wanted, self.typical)
        scatter = SCATTER * (2 * uniform[2:].reshape(self.shape) - 1)
        return Draw(log_t + self.width * scatter, log_noise, log_scale)

    def log_law(self, log_t: Array, owner: Array | None = None) -> Array:
        """The log density of log t: for all owners on the last axis, or for one `owner`."""
        each = [law._log_density_of_log(log_t) for law in self.laws]
        if self.kinds is None:
            return each[0]
        kinds = self.kinds if owner is None else self.kinds[owner]
        return jnp.select([kinds == kind for kind in range(len(each))], each)

    def log_scale_prior(self, log_scale: Scalar) -> Scalar:
        """With the part of the normalising constant of p(x, θ) that depends on the scale.

        Each row brings a factor θ^(−1/2), but x has only as many directions as R has rank. Without
        this term a redundant transform would pull the scale to 0.
        """
        if self.scale is None:
            return 0.0
        return self.redundancy / 2 * log_scale + self.scale.log_density(log_scale)

    def log_noise_prior(self, log_noise: Scalar) -> Scalar:
        return self.noise.log_density(log_noise) if self.noise else 0.0

    def log_rows(self, draw: Draw, energy: Array) -> Array:
        """The Gaussian log density of each owner's rows of R x, given the sum of their squares."""
        variances = variances_of(self, draw)
        return -(self.counts * jnp.log(variances) + energy / variances) / 2

    def log_data(self, log_noise: Scalar, misfit: Scalar) -> Array:
        """The log likelihood, given Σ ‖y − F x‖² over the stated noise variances."""
        return -(self.measurements * log_noise + misfit * jnp.exp(-log_noise)) / 2


# Equinox takes longer to bind a method than NumPy does to compute these two.
def variances_of(hierarchy: Hierarchy, draw: Draw) -> Array:
    """One for each owner."""
    xp = namespace(draw.log_t, draw.log_scale)
    return hierarchy.unit * xp.exp(draw.log_t + draw.log_scale) + hierarchy.floor


def row_weights(hierarchy: Hierarchy, draw: Draw) -> Array:
    """The precision of each row."""
    weights = 1 / variances_of(hierarchy, draw)
    return weights if hierarchy.owners is None else weights[hierarchy.owners]


def _laws(prior: Prior, counts: list[int]) -> tuple[tuple[Prior, ...], np.ndarray | None]:
    """The distinct laws of variances that so many numbers share, and which each one has."""
    law_of = {count: prior._law(count) for count, _ in Counter(counts).most_common()}
    laws = tuple(dict.fromkeys(law_of.values()))
    if len(laws) == 1:
        return laws, None
    return laws, np.array([laws.index(law_of[count]) for count in counts])
