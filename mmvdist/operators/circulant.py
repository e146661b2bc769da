"""Circulant matrices, applied by the fewest and smallest FFTs. For use under `jit`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, LinearMap, Shape, along_axis


class Waves(NamedTuple):
    """An orthogonal basis in which circulant matrices need no FFT."""

    analyse: LinearMap
    synthesise: LinearMap
    circulant: Callable[[Array], LinearMap]  # from real eigenvalues in `fftn` order


def waves(shape: Shape, real: bool) -> Waves:
    """The Fourier basis for arrays of `shape`.

    With `real`, the arrays must be real, and the eigenvalues must have been made `symmetric`.
    """
    if real and shape[0] % 2 == 0:
        return Waves(_pack, _unpack, _packed)
    synthesise = (lambda z: jnp.fft.ifftn(z).real) if real else jnp.fft.ifftn
    return Waves(jnp.fft.fftn, synthesise, lambda spectrum: lambda z: spectrum * z)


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
    if len(axes) == spectrum.ndim and len(spectrum) % 2 == 0:
        middle = _packed(symmetric(spectrum))
        return lambda x: _unpack(middle(_pack(x)))
    sizes = [spectrum.shape[axis] for axis in axes]
    half = jax.lax.slice_in_dim(symmetric(spectrum), 0, sizes[-1] // 2 + 1, axis=axes[-1])
    return lambda x: jnp.fft.irfftn(half * jnp.fft.rfftn(x, axes=axes), sizes, axes)


def _pack(x: Array) -> Array:
    """The FFT of even rows + i · odd rows, which XLA does faster than a real FFT of all.

    Its real and imaginary parts are stacked, since sums and products of real arrays are faster too.
    """
    pairs = x.reshape(-1, 2, *x.shape[1:])
    z = jnp.fft.fftn(jax.lax.complex(pairs[:, 0], pairs[:, 1]))
    return jnp.stack([z.real, z.imag])


def _unpack(z: Array) -> Array:
    """The inverse of `_pack`."""
    z = jnp.fft.ifftn(jax.lax.complex(*z))
    return jnp.stack([z.real, z.imag], 1).reshape(-1, *z.shape[1:])


def _packed(spectrum: Array) -> LinearMap:
    """The circulant matrix with these symmetric eigenvalues, acting on the output of `_pack`.

    Packing halves the first axis, so the two halves of the spectrum alias. Their difference couples
    each frequency to the conjugate of the opposite frequency.
    """
    low, high = jnp.split(spectrum, 2)
    angles = along_axis(np.pi * np.arange(len(low)) / len(low), 0, low.ndim)
    sine, cosine = (jnp.asarray(wave(angles), low.dtype) for wave in (np.sin, np.cos))
    own, cross = (low + high - (low - high) * sine) / 2, (low - high) * cosine / 2
    return lambda z: own * z + cross * _opposite(z[::-1], low.ndim)


def symmetric(spectrum: Array) -> Array:
    """The eigenvalues of a circulant matrix's real part: the mean of those at k and -k."""
    return (spectrum + _opposite(spectrum, spectrum.ndim)) / 2


def _opposite(values: Array, rank: int) -> Array:
    """The value at -k, for each k on the last `rank` axes."""
    axes = tuple(range(-rank, 0))
    return jnp.roll(jnp.flip(values, axes), 1, axes)
