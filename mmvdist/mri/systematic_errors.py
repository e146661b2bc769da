"""The errors of a scan's image that follow the anatomy, which the posterior leaves out.

The posterior takes the maps as exact and the prior's coefficients as independent. So its draws look
like noise, whereas real errors are ghosts and blurs of the picture itself. Those are alike in
neighbouring pixels, echoes and planes, and no average removes them. A draw therefore gets two more
terms on the right-hand side of its equations. Each is a known image times a smooth random field,
which all echoes and planes share. The folds then calibrate the sum.

The strengths were chosen on the scans that the manual marks, by how well they explain the errors.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape, ratio, squared
from mmvdist.mri.grid import along_each, waves
from mmvdist.mri.physics.encoding import Encoding

# A field's width is the standard deviation of its spectrum, in lines of k-space.
# By that width: the pull in a line that the data do not show, over that in one that they do.
HIDDEN_PULL = {1: 1.7, 6: 1.3}
MAP_WIDTH = 3
# Real errors of the maps resemble the maps at other places, so they fold more of the image over
# than random errors of their size would.
FOLDING = 2.0


def smooth_fields(random: np.random.Generator, count: int, shape: Shape, width: int) -> NDArray:
    """Complex Gaussian fields (count, *shape). Each part has the variance 1 at every pixel."""
    lines = np.arange(-3 * width, 3 * width + 1)
    weights = np.exp(-(lines**2) / (4 * width**2))
    weights = (weights / np.linalg.norm(weights)).astype(np.float32)
    white = random.standard_normal((count, *[len(lines)] * len(shape), 2), np.float32)
    matrices = [waves(size, len(lines)) * weights for size in shape]
    return along_each(matrices, white.view(np.complex64)[..., 0])


def hidden_pull(pull: NDArray, model: Encoding, random: np.random.Generator) -> NDArray:
    """A draw of how the prior pulls the true image, in the lines that were not measured.

    The `pull` (..., pixel) on the estimate is the prior's precision times it. That shows only in
    the measured lines, where the data pull back. The field moves it into the gaps beside them, as
    in a wild bootstrap.
    """
    shape = model.samplings[0].shape
    # The fewer lines there are, the more gaps each of them stands for.
    measured = float(np.mean([sampling.spectra[1].mean() for sampling in model.samplings]))
    fields = [size * smooth_fields(random, 1, shape, width) for width, size in HIDDEN_PULL.items()]
    return np.sum(fields, 0).real.ravel() / measured**0.5 * pull


def map_error(
    model: Encoding, images: NDArray, share: float, random: np.random.Generator
) -> NDArray:
    """A draw of what the data of `images` gain if the first set of maps is wrong.

    The maps' squared error is this `share` of their power. Its part across the maps makes ghosts,
    and its part along them blurs the edges.
    """
    maps, power = np.asarray(model.maps), squared(images[:, 0]).sum(0)
    first, grid = maps[0], tuple(range(1, maps.ndim - 1))
    along, *across = smooth_fields(random, 1 + len(first), first.shape[1:], MAP_WIDTH)
    error = np.sqrt((squared(first) * power).sum(grid, keepdims=True)) * across
    error -= first * (first.conj() * error).sum(0)
    error *= FOLDING * np.sqrt(ratio(power.sum(), (squared(error) * power).sum()))
    errors = np.zeros_like(maps)
    errors[0] = share**0.5 * (error + first * along / 2**0.5)
    return replace(model, maps=errors).forward(images)
