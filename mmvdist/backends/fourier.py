"""Fourier transforms on and off the grid, of NumPy's arrays or of JAX's."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import (
    Array,
    LinearMap,
    SameArray,
    Shape,
    along_axis,
    as_parts,
    from_parts,
    last_axes,
    namespace,
    squared,
)


def fft_of(values: Array) -> ModuleType:
    """The module of FFTs for `values`. SciPy's is quicker than NumPy's in single precision."""
    xp = namespace(values)
    return fft if xp is np else xp.fft


def filtered(spectrum: Array, images: SameArray, rank: int) -> SameArray:
    """`images` times the circulant matrix with these eigenvalues, on the last `rank` axes.

    The eigenvalues are in `fftn` order. An axis on which they have the size 1 needs no FFT. If
    they are more than the pixels, they stand for a Toeplitz matrix: the images are padded with
    zeros, and cropped again.
    """
    transforms, shape = fft_of(images), images.shape
    axes = [axis for axis in last_axes(rank) if spectrum.shape[axis] > 1]
    # The axes are padded one at a time, so that no FFT runs over rows of zeros.
    for axis in axes:
        images = transforms.fft(images, spectrum.shape[axis], axis)
    images = namespace(images).multiply(images, spectrum)
    for axis in reversed(axes):
        inside = (..., slice(shape[axis]), *[slice(None)] * (-axis - 1))
        images = transforms.ifft(images, axis=axis)[inside]
    return images


def circulant(spectra: Array, shape: Shape, maps: Array | None = None) -> LinearMap:
    """The primitive x ↦ Sᴴ C S x, for x of (vector, part, stack, pixel) on a grid of `shape`.

    C has the eigenvalues of `filtered`: those in `spectra` for each vector. S sums the stack under
    each coil's `maps` (stack, coil, *shape), and without any it is the identity.
    """

    def apply(x: Array) -> Array:
        images = from_parts(x, 1).reshape(len(x), -1, *shape)
        if maps is not None:
            images = (maps * images[:, :, None]).sum(1)
        images = filtered(spectra[:, None], images, len(shape))
        if maps is not None:
            images = (maps.conj() * images[:, None]).sum(2)
        return (as_parts(images + 0j, 1) if x.shape[1] == 2 else images.real).reshape(x.shape)

    return apply


def blurred_spectrum(spectrum: Array, maps: Array) -> Array:
    """The eigenvalues of the circulant nearest to Sᴴ C S, for `maps` of (coil, *grid).

    The maps mix neighbouring frequencies, which blurs the `spectrum` of C.
    """
    transforms = fft_of(maps)
    varying = [axis for axis in last_axes(spectrum.ndim) if spectrum.shape[axis] > 1]
    constant = tuple(axis for axis in last_axes(spectrum.ndim) if axis not in varying)
    blur = squared(transforms.fftn(maps, axes=varying, norm="forward")).sum(0)
    blur = transforms.fftn(blur.mean(constant, keepdims=True))
    return transforms.ifftn(blur.conj() * transforms.fftn(spectrum)).real.clip(0)


def to_points(shape: Shape, points: Array, images: Array) -> Array:
    """The orthonormal DFT of `images` (..., *shape) at `points` (..., axis), in cycles a pixel."""
    lead = images.shape[: images.ndim - len(shape)]
    return call_numpy(partial(_finufft, 2, shape), (*lead, *points.shape[:-1]), points, images + 0j)


def to_grid(shape: Shape, points: Array, samples: Array) -> Array:
    """The adjoint of `to_points`."""
    lead = samples.shape[: samples.ndim - points.ndim + 1]
    return call_numpy(partial(_finufft, 1, shape), (*lead, *shape), points, samples + 0j)


def _finufft(kind: int, shape: Shape, points: NDArray, values: NDArray) -> NDArray:
    """finufft's transform of type `kind`: 1 is from points to the grid, and 2 is back."""
    import finufft

    points = points.reshape(-1, len(shape))
    values = values.reshape(-1, *(shape if kind == 2 else [len(points)]))
    # finufft always runs in double precision: in single, phase errors grow with the grid's size.
    accuracy = 1e-6 if values.dtype == np.complex64 else 1e-12
    plan = finufft.Plan(kind, shape, len(values), accuracy, 1 if kind == 1 else -1, nthreads=1)
    plan.setpts(*np.ascontiguousarray(points.T, float) * (2 * np.pi))
    found = plan.execute(np.ascontiguousarray(values, complex))
    return (found / math.sqrt(math.prod(shape))).astype(values.dtype)


def gram_spectra(shape: Shape, points: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Two spectra of AᴴA, where A is `weights` times `to_points`.

    AᴴA convolves by the point spread function, so it is a Toeplitz matrix. The first spectrum is
    that of the circulant of twice the size that contains it. The second is that of the circulant
    closest to it (T. Chan's preconditioner).
    """
    double, rank = tuple(2 * n for n in shape), len(shape)
    lags = to_grid(double, points, weights.astype(complex) ** 2) * 2 ** (rank / 2)
    lags = fft.ifftshift(lags) / math.sqrt(math.prod(shape))
    toeplitz = fft.fftn(lags).real
    for axis, n in enumerate(shape):
        share = along_axis(np.arange(n) / n, axis, rank)
        ahead, behind = np.split(lags, 2, axis)
        lags = (1 - share) * ahead + share * behind
    return toeplitz.astype(points.dtype), fft.fftn(lags).real.clip(0).astype(points.dtype)


def call_numpy(function: Callable[..., Array], shape: Shape, *arrays: Array) -> Array:
    """Call a NumPy `function` for a result of `shape`, also from code that JAX compiles.

    The result has the dtype of the last array. `jax.pure_callback` is of no use on a CPU: it copies
    its arguments on JAX's other threads, which rounds doubles, and hangs if there is only one.
    """

    def on_host(*values: Array) -> NDArray:
        return np.asarray(function(*map(np.asarray, values)), dtype).reshape(shape)

    def into_buffer(_: object, out: Array, *buffers: Array) -> None:
        np.asarray(out)[...] = on_host(*buffers)

    dtype = arrays[-1].dtype
    if namespace(*arrays) is np:
        return on_host(*arrays)
    import jax
    from jax.experimental.buffer_callback import buffer_callback

    like = jax.ShapeDtypeStruct(shape, dtype)
    if jax.default_backend() != "cpu":  # there NumPy cannot reach the buffers themselves
        return jax.pure_callback(on_host, like, *arrays, vmap_method="sequential")
    return buffer_callback(into_buffer, like, vmap_method="sequential")(*arrays)
