"""Random problems to train on: noise, gaps, blurs, and lines or points of k-space.

Each has FᴴF = M C M, with a mask M on the pixels and a circulant matrix C, so one compiled function
solves them all. Images are in the layout of `Images`: (vector, part, stack, pixel).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import fft, ndimage

from mmvdist.methods.image.equations import WhiteNoise
from mmvdist.priors.image.framelet import BANDS
from mmvdist.priors.image.pyramid import scales
from mmvdist.problem.operator_images import SINGLE
from training.pictures import between

SIZE = 64
SHAPE = SIZE, SIZE
ONES = np.ones(SHAPE)
DOWN, ACROSS = np.meshgrid(*[fft.fftfreq(SIZE)] * 2, indexing="ij")  # in cycles a pixel


class Problem(NamedTuple):
    truth: np.ndarray
    mask: np.ndarray
    spectrum: np.ndarray  # of C, over the noise variance
    variance: float  # of the noise
    noise: np.ndarray  # Fᴴ of the noise in the data, over its variance
    probe: WhiteNoise
    start: np.ndarray
    measurements: float  # infinite where the spectrum only stands for a scan, and counts nothing

    def gram(self, x):
        spectrum = self.spectrum[:, : SIZE // 2 + 1] * jnp.fft.rfft2((self.mask * x).reshape(SHAPE))
        return self.mask * jnp.fft.irfft2(spectrum).reshape(x.shape)


def scanned(random, distance, share):
    """The spectrum of a scan whose samples thin out with this `distance` from the centre.

    The image is real, so each sample gives its mirror image too. Coils see a little of the gaps.
    """
    density = 1 / (1 + (between(random, 5, 10) * distance) ** 2)
    measured = random.random(distance.shape) < share * density / density.mean()
    measured = ONES * (measured | (SIZE * distance <= random.integers(2, 5)))
    both = (measured + np.roll(np.flip(measured), 1, (0, 1))) / 2
    return ndimage.gaussian_filter(both, between(random, 0.25, 0.6), mode="wrap", radius=3)


def operator(random):
    """The mask, the spectrum, the noise's standard deviation, and whether it is a scan."""
    kinds = ["noise", "gaps", "blur", "lines", "points"]
    radius, share = np.hypot(DOWN, ACROSS), between(random, 0.12, 0.3)
    match random.choice(kinds, p=[0.35, 0.08, 0.12, 0.27, 0.18]):
        case "noise":
            return ONES, ONES, between(random, 0.08, 1.2), False
        case "gaps":
            mask = random.random(SHAPE) < random.uniform(0.2, 0.7)
            return mask, ONES, between(random, 0.02, 0.3), False
        case "blur":
            spectrum = np.exp(-((2 * np.pi * between(random, 0.8, 2.2) * radius) ** 2))
            return ONES, spectrum, between(random, 0.01, 0.15), False
        case "lines":
            return ONES, scanned(random, abs(ACROSS[:1]), share), between(random, 0.005, 0.2), True
    return ONES, scanned(random, radius, 0.6 * share), between(random, 0.005, 0.2), True


def problem(random, pictures):
    """A part of one of the `pictures`, turned and perhaps negated, under a random operator."""
    picture = np.rot90(random.choice(pictures), random.integers(4)) * random.choice([-1, 1])
    top, left = random.integers(0, len(picture) - SIZE, 2)
    truth = picture[top : top + SIZE, left : left + SIZE]
    mask, spectrum, std, is_scan = operator(random)
    if random.random() < 0.15:  # as for an imaginary part, or a weak component of a series
        std *= between(random, 2, 10)

    def filtered(response, image):
        return fft.ifft2(response * fft.fft2(image)).real

    def flat(image):
        return np.float32(image).reshape(1, 1, 1, -1)

    noise, probe = (mask * filtered(spectrum**0.5, random.normal(size=SHAPE)) for _ in range(2))
    back = mask * filtered(spectrum, mask * truth) + std * noise
    if is_scan and random.random() < 0.8:
        start = back / spectrum.max()
    elif mask.all():
        laplacian = 4 - 2 * np.cos(2 * np.pi * DOWN) - 2 * np.cos(2 * np.pi * ACROSS)
        start = filtered(1 / (spectrum + 0.1 * spectrum.mean() * laplacian), back)
    else:
        start = ndimage.gaussian_filter(back, 1) / (ndimage.gaussian_filter(ONES * mask, 1) + 1e-4)
    sizes = [(1, BANDS, 1, height * width) for height, width in scales(SHAPE, SINGLE.scales)]
    signs = tuple(np.float32(random.choice([-1, 1], size)) for size in sizes)
    return Problem(
        truth=flat(truth),
        mask=flat(mask),
        spectrum=np.float32(spectrum / std**2),
        variance=np.float32(std**2),
        noise=flat(noise / std),
        probe=WhiteNoise(flat(probe / std), signs),
        start=flat(start),
        measurements=np.float32(np.inf if is_scan else mask.sum()),
    )
