"""How each coil's image is measured, on the grid or off it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.kernels.circulant import Circulant
from mmvdist.operators.nufft import NUFFT, to_grid


class Sampling(NamedTuple):
    adjoint: Callable[[NDArray], NDArray]  # from all coils' data to their images
    gram: Circulant
    spectrum: NDArray  # of the circulant nearest to `gram`, in one row if all rows are alike

    @classmethod
    def of(cls, operator: Any) -> "Sampling":
        """From one vector's `NUFFT` or `CartesianSampling`, with its arrays in NumPy."""
        shape = operator.in_shape

        def off_grid(y: NDArray) -> NDArray:
            return to_grid(shape, operator.points, (operator.weights * y).astype(np.complex64))

        def on_grid(y: NDArray) -> NDArray:
            return fft.ifftn(operator.mask * y, axes=operator.axes, norm="ortho", overwrite_x=True)

        if isinstance(operator, NUFFT):
            return cls(off_grid, Circulant(operator.toeplitz, shape), operator.nearest)
        mask = (operator.mask if -2 in operator.axes else operator.mask[:1]).astype(np.float32)
        return cls(on_grid, Circulant(mask, shape), mask)
