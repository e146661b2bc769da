"""The normal equations of a series, under the frame of `operators.series_frame`."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels import threads
from mmvdist.kernels.pixels import gather, scatter_add
from mmvdist.methods.cpu import components, frames
from mmvdist.methods.cpu.encoding import Encoding
from mmvdist.methods.cpu.equations import Equations
from mmvdist.methods.cpu.series_prior import SetPrior, times_phase
from mmvdist.operators.framelet import BANDS


def probe_rows(encoding: Encoding) -> tuple[int, int]:
    """The shape of one vector's signs in a probe: for each set, its own rows and its tiles'."""
    sets, _, _, size = encoding.back.shape
    return sets, BANDS * 2 * (size + components.tiling_of(encoding.shape).inner.size)


class SeriesEquations(Equations):
    """The prior does not couple the sets of maps, so its terms are computed set by set."""

    def __init__(self, encoding: Encoding, priors: list[SetPrior], noise_factor: float):
        super().__init__(encoding, noise_factor)
        pairs = zip(priors, encoding.diagonal / np.float32(self.noise_variance), strict=True)
        self.sets = [_SetTerms(prior, data_diagonal) for prior, data_diagonal in pairs]

    def _by_set(self, term: Callable[..., None], values: NDArray, factor: float) -> NDArray:
        out = np.empty_like(self.encoding.back)
        for arguments in zip(self.sets, values, out, strict=True):
            term(*arguments, np.float32(factor))
        return out

    def prior_term(self, x: NDArray) -> NDArray:
        return self._by_set(_SetTerms.gram, x, self.noise_variance)

    def prior_noise(self, signs: NDArray) -> NDArray:
        return self._by_set(_SetTerms.noise, signs.swapaxes(0, 1), self.noise_variance**0.5)

    def precondition(self, residual: NDArray) -> NDArray:
        return self._by_set(_SetTerms.precondition, residual, 1 / self.noise_variance)


class _SetTerms:
    """The prior's terms for the images (vector, part, pixel) of one set.

    Each method writes its result into `out`, times a `factor`.
    """

    def __init__(self, prior: SetPrior, data_diagonal: NDArray):
        self.own, self.blocks, tiling = prior.own, prior.blocks, prior.tiling
        self.tiling, count, width = tiling, len(self.own), tiling.shape[1]
        self.weights = np.empty(
            (len(self.blocks), BANDS, 2 * count, tiling.inner.shape[1]), np.float32
        )

        def arrange(vector: int) -> tuple[NDArray, NDArray]:
            """Lay a component's weights out by tile, and return both models' diagonals."""
            mixed, images = prior.mixed[vector], slice(2 * vector, 2 * vector + 2)
            for number, places in enumerate(tiling.inner):
                on_tiles = gather(mixed.reshape(BANDS * 2, -1), places).reshape(BANDS, 2, -1)
                np.multiply(on_tiles, tiling.is_inside[number], self.weights[number, :, images])
            own = frames.diagonal(self.own[vector].weights, width)
            return own + data_diagonal[vector], frames.diagonal(mixed, width)

        diagonals = zip(*threads.each(arrange, range(count)), strict=True)
        of_images, of_components = map(np.concatenate, diagonals)

        def invert(number: int) -> NDArray:
            places = tiling.inner[number]
            diagonal = self.blocks[number].diagonal(gather(of_images, places))
            return tiling.is_inside[number] / (diagonal + gather(of_components, places))

        self.inverse_diagonals = threads.each(invert, range(len(self.blocks)))

    def gram(self, x: NDArray, out: NDArray, factor: float) -> None:
        def of_block(number: int) -> NDArray:
            outer = gather(x.reshape(2 * len(x), -1), self.tiling.outer[number])
            return self.blocks[number].gram(outer, self.weights[number])

        def of_image(vector: int) -> NDArray:
            phase, frame, weights = self.own[vector]
            return frame.gram(times_phase(x[vector], phase, conjugate=True), weights)

        self._sum(of_block, of_image, out, factor)

    def noise(self, signs: NDArray, out: NDArray, factor: float) -> None:
        on_images, on_blocks = np.split(signs, [BANDS * out[0].size], 1)
        on_blocks = on_blocks.reshape(len(out), len(self.blocks), BANDS, 2, -1)

        def of_block(number: int) -> NDArray:
            own = on_blocks[:, number].swapaxes(0, 1).reshape(self.weights.shape[1:])
            return self.blocks[number].adjoint(np.sqrt(self.weights[number]) * own)

        def of_image(vector: int) -> NDArray:
            _, frame, weights = self.own[vector]
            return frame.adjoint(np.sqrt(weights) * on_images[vector].reshape(weights.shape))

        self._sum(of_block, of_image, out, factor)

    def _sum(
        self,
        of_block: Callable[[int], NDArray],
        of_image: Callable[[int], NDArray],
        out: NDArray,
        factor: float,
    ) -> None:
        """Add the components' term on each block to each image's own, with its phase put back."""
        found = threads.each(of_block, range(len(self.blocks)))

        def add_up(vector: int) -> None:
            total = times_phase(of_image(vector), self.own[vector].phase, conjugate=False)
            for places, block in zip(self.tiling.outer, found, strict=True):
                scatter_add(block[2 * vector : 2 * vector + 2], places, total)
            np.multiply(total, factor, out[vector])

        threads.each(add_up, range(len(out)))

    def precondition(self, residual: NDArray, out: NDArray, factor: float) -> None:
        """As `SeriesFrame.preconditioner`."""
        tiling, images = self.tiling, residual.reshape(2 * len(residual), -1)
        found = np.empty((len(images), *tiling.inner.shape), np.float32)

        def solve(number: int) -> None:
            block = self.blocks[number]
            mixed = block.mixed(gather(images, tiling.inner[number]))
            mixed *= self.inverse_diagonals[number]
            found[:, number] = block.unmixed(mixed)

        def to_image(vector: int) -> None:
            parts = found[2 * vector : 2 * vector + 2].reshape(2, -1)
            np.multiply(gather(parts, tiling.origins), factor, out[vector])

        threads.each(solve, range(len(self.blocks)))
        threads.each(to_image, range(len(out)))
