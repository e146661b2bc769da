"""Convolution with a small or large kernel, by FFT."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Array, Shape, ShapeLike, squared
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.parameters import as_numbers, as_shape


class Convolution(Operator, kind="convolution"):
    """Convolution with a kernel: (A x)[i] = Σ_j kernel[j] · x[i + c − j].

    The kernel's centre c is at index n // 2 of each of its axes. The output has the shape of x.

    Source: Glaubitz and Gelb (2024), section 6.2, use it as the forward operator of deblurring.

    Args:
        kernel: A real or complex array with as many axes as x.
        shape: The shape of x, with one to three axes.
        boundary: "zero" takes x to be zero outside its edges, and "wrap" takes it to be periodic.

    Examples:
        >>> x = np.array([1.0, 2.0, 3.0, 4.0])
        >>> (ops.Convolution([1, 1, 1], 4) @ x).round(6)
        array([3., 6., 9., 7.])
        >>> (ops.Convolution([1, 1, 1], 4, boundary="wrap") @ x).round(6)
        array([7., 6., 9., 8.])
    """

    taps: Array
    grid: Shape = eqx.field(static=True)  # the shape of the FFT, with its padding

    def __init__(
        self, kernel: ArrayLike, shape: ShapeLike, *, boundary: Literal["zero", "wrap"] = "zero"
    ):
        self.taps = as_numbers(kernel, "the kernel")
        self.in_shape = self.out_shape = as_shape(shape)
        self.is_complex = np.iscomplexobj(self.taps)
        if boundary not in ("zero", "wrap"):
            raise InputError(f"boundary is 'zero' or 'wrap', not {boundary!r}")
        if not self.taps.size or not self.taps.ndim == len(self.in_shape) <= 3:
            raise InputError(
                f"the kernel has shape {self.taps.shape} and the signal {self.in_shape}: give "
                "them the same number of dimensions, from one to three"
            )
        # The FFT wraps around, so a zero boundary needs half a kernel of padding.
        margins = np.array(self.taps.shape) // 2 if boundary == "zero" else np.zeros(1, int)
        self.grid = as_shape(self.in_shape + margins)

    def _response(self, grid: Shape) -> Array:
        """The kernel's frequency response: its DFT on `grid`, with its centre moved to index 0."""
        places = [(np.arange(k) - k // 2) % n for k, n in zip(self.taps.shape, grid, strict=True)]
        taps = jnp.asarray(self.taps, complex)
        return jnp.fft.fftn(jnp.zeros(grid, taps.dtype).at[np.ix_(*places)].add(taps))

    def _filter(self, x: Array, response: Array) -> Array:
        full = jnp.fft.ifftn(response * jnp.fft.fftn(x, self.grid))
        found = full[tuple(slice(n) for n in self.in_shape)]
        return found if self.is_complex or jnp.iscomplexobj(x) else found.real

    def forward(self, x: Array) -> Array:
        return self._filter(x, self._response(self.grid))

    def adjoint(self, y: Array) -> Array:
        return self._filter(y, self._response(self.grid).conj())

    def spectrum(self) -> Array:
        return squared(self._response(self.in_shape))
