"""The pieces of a scan's forward operator that are MRI's own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy import fft

from mmvdist.linalg import Group
from mmvdist.mri.grid import last_axes
from mmvdist.operators.base import LinearMap, Operator
from mmvdist.operators.circulant import circulant
from mmvdist.operators.fourier import Subsampled
from mmvdist.operators.real_imag import RealImag


def encoding(group: Group) -> Any:
    """The `Sensitivities` or `PerCoil` of a scan's group."""
    return group.forward.inner if isinstance(group.forward, RealImag) else group.forward


def patterns(group: Group) -> NDArray:
    """Which samples each vector of a scan's group has, (vector, *sampled), in the order of y."""
    measured = np.asarray(encoding(group).sampling.measured())
    return np.broadcast_to(measured, (group.count, *group.y.shape[2:]))


def varying_axes(patterns: NDArray, rank: int) -> tuple[int, ...]:
    """Those of the last `rank` axes along which any pattern varies."""
    return tuple(axis for axis in last_axes(rank) if np.diff(patterns, axis=axis).any())


class CartesianSampling(Subsampled, kind="cartesian_sampling"):
    """`Fourier`, up to a unitary map of its data: no shifts, and no FFT along a whole readout.

    Its mask is in `fftn` order.
    """

    axes: tuple[int, ...] = eqx.field(static=True)  # at least those along which the mask varies

    def __init__(self, pattern: NDArray, axes: tuple[int, ...] | None = None):
        self._sample(fft.ifftshift(pattern), is_complex=True)
        self.axes = varying_axes(pattern, pattern.ndim) if axes is None else axes

    def arrange(self, images: NDArray) -> NDArray:
        """The zero-filled `images` (..., *grid) as this operator's data."""
        return fft.fftn(images, axes=self.axes, norm="ortho") * self.mask

    def forward(self, x: Array) -> Array:
        x = x.astype(jnp.result_type(x, 1j))
        return self.mask * (jnp.fft.fftn(x, axes=self.axes, norm="ortho") if self.axes else x)

    def adjoint(self, y: Array) -> Array:
        y = self.mask * y
        return jnp.fft.ifftn(y, axes=self.axes, norm="ortho") if self.axes else y

    def gram(self, real: bool = False) -> LinearMap:
        apply = circulant(self.spectrum(), False, self.axes)
        return (lambda x: apply(x).real) if real else apply

    def spectrum(self) -> Array:
        return jnp.asarray(self.mask, float)


class PerCoil(Operator, kind="per_coil"):
    """`sampling` of each coil's own image, where no sensitivities tie them together."""

    sampling: Operator

    def __init__(self, coils: int, sampling: Operator):
        self.sampling, self.is_complex = sampling, True
        self.in_shape, self.out_shape = (coils, *sampling.in_shape), (coils, *sampling.out_shape)

    def spread(self, x: Array) -> Array:
        return x

    def forward(self, x: Array) -> Array:
        return jax.vmap(self.sampling.forward)(x)

    def adjoint(self, y: Array) -> Array:
        return jax.vmap(self.sampling.adjoint)(y)

    def gram(self, real: bool = False) -> LinearMap:
        return jax.vmap(self.sampling.gram(real))

    def diagonal(self, weights: Array) -> Array:
        return self.sampling.diagonal(jnp.mean(weights))

    def spectrum(self) -> Array | None:
        return self.sampling.spectrum()

    def measured(self) -> np.ndarray:
        return self.sampling.measured()

    def gain(self) -> float:
        return self.sampling.gain()
