"""The two ways in which vectors learn their frame together under `ImagePrior`.

Vectors that only share their variances may lie on different workers, so the driver learns their
frame from sums. A window of a series lies on one worker, and learns its own frame there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmvdist import backends
from mmvdist.arrays import Array, Shape, add
from mmvdist.methods.image.equations import Learned, Solution, Window
from mmvdist.priors.image import framelet, series
from mmvdist.priors.image.framelet import BANDS, Edges, ImageFrame
from mmvdist.priors.image.series import SeriesFrame
from mmvdist.reductions import Sum


class Sums(NamedTuple):
    gradients: Sum[Array]  # as `gradient_products` gives them
    energy: Sum[Array]  # the squares of the mean's coefficients, (band, image or 1, pixel)
    variance: Sum[Array]  # those of the draw's


@dataclass(frozen=True)
class SharedVariances:
    """One frame for all `vectors`, or for a single image."""

    shape: Shape
    vectors: int
    floor: float  # the least variance of a pixel

    def sums(self, window: Window, local: Solution, normal: Array | None) -> Sums:
        """On a worker: what the driver needs, in the frame that has any last `normal`."""
        width, pixels = self.shape[-1], math.prod(self.shape)
        gradients = framelet.gradient_products(local.x.reshape(-1, pixels), width)
        normal = Edges.of(gradients, width).normal if normal is None else normal

        def squares(x: Array) -> Array:
            bands = framelet.analyse(x.reshape(-1, pixels), window.backend.asarray(normal), width)
            total = add((bands**2).reshape(BANDS, len(x), -1, pixels).swapaxes(0, 1))
            return total if window.images.holds_phase else total.mean(1, keepdims=True)

        return Sums(gradients, squares(local.x), squares(local.draw))

    def learned(self, shared: Learned, sums: Sums, first_variance: float) -> Learned:
        """On the driver: `shared` with the next frame. `first_variance` stands in for a draw."""
        gradients, energy, variance = map(backends.default().asarray, sums)
        edges = Edges.of(gradients, self.shape[-1])
        floor = self.floor + first_variance * self.vectors
        weights = edges.weights(energy, variance, floor, self.vectors)
        return shared._replace(weights=weights, normal=edges.normal)

    def frame(self, window: Window, local: Solution, shared: Learned, *_: float) -> ImageFrame:
        vectors, parts, stack, pixels = local.x.shape
        weights = np.broadcast_to(shared.weights, (vectors, BANDS, parts * stack, pixels))
        normals = np.broadcast_to(shared.normal, (vectors, 2, pixels))
        return ImageFrame(self.shape, *map(window.backend.asarray, (normals, weights)))

    def own_frame(self, window: Window, local: Solution, shared: Learned) -> ImageFrame:
        """That of each image by itself, whose variances the result shows."""
        return self.frame(window, local, shared)


@dataclass(frozen=True)
class LocalCovariance:
    """A frame for each window of a series. It has the methods of `SharedVariances`."""

    shape: Shape
    floor: float

    def sums(self, window: Window, local: Solution, normal: Array | None) -> None:
        return None

    def learned(self, shared: Learned, sums: Sums, first_variance: float) -> Learned:
        return shared

    def frame(
        self,
        window: Window,
        local: Solution,
        _: Learned,
        first_variance: float = 0,
        trust: float = 0,
    ) -> SeriesFrame:
        """The components have at least the weight `trust`."""
        x, draw = map(window.backend.asarray, (local.x, local.draw))
        trust = max(trust, series.LEAST_TRUST)
        return series.learn(x, draw, self.shape, self.floor + first_variance, trust)

    def own_frame(self, window: Window, local: Solution, shared: Learned) -> ImageFrame:
        x, draw = map(window.backend.asarray, (local.x, local.draw))
        return series.own_frame(x, draw, self.shape, self.floor)[0]
