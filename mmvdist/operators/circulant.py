"""Circulant matrices, applied by the fewest and smallest FFTs. For use under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mmvdist.operators.base import LinearMap


def circulant(spectrum: Array, real: bool, axes: tuple[int, ...] | None = None) -> LinearMap:
    """The circulant matrix with these real eigenvalues, in `fftn` order, as a function.

    With `real`, its real part, for real input. `axes` names the only axes along which the
    eigenvalues vary.
    """
    axes = tuple(range(spectrum.ndim)) if axes is None else axes
    if not axes:
        return lambda x: spectrum * x
    if not real:
        return lambda x: jnp.fft.ifftn(spectrum * jnp.fft.fftn(x, axes=axes), axes=axes)
    spectrum, sizes = symmetric(spectrum), [spectrum.shape[axis] for axis in axes]
    if len(axes) == spectrum.ndim > 1 and len(spectrum) % 2 == 0:
        return _rows_in_pairs(spectrum)
    half = jax.lax.slice_in_dim(spectrum, 0, sizes[-1] // 2 + 1, axis=axes[-1])
    return lambda x: jnp.fft.irfftn(half * jnp.fft.rfftn(x, axes=axes), sizes, axes)


def _rows_in_pairs(spectrum: Array) -> LinearMap:
    """By complex FFTs of z = even rows + i · odd rows, which XLA does faster than real ones.

    The two halves of the `spectrum` alias in z. Their difference ties each frequency of z to the
    conjugate of its opposite.
    """
    low, high = jnp.split(spectrum, 2)
    angles = (np.pi * np.arange(len(low)) / len(low)).reshape(-1, *[1] * (low.ndim - 1))
    sine, cosine = (jnp.asarray(wave(angles), low.dtype) for wave in (np.sin, np.cos))
    own, cross = (low + high - (low - high) * sine) / 2, (low - high) * cosine / 2

    def apply(x: Array) -> Array:
        pairs = x.reshape(len(low), 2, *x.shape[1:])
        z = jnp.fft.fftn(jax.lax.complex(pairs[:, 0], pairs[:, 1]))
        other = _opposite(z)
        parts = own * z.real + cross * other.imag, own * z.imag + cross * other.real
        z = jnp.fft.ifftn(jax.lax.complex(*parts))
        return jnp.stack([z.real, z.imag], 1).reshape(x.shape)

    return apply


def symmetric(spectrum: Array) -> Array:
    """The mean of the eigenvalues at k and -k: those of the circulant matrix's real part."""
    return (spectrum + _opposite(spectrum)) / 2


def _opposite(values: Array) -> Array:
    """The value at -k, for each k."""
    return jnp.roll(jnp.flip(values), 1, tuple(range(values.ndim)))
