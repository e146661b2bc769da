"""A rigid pose for each shot, within the plane: a turn about the image's middle, then a shift.

The turn is three shears, and each shear shifts rows or columns by FFT. That loses nothing, so the
adjoint is the inverse. Source: Cordero-Grande et al. (2016), IEEE Trans. Comput. Imaging 2.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import Shape
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.terms.term import Measure, Term


class Pose(Term):
    """The parameters are the shift down and to the right, and the angle in radians.

    Shifts are in the units of `Acquisition.pixel`. A positive angle turns anticlockwise.
    """

    name, std, is_by_shot = "motion", (5.0, 5.0, 0.1), True

    @classmethod
    def parameters(cls, frame: Acquisition) -> int:
        return 3

    def applied(self, frame: Acquisition) -> Acquisition:
        return replace(frame, movements=[Rigid(frame.shape, frame.pixel, p) for p in self.values])

    @classmethod
    def changes(cls, frame: Acquisition, measure: Measure, stack: NDArray) -> Sequence[NDArray]:
        return [measure(one) for one in derivatives(stack, frame.pixel)]

    def seen_from(self, shot: int) -> Self:
        shifts, angles = self.values[:, :2] @ [1, 1j], self.values[:, 2] - self.values[shot, 2]
        shifts = shifts - np.exp(1j * angles) * shifts[shot]
        return replace(self, values=np.column_stack([shifts.real, shifts.imag, angles]))

    def variables(self, is_transposed: bool) -> dict[str, NDArray]:
        down, right, angle = self.values.T
        if is_transposed:
            down, right, angle = right, down, -angle
        return {"motion_down": down, "motion_right": right, "motion_degrees": np.degrees(angle)}


def derivatives(stack: NDArray, pixel: Sequence[float]) -> list[NDArray]:
    """Of images by the three parameters of a pose."""
    (rows, columns), frequencies = _axes(stack.shape[-2:], pixel)
    down, right = (
        fft.ifft(fft.fft(stack, axis=axis) * (-2j * np.pi * along), axis=axis)
        for axis, along in zip((-2, -1), frequencies, strict=True)
    )
    return [down, right, rows * right - columns * down]


class Rigid:
    """The `Movement` of one shot."""

    def __init__(self, shape: Shape, pixel: Sequence[float], pose: NDArray):
        down, right, angle = pose
        (rows, columns), (along_rows, along_columns) = _axes(shape, pixel)
        slant = math.tan(angle / 2)
        turns = (
            (-1, along_columns * slant * rows),
            (-2, along_rows * (down - math.sin(angle) * columns)),
            (-1, along_columns * (right + slant * (rows - down))),
        )
        self.shears = [(axis, np.exp(-2j * np.pi * own.astype("f4"))) for axis, own in turns]
        self.back = [(axis, phases.conj()) for axis, phases in reversed(self.shears)]

    def forward(self, stack: NDArray) -> NDArray:
        return _sheared(stack, self.shears)

    def adjoint(self, stack: NDArray) -> NDArray:
        return _sheared(stack, self.back)


def _sheared(stack: NDArray, shears: Sequence[tuple[int, NDArray]]) -> NDArray:
    for axis, phases in shears:
        stack = fft.ifft(fft.fft(stack, axis=axis) * phases, axis=axis, overwrite_x=True)
    return stack


def _axes(shape: Shape, pixel: Sequence[float]) -> tuple[Sequence[NDArray], Sequence[NDArray]]:
    """The places of the rows and the columns, and their frequencies, shaped to broadcast."""
    sizes = list(zip(shape, pixel or (1, 1), strict=True))
    places = [((np.arange(n) - n // 2) * size).astype(np.float32) for n, size in sizes]
    frequencies = [fft.fftfreq(n, size).astype(np.float32) for n, size in sizes]
    return np.ix_(*places), np.ix_(*frequencies)
