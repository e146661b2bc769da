"""The block methods' signals and error bars, from the posterior of their coefficients."""

from itertools import cycle

import jax
import numpy as np
from jax import Array

from mmvdist.linalg import Group
from mmvdist.linalg.blockwise import Posterior
from mmvdist.uncertainty.spread import Spread


class BlockSpread(Spread):
    """Error bars from `posteriors`: one for all vectors of the group, or one for each."""

    def __init__(self, group: Group, posteriors: list[Posterior], noise_factor: float):
        super().__init__(group, None, noise_factor)
        self.posteriors = posteriors

    def deviation(self, number: int) -> Array:
        pairs = zip(cycle(self.posteriors), np.asarray(self.group.index))
        draws = [one.deviation(np.random.default_rng((vector, number))) for one, vector in pairs]
        return synthesise(self.group, np.stack(draws))

    def exact_variance(self) -> np.ndarray:
        group, posteriors = self.group, enumerate(self.posteriors)
        variances = [one.variance(group.single(place).transform) for place, one in posteriors]
        shape = (group.count, *group.forward.in_shape)
        return group.signal_variance(np.broadcast_to(variances, shape))


@jax.jit
def synthesise(group: Group, coefficients: Array) -> Array:
    """x = Rᴴ c for each vector's flattened coefficients c."""
    return group.map(lambda _, transform, c: transform.adjoint(c.reshape(group.rows)), coefficients)
