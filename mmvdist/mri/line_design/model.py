"""A fully sampled image as a training problem whose candidates are its columns of k-space.

The model is that of the default reconstruction in outline: one image, seen through maps that
hold its smooth phase.
"""

import jax.numpy as jnp
import numpy as np
from scipy import fft

from mmvdist.arrays import Array, Shape, squared
from mmvdist.design import image_model
from mmvdist.mri.calibration.coils import calibrate
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.grid import to_images
from mmvdist.operators.base import Operator
from mmvdist.operators.sensitivities import Sensitivities
from mmvdist.problem.definition import Problem

COILS = 6  # the strongest virtual coils stand for all
QUIETEST = 1e-3  # the noise is at least this share of the mean power: the model is no better


class AlongRows(Operator, kind="along_rows"):
    """The orthonormal DFT of each row: column k of its output is a line of k-space, in `fft` order.

    The readout needs no transform, since a line is measured whole or not at all.
    """

    def __init__(self, shape: Shape):
        self.in_shape = self.out_shape = shape
        self.is_complex = True

    def forward(self, x: Array) -> Array:
        return jnp.fft.fft(x, norm="ortho")

    def adjoint(self, y: Array) -> Array:
        return jnp.fft.ifft(y, norm="ortho")

    def diagonal(self, weights: Array) -> Array:
        return jnp.mean(weights)


def problem(acquisition: Acquisition) -> Problem:
    """The training problem for k-space (coil, readout, line), in units of its noise."""
    shape, calibration = acquisition.shape, calibrate([acquisition], sets=1)
    maps = calibration.maps_for(acquisition)
    assert maps is not None
    images = to_images(calibration.mixed(acquisition.kspace / calibration.unit)[:COILS], (-2, -1))
    power = float(squared(images).sum(0).mean())
    noise = max(calibration.noise / calibration.unit**2, QUIETEST * power)
    y = (fft.fft(images, norm="ortho")[None] / noise**0.5).astype(np.complex64)
    coils = Sensitivities(maps[:, :COILS].astype(np.complex64), AlongRows(shape))
    forward = image_model.RealImag(coils)
    return Problem(y, forward, image_model.transform(shape), noise_variance=1.0, real=True)
