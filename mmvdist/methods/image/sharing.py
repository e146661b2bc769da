"""The two ways in which vectors learn their frame together under `ImagePrior`.

Vectors that only share their variances may lie on different workers, so the driver learns their
frame from sums. A window of a series lies on one worker, and learns its own frame there.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mmvdist import backends
from mmvdist.arrays import Array, Shape, namespace
from mmvdist.methods.image.equations import Solution, Window
from mmvdist.methods.image.learned import Learned
from mmvdist.priors.image import framelet, series
from mmvdist.priors.image.framelet import BANDS, Edges, ImageFrame
from mmvdist.priors.image.pyramid import Pyramid, at_each_scale
from mmvdist.priors.image.rule import Rule
from mmvdist.reductions import Sum


class Sums(NamedTuple):
    """Those of one scale."""

    gradients: Sum[Array]  # as `gradient_products` gives them
    energy: Sum[Array]  # the squares of the mean's coefficients, (band, image or 1, pixel)
    variance: Sum[Array]  # those of the draw's


@dataclass(frozen=True)
class SharedVariances:
    """One frame for all `vectors`, or for a single image."""

    shapes: list[Shape]  # the grid of each scale
    vectors: int

    def sums(self, window: Window, local: Solution, normals: tuple[Array, ...]) -> tuple[Sums, ...]:
        """On a worker: what the driver needs, in the frames that have any last `normals`."""

        def of_scale(shape: Shape, mean: Array, draw: Array, normal: Array | None) -> Sums:
            width, pixels = shape[-1], math.prod(shape)
            gradients = framelet.gradient_products(mean.reshape(-1, pixels), width)
            normal = Edges.of(gradients, width).normal if normal is None else normal

            def squares(x: Array) -> Array:
                bands = framelet.analyse(
                    x.reshape(-1, pixels), window.backend.asarray(normal), width
                )
                bands = bands.reshape(BANDS, len(x), -1, pixels)
                total = namespace(x).einsum("bvip,bvip->bip", bands, bands)
                return total if window.images.holds_phase else total.mean(1, keepdims=True)

            return Sums(gradients, squares(mean), squares(draw))

        means, draws = (at_each_scale(x, self.shapes) for x in (local.x, local.draw))
        return tuple(map(of_scale, self.shapes, means, draws, normals or [None] * len(means)))

    def learned(self, shared: Learned, sums: tuple[Sums, ...], rule: Rule) -> Learned:
        """On the driver: `shared` with the next frame."""
        weights, normals = [], []
        for shape, own in zip(self.shapes, sums, strict=True):
            gradients, energy, variance = map(backends.default().asarray, own)
            edges = Edges.of(gradients, shape[-1])
            if self.vectors > 1:
                energy, variance = energy / self.vectors, variance / self.vectors
            parts = min(energy.shape[1], 2)  # only where F holds the phase are they apart
            vanishes = rule.vanishing(parts, energy.shape[1] // parts).reshape(-1, 1)
            weights.append(rule.weights(edges, energy, variance, vanishes))
            normals.append(edges.normal)
            rule = rule.coarser()
        return shared._replace(weights=tuple(weights), normals=tuple(normals))

    def frame(self, window: Window, local: Solution, shared: Learned, *_: object) -> Pyramid:
        return Pyramid(self._frames(window, local, shared))

    def _frames(self, window: Window, local: Solution, shared: Learned) -> list[ImageFrame]:
        vectors, parts, stack, _pixels = local.x.shape

        def of_scale(shape: Shape, weights: Array, normal: Array) -> ImageFrame:
            xp = namespace(weights)
            weights = xp.broadcast_to(weights, (vectors, BANDS, parts * stack, math.prod(shape)))
            normals = xp.broadcast_to(normal, (vectors, *normal.shape))
            return ImageFrame(shape, *map(window.backend.asarray, (normals, weights)))

        return list(map(of_scale, self.shapes, shared.weights, shared.normals))

    def own_frame(self, window: Window, local: Solution, shared: Learned, rule: Rule) -> ImageFrame:
        """The finest scale of each image by itself, whose variances the result shows."""
        return self._frames(window, local, shared)[0]


@dataclass(frozen=True)
class LocalCovariance:
    """A frame for each window of a series. It has the methods of `SharedVariances`."""

    shape: Shape

    def sums(self, window: Window, local: Solution, normals: tuple[Array, ...]) -> tuple[Sums, ...]:
        return ()

    def learned(self, shared: Learned, sums: tuple[Sums, ...], rule: Rule) -> Learned:
        return shared

    def frame(
        self, window: Window, local: Solution, _: Learned, rule: Rule, share: float = 0
    ) -> Pyramid:
        """The components have at least that `share` of the precision."""
        x, draw = map(window.backend.asarray, (local.x, local.draw))
        learn = partial(series.learn, least_share=max(share, series.LEAST_SHARE))
        return Pyramid.learned(learn, x, draw, self.shape, rule)

    def own_frame(self, window: Window, local: Solution, shared: Learned, rule: Rule) -> ImageFrame:
        x, draw = map(window.backend.asarray, (local.x, local.draw))
        return series.own_frame(x, draw, self.shape, rule)[0]
