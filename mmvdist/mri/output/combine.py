"""From one frame's solution back to the images of the real coils, and from those to one image."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from mmvdist.arrays import ratio, squared
from mmvdist.mri.frames import Frames


def root_sum_of_squares(coils: NDArray) -> NDArray:
    return np.sqrt(squared(coils).sum(0))


class Combination:
    """The frame at `place` with the solution `stack`, in working units.

    Attributes:
        zero_filled: The images of the real coils' measured samples, if the sampling has any.
        coils: The real coils' images, with those samples put back.
    """

    def __init__(
        self, frames: Frames, place: int, stack: NDArray, data: NDArray, noise_factor: float
    ):
        self.encoding, self.unmixing = frames.encoding, frames.calibration.unmixing
        self.sampling = self.encoding.samplings[place]
        self.noise = noise_factor * frames.noise_variance
        self.zero_filled, self.coils = self.sampling.zero_filled(data), self.completion(stack)
        if self.zero_filled is not None:
            self.coils += self.zero_filled
        self.power = squared(self.coils).sum(0)
        # The share of a full scan's samples that are filled in.
        self.missing = max(1 - np.count_nonzero(self.sampling.settled) / self.power.size, 0.0)

    @classmethod
    def of_each(
        cls, frames: Frames, signal: NDArray, noise_factor: float
    ) -> "Iterator[Combination]":
        for place, data in enumerate(frames.model.corrected(frames.real_coils)):
            yield cls(frames, place, signal[place], data, noise_factor)

    def _unmixed(self, virtual: NDArray) -> NDArray:
        return np.tensordot(self.unmixing, virtual, 1)

    def completion(self, stack: NDArray) -> NDArray:
        """What a solution, or a deviation from it, adds to the real coils' zero-filled images."""
        return self._unmixed(self.sampling.gaps(self.encoding.spread(stack)))

    def _noise_in_image(self) -> tuple[NDArray, NDArray]:
        """The two effects of a full scan's noise on the root sum of squares, at each pixel.

        The first is its variance along the coils' vector, which moves the image either way. The
        second is the missing samples' power across that vector, which can only brighten it.
        """
        seen = np.tensordot(self.unmixing.conj().T, self.coils, 1)
        along = self.noise * ratio(squared(seen).sum(0), self.power)
        across = (2 * self.noise * squared(self.unmixing).sum() - along).clip(0)
        return along, self.missing * across

    def image(self) -> NDArray:
        # Noise brightens a full scan's image. With none of the missing samples' share this one
        # would be far from that image, and with all of it far from the noise-free one. It gets
        # half of that share.
        return np.sqrt(self.power + self._noise_in_image()[1] / 2)

    def drawn_image(self, coils: NDArray, random: np.random.Generator) -> NDArray:
        """An image that a full scan might give, if the coils' true images were `coils`.

        The samples that were not measured get noise. The noise in the measured ones moves the image
        either way, and leaves its mean alone: with every sample measured, that is the scan's own.
        """
        white = random.standard_normal((self.unmixing.shape[1], *coils.shape[1:], 2), np.float32)
        noise = self.noise**0.5 * white.view(np.complex64)[..., 0]
        missing = self.sampling.gaps(noise)
        coils, measured = coils + self._unmixed(missing), self._unmixed(noise - missing)
        size = root_sum_of_squares(coils)
        return abs(size + ratio(np.sum(coils.conj() * measured, 0).real, size))

    def error_bar(self, variance: NDArray) -> NDArray:
        """The root-mean-square gap to the image of a full scan, or to the one without noise.

        The first has the noise of the missing samples and the second that of the measured ones. The
        larger counts. Where no samples go back in, the draws' `variance` holds the latter already.
        """
        counted = 1 - self.missing if self.zero_filled is None else 0
        share = max(self.missing, 1 - self.missing) - counted
        along, brightening = self._noise_in_image()
        bias = np.sqrt(self.power + brightening) - np.sqrt(self.power + brightening / 2)
        for axis in (-2, -1):
            variance = convolve1d(variance, [0.25, 0.5, 0.25], axis, mode="wrap")
        return np.sqrt(variance + share * along + bias**2)
