"""Convolution with a small or large kernel, by FFT."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Array, Shape, ShapeLike, squared
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.operators.sparse import Sparse, from_entries
from mmvdist.parameters import as_numbers, as_shape

SHORT = 64  # taps up to which a kernel's matrix is narrow enough for banded solves


class Convolution(Operator, kind="convolution"):
    """Convolution with a kernel: (A x)[i] = Σ_j kernel[j] · x[i + c − j].

    The kernel's centre c is at index n // 2 of each of its axes. The output has the shape of x.

    Source: Glaubitz and Gelb (2024), section 6.2, use it as the forward operator of deblurring.

    Args:
        kernel: A real or complex array with as many axes as x.
        shape: The shape of x, with one to three axes.
        boundary: "zero" takes x to be zero outside its edges, and "wrap" takes it to be periodic.
            "reflect" mirrors it there, c b a | a b c, as `scipy.ndimage` does. That suits a record
            or a photograph that goes on beyond its edges.

    Examples:
        >>> x = np.array([1.0, 2.0, 3.0, 4.0])
        >>> (ops.Convolution([1, 1, 1], 4) @ x).round(6)
        array([3., 6., 9., 7.])
        >>> (ops.Convolution([1, 1, 1], 4, boundary="wrap") @ x).round(6)
        array([7., 6., 9., 8.])
        >>> (ops.Convolution([1, 1, 1], 4, boundary="reflect") @ x).round(6)
        array([ 4.,  6.,  9., 11.])
    """

    taps: Array
    # The shape of the FFT, with its padding. It tells the boundaries apart, also in a run's record.
    grid: Shape = eqx.field(static=True)

    def __init__(
        self,
        kernel: ArrayLike,
        shape: ShapeLike,
        *,
        boundary: Literal["zero", "wrap", "reflect"] = "zero",
    ):
        self.taps = as_numbers(kernel, "the kernel")
        self.in_shape = self.out_shape = as_shape(shape)
        self.is_complex = np.iscomplexobj(self.taps)
        if boundary not in ("zero", "wrap", "reflect"):
            raise InputError(f"boundary is 'zero', 'wrap' or 'reflect', not {boundary!r}")
        if not self.taps.size or not self.taps.ndim == len(self.in_shape) <= 3:
            raise InputError(
                f"the kernel has shape {self.taps.shape} and the signal {self.in_shape}: give "
                "them the same number of dimensions, from one to three"
            )
        # The FFT wraps around. Both edges can share half a kernel of zeros, but each needs half a
        # kernel for its own mirror image.
        lengths = np.array(self.taps.shape)
        margins = {"wrap": 0 * lengths, "zero": lengths // 2, "reflect": lengths}[boundary]
        self.grid = as_shape(self.in_shape + margins)

    @property
    def _reflects(self) -> bool:
        return self.grid[-1] == self.in_shape[-1] + self.taps.shape[-1]

    def _mirror_sources(self) -> tuple[np.ndarray, ...]:
        """For each point of the grid, the index of the entry of x that is reflected there."""
        sources = []
        for size, padded in zip(self.in_shape, self.grid, strict=True):
            places = np.arange(padded)
            places[size + (padded - size) // 2 :] -= padded  # these lie before the first entry
            sources.append(_reflected(places, size))
        return np.ix_(*sources)

    def _response(self, grid: Shape) -> Array:
        """The kernel's frequency response: its DFT on `grid`, with its centre moved to index 0."""
        places = [(np.arange(k) - k // 2) % n for k, n in zip(self.taps.shape, grid, strict=True)]
        taps = jnp.asarray(self.taps, complex)
        return jnp.fft.fftn(jnp.zeros(grid, taps.dtype).at[np.ix_(*places)].add(taps))

    def _filter(self, x: Array, response: Array) -> Array:
        """`x`, padded with zeros to fill the grid, after a periodic convolution."""
        full = jnp.fft.ifftn(response * jnp.fft.fftn(x, self.grid))
        return full if self.is_complex or jnp.iscomplexobj(x) else full.real

    def _cropped(self, full: Array) -> Array:
        return full[tuple(slice(n) for n in self.in_shape)]

    def forward(self, x: Array) -> Array:
        extended = x[self._mirror_sources()] if self._reflects else x
        return self._cropped(self._filter(extended, self._response(self.grid)))

    def adjoint(self, y: Array) -> Array:
        full = self._filter(y, self._response(self.grid).conj())
        if self._reflects:
            return jnp.zeros(self.in_shape, full.dtype).at[self._mirror_sources()].add(full)
        return self._cropped(full)

    def spectrum(self) -> Array:
        return squared(self._response(self.in_shape))

    def _sparse(self, count: int) -> "Sparse | None":
        length = self.taps.shape[-1]
        if len(self.in_shape) > 1 or length > SHORT:
            return None
        (size,), (padded,) = self.in_shape, self.grid
        rows, tap = np.indices((size, length)).reshape(2, -1)
        columns = rows + length // 2 - tap
        columns = _reflected(columns, size) if self._reflects else columns % padded
        inside = columns < size  # the others meet the zeros of the padding
        values = self.taps[..., tap[inside]]
        return from_entries(values, rows[inside], columns[inside], (size, size), count)


def _reflected(places: np.ndarray, size: int) -> np.ndarray:
    """The indices at these places of a signal that is mirrored at both edges, again and again."""
    within_period = places % (2 * size)
    return np.minimum(within_period, 2 * size - 1 - within_period)
