"""The normal equations of one image under the framelet, and the weights that go into them."""

import numpy as np
from numpy.typing import NDArray

from mmvdist.kernels.circulant import Circulant
from mmvdist.methods.cpu import frames
from mmvdist.methods.cpu.encoding import Encoding, inner_product
from mmvdist.methods.cpu.equations import Equations, Solution
from mmvdist.methods.cpu.frames import Edges, Frame
from mmvdist.operators.framelet import BANDS, tap_powers


class ImageEquations(Equations):
    """The preconditioner is a circulant matrix, `middle`, between two diagonal ones, `side`."""

    def __init__(
        self,
        encoding: Encoding,
        data_spectrum: NDArray,
        weights: NDArray,
        normal: NDArray,
        noise_factor: float,
    ):
        super().__init__(encoding, noise_factor)
        self.frame = Frame(_flat(normal), encoding.shape[1])
        self.weights = _as_images(weights) * np.float32(self.noise_variance)
        # This is the framelet's preconditioner of `linalg.preconditioners`.
        prior = frames.diagonal(self.weights, self.frame.width).reshape(encoding.back.shape)
        diagonal = encoding.diagonal + prior
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        bands = self.weights.reshape(BANDS, -1) @ inverse.ravel() / inverse.size
        rows, columns = map(tap_powers, encoding.shape)
        spectrum = data_spectrum * inverse.mean() + rows.T @ bands.reshape(3, 3) @ columns
        self.side, self.middle = np.sqrt(inverse), Circulant(1 / spectrum, encoding.shape)

    def prior_term(self, x: NDArray) -> NDArray:
        return self.frame.gram(_stacked(x), self.weights).reshape(x.shape)

    def prior_noise(self, signs: NDArray) -> NDArray:
        noise = np.sqrt(self.weights)
        noise *= _as_images(signs[0])
        return self.frame.adjoint(noise).reshape(self.side.shape)

    def precondition(self, residual: NDArray) -> NDArray:
        out = self.side * residual
        for image in out[:, 0]:
            packed = self.middle.packed(image)
            self.middle.apply(packed)
            image[...] = self.middle.unpacked(packed)
        out *= self.side
        return out

    def energies(self, solution: Solution) -> tuple[NDArray, float]:
        """|R x|² for each row, and ‖F x‖², which is xᴴ(matrix x) minus the prior's term."""
        energy = _energy(self.frame, solution.x)
        of_prior = sum(float(np.vdot(*band)) for band in zip(energy, self.weights, strict=True))
        fitted = inner_product(solution.x, solution.product) - of_prior
        return _as_rows(energy, self.encoding.shape), fitted


def gradients_of(x: NDArray, shape: tuple[int, ...]) -> NDArray:
    """As `priors.image.gradient_products`."""
    return frames.gradient_products(_stacked(x), shape[1]).reshape(3, *shape)


def guess(x: NDArray, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """The energy of `x` in the framelet that it steers, and its gradients."""
    gradients = gradients_of(x, shape)
    return _as_rows(_energy(Edges.of(_flat(gradients), shape[1]).frame, x), shape), gradients


def learn_weights(
    energy: NDArray, variance: NDArray, gradients: NDArray, vectors: int, floor: float
) -> tuple[NDArray, NDArray]:
    """As in `priors.image`."""
    shape = gradients.shape[1:]
    edges = Edges.of(_flat(gradients), shape[1])
    weights = edges.weights(_as_images(energy), _as_images(variance), vectors, floor)
    return _as_rows(weights, shape), edges.frame.normal.reshape(2, *shape)


def _energy(frame: Frame, x: NDArray) -> NDArray:
    bands = frame.forward(_stacked(x))
    return np.square(bands, bands)


def _flat(images: NDArray) -> NDArray:
    return np.require(images, np.float32, ["C", "W"]).reshape(len(images), -1)


def _stacked(x: NDArray) -> NDArray:
    return x.reshape(-1, x.shape[-1])


def _as_images(rows: NDArray) -> NDArray:
    """From (band, part, set, row, column) to (band, image, pixel)."""
    ordered = np.require(rows.swapaxes(1, 2), requirements=["C", "W"])
    return ordered.reshape(BANDS, 2 * rows.shape[2], -1)


def _as_rows(bands: NDArray, shape: tuple[int, ...]) -> NDArray:
    """The inverse of `_as_images`, as a view."""
    return bands.reshape(BANDS, -1, 2, *shape).swapaxes(1, 2)
