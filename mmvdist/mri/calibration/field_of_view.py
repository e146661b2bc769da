"""Off the grid, an object that is wider than the image does not fold over: it spoils all of it.

Readouts are mostly oversampled, so the samples support a wider field of view. The image is found on
the narrowest one that fits them, and cropped afterwards.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import Shape, principal_axes, squared
from mmvdist.backends.fourier import to_points
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.gridding import least_squares

WIDTHS = (1.25, 1.5, 2.0)  # times the image's own field of view
COARSE = {2: 24, 3: 12}  # the pixels across that, in the coarse fit by which they are judged
COILS, STEPS = 4, 60  # the virtual coils and the CG steps of that fit
FITS = 0.005  # a residual with this share of the samples' norm needs no wider field
# The field is widened if its own residual is `CLEARLY_WORSE` times the widest field's or more, and
# then to the first width whose residual is at most `NEARLY_AS_GOOD` times that.
CLEARLY_WORSE, NEARLY_AS_GOOD = 2.0, 1.3


def widened_shape(scan: Acquisition) -> Shape:
    """The shape of the image that holds the object, with pixels of the same size."""
    assert scan.trajectory is not None
    steps = np.linalg.norm(np.diff(scan.trajectory * scan.shape, axis=-2), axis=-1)
    step = np.median(steps[steps > 0]) if steps.any() else 1.0
    widths = [width for width in WIDTHS if width * step <= 1.05]
    # Along the partitions of a stack, the samples lie on the grid and support no more.
    places = (scan.trajectory * scan.shape)[scan.pattern]
    is_free = abs(places - places.round()).max(0, initial=0) > 0.1
    if not widths:
        return scan.shape
    own, noise = _residual(scan, np.ones(len(scan.shape)))
    if own < max(FITS, noise):  # a wider field would only fit more of the noise
        return scan.shape

    def residual(width: float) -> float:
        return _residual(scan, np.where(is_free, width, 1))[0]

    if own < CLEARLY_WORSE * (least := residual(widths[-1])):
        return scan.shape
    enough = (each for each in widths[:-1] if residual(each) <= max(NEARLY_AS_GOOD * least, FITS))
    width = next(enough, widths[-1])
    sizes = zip(scan.shape, is_free, strict=True)
    return tuple(fft.next_fast_len(round(width * n)) if free else n for n, free in sizes)


def widened(scan: Acquisition, shape: Shape) -> Acquisition:
    """`scan` on a wider grid. The DFT is orthonormal, so samples shrink to keep the units."""
    factor = np.float32(np.sqrt(np.prod(scan.shape) / np.prod(shape)))
    field = scan.field
    if field is not None:
        before = np.array(shape) // 2 - np.array(scan.shape) // 2
        field = np.pad(field, np.c_[before, np.subtract(shape, scan.shape) - before], "edge")
    return replace(scan, kspace=scan.kspace * factor, shape=shape, field=field)


def _residual(scan: Acquisition, widths: NDArray) -> tuple[float, float]:
    """The central samples' residual in a field `widths` times as wide, and their noise.

    Both are over the samples' norm.
    """
    assert scan.trajectory is not None
    coarse = np.minimum(COARSE[len(scan.shape)], scan.shape)
    places = scan.trajectory * (scan.shape / coarse)
    # The fit has pixels to spare, or the edge of its band would leave a residual of its own.
    inside = scan.pattern & (abs(places) < 0.4).all(-1)
    if not scan.kspace[:, inside].any():
        return 0.0, 0.0
    samples, weights = scan.kspace[:, inside].astype(complex), scan.sample_weights[inside] ** 2
    unit = abs(samples).max()
    samples = samples / unit
    mixing = principal_axes(samples, COILS).conj().T
    samples, noise = mixing @ samples, squared(mixing @ scan.outskirts() / unit).sum(0).mean()
    shape = tuple(int(n) for n in np.round(coarse * widths))
    image = least_squares(shape, places[inside], weights, samples, 1e-4, STEPS)
    left = samples - to_points(shape, places[inside], image)
    energies = np.array([np.sum(weights * squared(left)), noise * weights.sum()])
    residual, noise = np.sqrt(energies / np.sum(weights * squared(samples)))
    return float(residual), float(noise)
