"""The Fourier transform at points off the grid, by finufft."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Array, LinearMap, ShapeLike
from mmvdist.backends.fourier import filtered, gram_spectra, to_grid, to_points
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.parameters import as_numbers, as_shape


class NUFFT(Operator, kind="nufft"):
    """The Fourier transform at points off the grid, as in radial or spiral MRI.

    At each point k, (A x)[k] = weights[k] · Σ_n x[n] exp(−2πi k · (n − shape // 2)) / √size. On the
    points of a grid it equals `Fourier`. AᴴA is a Toeplitz matrix, which is applied by plain FFTs
    of twice the size, so a solver's loop never interpolates.

    Source: Barnett, Magland and af Klinteberg (2019), "A parallel nonuniform fast Fourier
    transform library based on an 'exponential of semicircle' kernel", SIAM J. Sci. Comput. 41.

    Args:
        points: Positions (..., axis) in cycles per pixel, from −0.5 to 0.5, with the axes in the
            order of `shape`. The output has the shape (...).
        shape: The shape of x, with one to three axes.
        weights: A real factor on each point's value: one number, or an array in the shape of the
            output. Points with weight 0 count as not measured.

    Examples:
        A point one pixel past the centre gives exp(−2πi k), here at k = 1/8 and k = 1/6.

        >>> nufft = ops.NUFFT([[1 / 8], [1 / 6]], 4)
        >>> (nufft @ np.array([0.0, 0.0, 0.0, 2.0])).round(3)
        array([0.707-0.707j, 0.5  -0.866j])
    """

    points: Array
    weights: Array
    toeplitz: Array  # the eigenvalues of the circulant of twice the size that contains AᴴA
    nearest: Array  # the eigenvalues of the circulant closest to AᴴA (T. Chan's preconditioner)

    def __init__(self, points: ArrayLike, shape: ShapeLike, weights: ArrayLike = 1.0):
        self.points, self.in_shape = as_numbers(points, "points"), as_shape(shape)
        rank = len(self.in_shape)
        if rank > 3 or self.points.shape[1:][-1:] != (rank,) or np.iscomplexobj(self.points):
            raise InputError(
                f"points has shape {self.points.shape} for an image of shape {self.in_shape}: give "
                "real positions as (..., axis), for one to three axes"
            )
        if (reach := abs(self.points).max(initial=0)) > 1:
            raise InputError(
                f"points reach {reach:.4g}: give them in cycles per pixel, from -0.5 to 0.5"
            )
        self.out_shape, self.is_complex = self.points.shape[:-1], True
        weights = as_numbers(weights, "weights")
        if np.iscomplexobj(weights) or weights.shape not in ((), self.out_shape):
            raise InputError(f"weights must be one real number, or an array of {self.out_shape}")
        self.weights = np.broadcast_to(weights, self.out_shape).astype(self.points.dtype)
        self.toeplitz, self.nearest = gram_spectra(self.in_shape, self.points, self.weights)

    def forward(self, x: Array) -> Array:
        return self.weights * to_points(self.in_shape, self.points, x)

    def adjoint(self, y: Array) -> Array:
        return to_grid(self.in_shape, self.points, self.weights * y)

    def gram(self, real: bool = False) -> LinearMap:
        apply = partial(filtered, self.toeplitz, rank=len(self.in_shape))
        return (lambda x: apply(x).real) if real else apply

    def diagonal(self, weights: Array) -> Array:
        return jnp.sum(weights * self.weights**2) / math.prod(self.in_shape)

    def spectrum(self) -> Array:
        return jnp.asarray(self.nearest)

    def measured(self) -> Array:
        return self.weights != 0

    def gain(self) -> float:
        rows = np.asarray(self.weights)[np.asarray(self.measured())]
        return float(np.sqrt(np.mean(rows**2))) if rows.size else 0.0
