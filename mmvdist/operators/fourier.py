"""Subsampled Fourier and cosine transforms."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Array, LinearMap, along_axis
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, apply_real
from mmvdist.operators.circulant import circulant


class Subsampled(Operator):
    """An orthonormal transform whose data lie on the full grid, zero where `mask` is false."""

    mask: Array

    def _sample(self, mask: ArrayLike, is_complex: bool) -> None:
        """Check `mask`, and set it and the shapes. A subclass calls this in its `__init__`."""
        given = np.asarray(mask)
        if not 1 <= given.ndim <= 3 or (given.dtype != bool and not np.isin(given, (0, 1)).all()):
            raise InputError(
                "a mask is an array of one to three dimensions that holds only 0 and 1 (or "
                "booleans): give the grid's shape, true where a sample was measured"
            )
        self.mask, self.is_complex = given.astype(bool), is_complex
        self.in_shape = self.out_shape = given.shape

    def diagonal(self, weights: Array) -> Array:
        return jnp.mean(weights * self.mask)

    def measured(self) -> Array:
        return self.mask

    def gain(self) -> float:
        return 1.0


class Fourier(Subsampled, kind="fourier"):
    """The centred orthonormal DFT, subsampled: x ↦ mask · fftshift(fftn(ifftshift(x))) / √size.

    The data lie on the full grid, and are zero where `mask` is false. The centre of the image and
    the zero frequency are both at index n // 2. This is one coil of Cartesian MRI.

    Source: Glaubitz and Gelb (2024), equation 6.7.

    Args:
        mask: Booleans (or 0 and 1) in the shape of x, with one to three axes. It is true where a
            frequency was measured.

    Examples:
        A point at the centre has a flat spectrum, of which the mask keeps three entries.

        >>> fourier = ops.Fourier([True, False, True, True])
        >>> abs(fourier @ np.array([0.0, 0.0, 2.0, 0.0]))
        array([1., 0., 1., 1.])
    """

    # The axes along which the mask varies. Along the others the Gram needs no transform.
    axes: tuple[int, ...] = eqx.field(static=True)
    _has_circulant_gram = True

    def __init__(self, mask: ArrayLike):
        self._sample(mask, is_complex=True)
        self.axes = tuple(a for a in range(self.mask.ndim) if np.diff(self.mask, axis=a).any())

    def forward(self, x: Array) -> Array:
        kspace = jnp.fft.fftn(_ramped(x, 1, centred=False), norm="ortho")
        return self.mask * _ramped(kspace, 1, centred=True)

    def adjoint(self, y: Array) -> Array:
        image = jnp.fft.ifftn(_ramped(self.mask * y, -1, centred=True), norm="ortho")
        return _ramped(image, -1, centred=False)

    def gram(self, real: bool = False) -> LinearMap:
        # A circular convolution commutes with the shifts, so none is left in a solver's loop.
        return circulant(self.spectrum(), real, self.axes)

    def spectrum(self) -> Array:
        return jnp.fft.ifftshift(self.mask).astype(float)


class DCT(Subsampled, kind="dct"):
    """The orthonormal cosine transform of type II, subsampled: x ↦ mask · dctn(x, norm="ortho").

    The data lie on the full grid, and are zero where `mask` is false. The zero frequency is at
    index 0. Real x gives real data.

    Source: Glaubitz and Gelb (2024), equation 6.6.

    Args:
        mask: Booleans (or 0 and 1) in the shape of x, with one to three axes. It is true where a
            coefficient was measured.

    Examples:
        The first coefficient is the sum of x over √size.

        >>> dct = ops.DCT([True, False, False, False])
        >>> abs(dct @ np.array([1.0, 2.0, 3.0, 4.0])).round(6)
        array([5., 0., 0., 0.])
    """

    def __init__(self, mask: ArrayLike):
        self._sample(mask, is_complex=False)

    def forward(self, x: Array) -> Array:
        return self.mask * apply_real(partial(jax.scipy.fft.dctn, norm="ortho"), x)

    def adjoint(self, y: Array) -> Array:
        return apply_real(partial(jax.scipy.fft.idctn, norm="ortho"), self.mask * y)


def _ramped(values: Array, sign: int, *, centred: bool) -> Array:
    """`values` times the phase ramps that shift their DFT by n // 2, without `fftshift`'s copy.

    The phase is zero at index n // 2 if `centred`, and else at index 0. For even n it is ±1.
    """
    for axis, n in enumerate(values.shape):
        index = np.arange(n) - (n // 2 if centred else 0)
        ramp = np.exp(sign * 2j * np.pi * (index * (n // 2) % n) / n)
        ramp = along_axis(ramp if n % 2 else ramp.real, axis, values.ndim)
        values = values * jnp.asarray(ramp, jnp.result_type(values, 1j if n % 2 else 1.0))
    return values
