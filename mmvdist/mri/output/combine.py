"""From one frame's solution back to the images of the real coils, and from those to one image."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from mmvdist.arrays import from_parts, ratio, squared
from mmvdist.mri.frames import Frames


def root_sum_of_squares(coils: NDArray) -> NDArray:
    return np.sqrt(squared(coils).sum(0))


class Combination:
    """The frame at `place` with the solution `stack`, in working units.

    Attributes:
        zero_filled: The images of the real coils' measured samples, if the sampling has any.
        coils: The real coils' images, with those samples put back if they can be.
    """

    def __init__(
        self, frames: Frames, place: int, stack: NDArray, data: NDArray, noise_factor: float
    ):
        self.encoding, self.unmixing = frames.model, frames.calibration.unmixing
        self.sampling = self.encoding.samplings[place]
        self.frames, self.place, self.stack = frames, place, stack
        self.noise = noise_factor * frames.noise_variance
        self.zero_filled = self.sampling.zero_filled(data)
        self.puts_back = self.zero_filled is not None and frames.model.measures_image(place)
        self.coils = self.completion(stack)
        if self.puts_back:
            self.coils += self.zero_filled
        self.power = squared(self.coils).sum(0)
        # The share of a full scan's samples that are filled in. Off the grid no scan is full, and
        # the image stands for the one without noise.
        self.missing = 1 - float(self.sampling.settled.mean()) if self.sampling.is_on_grid else 0.0

    @classmethod
    def of_each(
        cls, frames: Frames, signal: NDArray, noise_factor: float
    ) -> "Iterator[Combination]":
        for place, data in enumerate(frames.real_coils):
            yield cls(frames, place, signal[place], data, noise_factor)

    def _gaps(self, images: NDArray) -> NDArray:
        """The part of `images` that no samples are put back into."""
        return self.sampling.gaps(images) if self.puts_back else images

    def _unmixed(self, virtual: NDArray) -> NDArray:
        return np.tensordot(self.unmixing, virtual, 1)

    def completion(self, stack: NDArray) -> NDArray:
        """What a solution, or a deviation from it, adds to the real coils' zero-filled images."""
        return self._unmixed(self._gaps(self.encoding.shown(stack)))

    def complex_image(self, maps: NDArray) -> NDArray:
        """The coils' images projected on the `maps` of the real coils."""
        return self._projected(maps, self.coils, self.stack)

    def complex_draw(
        self, maps: NDArray, deviation: NDArray, white: NDArray, more: NDArray | float
    ) -> NDArray:
        """`complex_image` plus one draw of its gap to the image without noise.

        The `deviation` of the solution came from the noise `white` (part, coil, *sampled), which
        the samples that are put back have too. `more` is as for `changes`.
        """
        coils = self.coils + self.completion(deviation) + more
        if self.puts_back:
            noise = self.noise**0.5 * from_parts(white.astype(np.float32))
            coils += self._unmixed(self.sampling.adjoint(noise))
        return self._projected(maps, coils, self.stack + deviation)

    def _projected(self, maps: NDArray, coils: NDArray, stack: NDArray) -> NDArray:
        """Several sets add in power, with the first one's phase.

        The further sets see only the solution `stack`, or the samples' noise would add a floor.
        """
        image = (maps[0].conj() * coils).sum(0)
        if len(maps) == 1:
            return image
        folded = (maps[1:].conj() * self._unmixed(self.encoding.shown(stack))).sum(1)
        return np.sqrt(squared(image) + squared(folded).sum(0)) * np.exp(1j * np.angle(image))

    def term_error(self, random: np.random.Generator) -> NDArray | float:
        """A draw of what the errors of the frame's corrections add to the real coils' images."""
        if (draws := self.frames.term_errors.get(self.place)) is None:
            return 0.0
        weights = random.standard_normal(len(draws), np.float32) / len(draws) ** 0.5
        return self._unmixed(self.encoding.shown(np.tensordot(weights, draws, 1)))

    def _noise_in_image(self) -> tuple[NDArray, NDArray]:
        """The two effects of a full scan's noise on the root sum of squares, at each pixel.

        The first is its variance along the coils' vector, which moves the image either way. The
        second is its power across that vector, which can only brighten it.
        """
        seen = np.tensordot(self.unmixing.conj().T, self.coils, 1)
        along = self.noise * ratio(squared(seen).sum(0), self.power)
        across = (2 * self.noise * squared(self.unmixing).sum() - along).clip(0)
        return along, across

    def image(self) -> NDArray:
        # Noise brightens a full scan's image. With none of the missing samples' share this one
        # would be far from that image, and with all of it far from the noise-free one. It gets
        # half of that share.
        return np.sqrt(self.power + self.missing * self._noise_in_image()[1] / 2)

    def drawn_image(self, coils: NDArray, random: np.random.Generator) -> NDArray:
        """An image that a full scan might give, if the coils' true images were `coils`.

        The samples that were not measured get noise. The noise in the measured ones moves the image
        either way, and leaves its mean alone: with every sample measured, that is the scan's own.
        """
        if not self.sampling.is_on_grid:
            return root_sum_of_squares(coils)
        white = random.standard_normal((self.unmixing.shape[1], *coils.shape[1:], 2), np.float32)
        noise = self.noise**0.5 * white.view(np.complex64)[..., 0]
        missing = self._gaps(noise)
        coils, measured = coils + self._unmixed(missing), self._unmixed(noise - missing)
        size = root_sum_of_squares(coils)
        return abs(size + ratio(np.sum(coils.conj() * measured, 0).real, size))

    def changes(self, deviation: NDArray, more: NDArray | float) -> NDArray:
        """What a `deviation` of the solution and `more` in the coils' images do, as (2, *grid).

        The first is the image's change. The second is what the samples that are put back spare it.
        """
        size, coils = np.sqrt(self.power), self.coils + more
        change = root_sum_of_squares(coils + self.completion(deviation)) - size
        if not self.puts_back:
            return np.stack([change, np.zeros_like(change)])
        whole = root_sum_of_squares(coils + self._unmixed(self.encoding.shown(deviation))) - size
        return np.stack([change, whole - change])

    def error_bar(self, changes: NDArray) -> NDArray:
        """The root-mean-square gap to the image of a full scan or to the one without noise.

        The larger counts. `changes` has those of several posterior draws. The first gap has the
        noise of the missing samples. The second has that of the samples which are put back. It
        went into the filled gaps too, and its covariance with them is that of the two changes.
        """
        variance, covariance = (changes * changes[:, :1]).mean(0)
        along, brightening = self._noise_in_image()
        image, missing = self.image(), self.missing
        full = np.sqrt(self.power + missing * brightening)
        to_full = (missing if self.puts_back else max(2 * missing - 1, 0)) * along
        to_full += (full - image) ** 2
        put_back = (1 - missing) * self.puts_back
        clean = np.sqrt((self.power - put_back * brightening).clip(0))
        to_clean = 2 * _smoothed(covariance) + put_back * along + (image - clean) ** 2
        return np.sqrt(_smoothed(variance) + np.maximum(to_full, to_clean))


def _smoothed(image: NDArray) -> NDArray:
    for axis in (-2, -1):
        image = convolve1d(image, [0.25, 0.5, 0.25], axis, mode="wrap")
    return image
