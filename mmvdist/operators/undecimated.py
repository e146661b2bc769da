"""The undecimated wavelet transform: a tight frame that treats every shift of a signal alike."""

import math
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, ShapeLike, add, along_axis
from mmvdist.errors import InputError
from mmvdist.operators.base import Isometry
from mmvdist.operators.wavelet import Wavelet
from mmvdist.parameters import as_shape


class UndecimatedWavelet(Isometry, kind="undecimated_wavelet"):
    """The periodic stationary wavelet transform, for any size, scaled so that AᴴA = I.

    Level j = 0, 1, ... convolves the approximation along each axis with the wavelet's low-pass and
    high-pass filters, divided by √2 and with their taps 2^j apart. Nothing is subsampled, so a
    shift of x only shifts the coefficients. For x with d axes the output is (band, *shape): 2^d − 1
    bands of details for each level, finest first, and then the approximation.

    Source: Nason and Silverman (1995), "The stationary wavelet transform and some statistical
    applications", in Wavelets and Statistics.

    Args:
        shape: The shape of x, with one to three axes.
        wavelet: The name of an orthogonal wavelet, as for `Wavelet`.
        levels: The number of levels. The default is 3, or fewer if `shape` is too small.

    Examples:
        One Haar level gives half the difference and the mean of each entry and the one before it.

        >>> frame = ops.UndecimatedWavelet(4, "haar", levels=1)
        >>> (frame @ np.array([0.0, 2.0, 6.0, 8.0])).round(6)
        array([[ 4., -1., -2., -1.],
               [ 4.,  1.,  4.,  7.]])
    """

    filters: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)

    def __init__(self, shape: ShapeLike, wavelet: str = "haar", levels: int | None = None):
        self.in_shape, self.is_complex = as_shape(shape), False
        if len(self.in_shape) > 3:
            raise InputError(f"shape {self.in_shape} has more than three axes: give one to three")
        decimated = Wavelet(shape, wavelet, levels)
        self.levels = min(3, decimated.levels) if levels is None else levels
        self.filters = tuple(tuple(t / math.sqrt(2) for t in taps) for taps in decimated.filters)
        self.out_shape = (self.levels * (2 ** len(self.in_shape) - 1) + 1, *self.in_shape)

    def _filter(self, x: Array, taps: tuple[float, ...], axis: int, step: int) -> Array:
        # The filter is centred, so that an edge appears at the same place in every band.
        middle = int(step * (len(taps) - 1) / 2)
        return add(tap * jnp.roll(x, k * step - middle, axis) for k, tap in enumerate(taps))

    def forward(self, x: Array) -> Array:
        details = []
        for level in range(self.levels):
            bands = [x]
            for axis in range(x.ndim):
                bands = [self._filter(b, f, axis, 2**level) for b in bands for f in self.filters]
            x, *more = bands
            details += more
        return jnp.stack([*details, x])

    def adjoint(self, y: Array) -> Array:
        low, high = self.filters
        x, count = y[-1], 2 ** len(self.in_shape) - 1  # `count` bands of details a level
        for level in reversed(range(self.levels)):
            bands, back = [x, *y[level * count : (level + 1) * count]], -(2**level)
            for axis in reversed(range(x.ndim)):
                lows = [self._filter(band, low, axis, back) for band in bands[::2]]
                highs = [self._filter(band, high, axis, back) for band in bands[1::2]]
                bands = list(map(jnp.add, lows, highs))
            (x,) = bands
        return x

    def diagonal(self, weights: Array) -> Array:
        shares = jnp.asarray(self.leverage(), weights.dtype)
        return jnp.broadcast_to(jnp.sum(weights * shares, 0), self.in_shape)

    def leverage(self) -> np.ndarray:
        """Each row's squared norm, which is the mean power of its band's frequency response."""
        shares: list[float] = []
        passed = [np.ones(n) for n in self.in_shape]  # the approximation's power, for each axis
        for level in range(self.levels):
            pairs = [power * self._powers(len(power), level) for power in passed]
            approximation, *details = reduce(np.kron, [pair.mean(1) for pair in pairs])
            passed = [low for low, _ in pairs]
            shares += details
        return along_axis(np.array([*shares, approximation]), 0, len(self.out_shape))

    def _powers(self, size: int, level: int) -> np.ndarray:
        """The power responses (2, size) of the low-pass and the high-pass filter at `level`."""
        lags = np.arange(len(self.filters[0])) * 2**level
        return abs(self.filters @ np.exp(2j * np.pi * np.outer(lags, np.arange(size) / size))) ** 2
