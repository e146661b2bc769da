"""What `priors.local_covariance` learns from a series, one set of maps at a time.

Weights are (band, part, pixel), for one image or one component.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels import pixels, threads
from mmvdist.methods.cpu import components, frames
from mmvdist.methods.cpu.components import Block, Tiling
from mmvdist.methods.cpu.frames import BAND_SHARES, Edges, Frame, blur
from mmvdist.operators.framelet import BANDS
from mmvdist.priors.local_covariance import MOST_TRUST, Levels, share_of_advantage


class OwnPrior(NamedTuple):
    """The prior of one image by itself, after its smooth `phase` (part, pixel) is taken out."""

    phase: NDArray
    frame: Frame
    weights: NDArray


class SetPrior(NamedTuple):
    """The prior of the images that belong to one set of maps."""

    own: list[OwnPrior]
    blocks: list[Block]
    mixed: list[NDArray]  # the weights of each component
    tiling: Tiling


def times_phase(image: NDArray, phase: NDArray, conjugate: bool) -> NDArray:
    """`image` times `phase`, or times its `conjugate`, which takes that phase out."""
    out = np.empty_like(image)
    pixels.multiply(phase, conjugate, image, False, out)
    return out


def learn(x: NDArray, draw: NDArray, shape: tuple[int, ...], levels: Levels) -> list[SetPrior]:
    """As `local_covariance.learn`, with one prior for each set."""
    tiling = components.tiling_of(shape)
    found = [_learn_set(*pair, tiling, levels) for pair in zip(x, draw, strict=True)]
    advantages = np.stack([advantage for _, advantage in found])
    power = np.einsum("svip,svip->sp", x, x)
    overall = np.vdot(power, advantages) / max(power.sum(), frames.TINY)
    trusts = (advantages * share_of_advantage(overall)).clip(levels.least_trust, MOST_TRUST)
    for (prior, _), trust in zip(found, trusts, strict=True):
        _divide_trust(prior, levels.easing * (1 - trust), levels.easing * trust)
    return [prior for prior, _ in found]


def theta(x: NDArray, draw: NDArray, width: int, levels: Levels) -> NDArray:
    """(band, set, pixel): the images' own variances, summed over the vectors and parts."""
    totals = []
    for pair in zip(x, draw, strict=True):
        priors, _ = _own_priors(*pair, width, levels)
        totals.append(sum((BAND_SHARES[:, None, None] / own.weights).sum(1) for own in priors))
    return np.stack(totals, 1)


def _divide_trust(prior: SetPrior, in_own: NDArray, in_components: NDArray) -> None:
    """Multiply each model's weights by the trust in it at each pixel, in place."""

    def scale(vector: int) -> None:
        prior.own[vector].weights[...] *= in_own
        prior.mixed[vector] *= in_components

    threads.each(scale, range(len(prior.own)))


def _learn_set(
    x: NDArray, draw: NDArray, tiling: Tiling, levels: Levels
) -> tuple[SetPrior, NDArray]:
    """Both models at their full weight, and the components' advantage at each pixel."""
    count, _, size = x.shape
    width, images = tiling.shape[1], (x.reshape(-1, size), draw.reshape(-1, size))
    own, gradients = _own_priors(x, draw, width, levels)
    edges = Edges.of(gradients, width)
    blocks = components.blocks_of(images[0], edges.frame.normal, tiling)
    # (component, the mean or the draw, band, part, block, entry)
    bands = np.empty((count, 2, BANDS, 2, *tiling.inner.shape), np.float32)

    def analyse(number: int) -> None:
        for kind, each in enumerate(images):
            found = blocks[number].coefficients(pixels.gather(each, tiling.outer[number]))
            bands[:, kind, :, :, number] = found.reshape(BANDS, count, 2, -1).swapaxes(0, 1)

    def weigh(component: int) -> tuple[NDArray, NDArray]:
        flat = bands[component].reshape(-1, tiling.inner.size)
        mean, deviation = pixels.gather(flat, tiling.origins).reshape(2, BANDS, 2, size)
        weights = _weights(edges, mean, deviation, levels)
        logs = np.log(weights / own[component].weights)
        return weights, np.repeat(BAND_SHARES, 2) @ logs.reshape(-1, size)

    threads.each(analyse, range(len(blocks)))
    mixed, logs = zip(*threads.each(weigh, range(count)), strict=True)
    advantage = blur(np.mean(logs, 0) / 2, width, 1, 2, 4, 8)
    return SetPrior(own, blocks, list(mixed), tiling), advantage


def _own_priors(
    x: NDArray, draw: NDArray, width: int, levels: Levels
) -> tuple[list[OwnPrior], NDArray]:
    """Each image's own prior, and the sum of the images' gradient products."""

    def one(vector: int) -> tuple[OwnPrior, NDArray]:
        smooth = blur(x[vector], width, 1, 2, 4)
        size = np.sqrt(np.einsum("ip,ip->p", smooth, smooth))
        is_dark = size < frames.TINY**0.5
        smooth[0] += is_dark
        phase = smooth / (size + is_dark)
        mean = times_phase(x[vector], phase, conjugate=True)
        deviation = times_phase(draw[vector], phase, conjugate=True)
        gradients = frames.gradient_products(mean, width)
        edges = Edges.of(gradients, width)
        weights = _weights(edges, edges.frame.forward(mean), edges.frame.forward(deviation), levels)
        return OwnPrior(phase, edges.frame, weights), gradients

    own, gradients = zip(*threads.each(one, range(len(x))), strict=True)
    return list(own), np.sum(gradients, 0)


def _weights(edges: Edges, mean: NDArray, deviation: NDArray, levels: Levels) -> NDArray:
    """The weights from the coefficients of the mean and of the draw. Both are overwritten."""
    energy, variance = np.square(mean, mean), np.square(deviation, deviation)
    return edges.weights(energy, variance, 1, levels.floor + levels.first_variance)
