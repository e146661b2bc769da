"""The orthogonal wavelet transform, for any size."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, ShapeLike, add
from mmvdist.errors import InputError
from mmvdist.operators.base import Isometry
from mmvdist.parameters import as_shape


class Wavelet(Isometry, kind="wavelet"):
    """The periodic orthogonal wavelet transform, for any size, with filters from PyWavelets.

    Each level convolves the approximation along each axis with a low-pass and a high-pass filter,
    and keeps every second entry. The coefficients fill an array of `shape`, coarsest first, as
    `pywt.coeffs_to_array` lays them out. Where a length is odd, its last entry passes to the next
    level unchanged, which keeps AᴴA = I.

    Source: Mallat (1989), "A theory for multiresolution signal decomposition: the wavelet
    representation", IEEE Trans. Pattern Anal. Mach. Intell. 11.

    Args:
        shape: The shape of x, and of the output.
        wavelet: "haar", or a name from PyWavelets' "db", "sym" or "coif" family.
        levels: The number of levels. The default is 4, or fewer if `shape` is too small.

    Examples:
        One Haar level gives the sums of pairs and then their differences, each over √2.

        >>> haar = ops.Wavelet(4, "haar", levels=1)
        >>> (np.sqrt(2) * (haar @ np.array([3.0, 1.0, 7.0, 2.0]))).round(6)
        array([4., 9., 2., 5.])
    """

    filters: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(self, shape: ShapeLike, wavelet: str = "db2", levels: int | None = None):
        import pywt

        self.in_shape = self.out_shape = as_shape(shape)
        self.is_complex = False
        # PyWavelets calls "dmey" orthogonal too, but it is only nearly so.
        known = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
        if wavelet not in known:
            raise InputError(
                f"{wavelet!r} is not an orthogonal wavelet: choose 'haar', or one of PyWavelets' "
                "'db', 'sym' or 'coif' family, such as 'db2'"
            )
        deepest = (max(self.in_shape) - 1).bit_length()
        self.levels = min(4, deepest) if levels is None else levels
        if not isinstance(self.levels, int | np.integer) or not 1 <= self.levels <= deepest:
            raise InputError(f"shape {self.in_shape} takes 1 to {deepest} levels, not {levels!r}")
        self.filters = tuple(map(tuple, pywt.Wavelet(wavelet).filter_bank[:2]))

    def _corner(self, level: int) -> tuple[slice, ...]:
        """The slices that hold the approximation after `level` levels."""
        return tuple(slice(math.ceil(n / 2**level)) for n in self.in_shape)

    def _halve(self, x: Array, axis: int) -> Array:
        """One level along `axis`: the approximation, the unpaired entry if any, and the details."""
        paired = x.shape[axis] // 2 * 2
        if not paired:
            return x
        phases = [jax.lax.slice_in_dim(x, start, paired, 2, axis) for start in (0, 1)]
        offsets = [len(self.filters[0]) // 2 - j for j in range(len(self.filters[0]))]
        shifted = [jnp.roll(phases[offset % 2], -(offset // 2), axis) for offset in offsets]
        low, high = (add(map(jnp.multiply, taps, shifted)) for taps in self.filters)
        return jnp.concatenate([low, jax.lax.slice_in_dim(x, paired, None, 1, axis), high], axis)

    def _analyse(self, x: Array, level: int) -> Array:
        for axis in range(x.ndim):
            x = self._halve(x, axis)
        if level == self.levels:
            return x
        coarse = self._analyse(x[self._corner(level)], level + 1)
        return jax.lax.dynamic_update_slice(x, coarse, (0,) * x.ndim)

    def forward(self, x: Array) -> Array:
        return self._analyse(x, 1)

    def bands(self) -> np.ndarray:
        """The band of each coefficient: 0 for the approximation, then from coarse to fine."""
        labels = np.zeros(self.in_shape, int)
        for level in range(self.levels):
            corner = labels[self._corner(level)]
            indices = np.indices(corner.shape, sparse=True)
            places: Any = zip(indices, self._corner(level + 1), strict=True)
            kind = sum((place >= low.stop) << axis for axis, (place, low) in enumerate(places))
            corner[...] = np.where(kind, kind + ((self.levels - level) << labels.ndim), 0)
        return np.unique(labels, return_inverse=True)[1].reshape(self.in_shape)
