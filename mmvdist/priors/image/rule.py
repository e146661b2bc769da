"""The rule for θ: that of expectation-maximisation, times a factor from a small neural network.

Expectation-maximisation sets a coefficient's variance to its energy in the mean plus its posterior
variance. That ignores what its neighbours in other bands say, and that the frame is redundant. The
factor makes up for both. The network sees only ratios of variances at one pixel, which lie between
0 and 1. So the rule knows no units, and its factor is bounded on any image.

`training/train_rule.py` makes the network's coefficients, from pictures that it draws itself.
"""

import json
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmvdist import backends
from mmvdist.arrays import Array, Mask, Scalar, along_axis, namespace
from mmvdist.backends import Layers
from mmvdist.priors.image.framelet import SHARES, Edges

COEFFICIENTS = Path(__file__).with_name("rule.json")
INPUTS = 23  # the ratios in `Rule.weights`
SMOOTHING = 2  # how many times a coefficient's energy is pooled with its neighbours along the edge
# A real and an imaginary part each take a little of the other's variance, as no phase is exact.
PART_MIXING = np.array([[0.9, 0.1], [0.1, 0.9]], np.float32)
NOISE_KEPT = float(SHARES[0])  # the share of white noise's variance that the next scale has


@cache
def trained() -> tuple[Layers, ...]:
    """The network of each scale, from the finest on."""
    return tuple(
        tuple((np.array(matrix, np.float32), np.array(bias, np.float32)) for matrix, bias in layers)
        for layers in json.loads(COEFFICIENTS.read_text())
    )


class Rule(NamedTuple):
    """The rule at one scale. Its variances are those of a pixel of that scale.

    `weights` takes the squared coefficients of the mean as `energy`, and those of a draw of the
    deviation from it as `variance`. Both are (band, image, pixel). If there are several images,
    their first half are real parts.
    """

    networks: tuple[Layers, ...]  # its own, and then those of the coarser scales
    noise: Scalar  # what a pixel's measurements would leave, if all other pixels were known
    floor: Scalar  # added to every posterior variance
    gain: float = 1.0  # multiplies the precisions
    is_cautious: bool = False  # whether only the cube root of the network's factor counts
    is_level_hidden: bool = False  # whether the data leave the images' level open

    def coarser(self) -> "Rule":
        return self._replace(
            networks=self.networks[1:], noise=self.noise * NOISE_KEPT, floor=self.floor * NOISE_KEPT
        )

    def vanishing(self, parts: int, stack: int, components: int = 1) -> Mask:
        """Which images (component, part, stack) are taken to be 0 in most places.

        Once the phase is taken out, those are the imaginary parts, a scan's further sets of maps,
        and the weaker components of a complex series. The picture itself is one of them only if
        nothing else can tell its level.
        """
        numbers = np.arange(components * parts * stack).reshape(components, parts, stack)
        return (numbers > 0) & (parts == 2) | self.is_level_hidden

    def _pooled(
        self, edges: Edges, energy: Array, variance: Array, share: Array
    ) -> tuple[Array, Array]:
        """One band's θ by expectation-maximisation, and the posterior variance in it."""
        backend = backends.of(energy)
        # One probe gives a noisy variance, but the true one is smooth.
        variance = backend.blur(variance, edges.width, (1, 2, 2))
        variance += self.floor * share
        theta = backend.blur_along(energy, edges.width, edges.neighbours, SMOOTHING)
        theta += variance
        if len(theta) > 1:
            theta = (PART_MIXING @ theta.reshape(2, -1)).reshape(theta.shape)
        return theta, variance

    def weights(self, edges: Edges, energy: Array, variance: Array, vanishes: Array) -> Array:
        """The precision of each coefficient: its band's share of the unknowns, over θ.

        The local mean is the first band. It has a weight only where the image `vanishes`,
        which broadcasts to (image, pixel).
        """
        xp, backend = namespace(energy), backends.of(energy)
        thetas, variances = backend.each(partial(self._pooled, edges), energy, variance, SHARES)
        energy, theta, variance = energy[1:], thetas[1:], variances[1:]
        all_theta, all_variance = theta.sum(0), variance.sum(0)
        wide_theta, wide_variance = (
            backend.blur(total, edges.width, (1, 2, 4)) for total in (all_theta, all_variance)
        )
        ratios = [
            (variance, theta),  # how much of each band is in doubt
            (theta, all_theta),  # how the bands compare
            (energy[:2], theta[:2]),  # whether the edge runs through this very pixel
            (all_variance[None], self.noise),  # how far the prior has cleared the noise away
            (all_theta[None], wide_theta),  # these three set the pixel against its surroundings
            (wide_variance[None], wide_theta),
            (all_variance[None], wide_variance),
            (xp.broadcast_to(edges.neighbours[0], theta[:1].shape), 1.0),  # how clear the edge is
        ]
        of_mean = xp.broadcast_to(vanishes, thetas[:1].shape).astype(thetas.dtype)
        factors = backend.network(ratios, self.networks[0])
        weights = xp.concatenate([of_mean, xp.cbrt(factors) if self.is_cautious else factors])
        weights *= along_axis(self.gain * SHARES, 0, 3)
        weights /= thetas
        return weights
