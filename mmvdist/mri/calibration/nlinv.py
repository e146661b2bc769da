"""The centre of k-space where it has gaps, from an image and smooth maps that are fitted together.

This is nonlinear inversion by regularised Gauss-Newton steps (Uecker et al., 2008), with a second
set for an object that folds over (Holme et al., 2019). It runs on a coarse grid, and only its
k-space is kept: ESPIRiT makes the maps of that, as it does of a measured centre.

Frames with interleaved lines see one image, each times a smooth factor of its own, since
the phase of an echo grows with its time.
"""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import Array, Shape, add, last_axes, squared
from mmvdist.backends.fourier import filtered, gram_spectra, to_grid
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.mri.grid import along_each

SIDE = 64  # of the coarse grid
SIDE_OFF_GRID = {2: 40, 3: 20}  # the same by the number of axes. Its FFTs are twice as long
NORM = 100.0  # of one frame's weighted data
STEPS, CG_STEPS, CG_REDUCTION = 30, 40, 0.03
DRIFT_STEPS = 10
LEAST_WEIGHT = 1.5e-3  # the weight of the penalty starts at 1, and halves down to this
FIRST_EDGE_STEP = 4  # from this step on the image is good enough to show where its edges are
EDGE_WEIGHT = 10.0  # of the penalty on the image's gradients
FACTOR_SCALE = 2.0  # of a frame's own factor: the larger, the less its penalty
# The step at which the second set starts. Earlier, it would take up the frames' differences.
SECOND_SET_STEP, SECOND_SET_STEP_IN_SERIES = 4, 12
FEW_COILS = 3  # so few cannot tell two sets apart
# Smooth functions are sums of waves with these cycles across the field of view. The half steps let
# them differ between opposite edges.
CYCLES = {2: np.arange(-12, 13) / 2, 3: np.arange(-6, 7) / 2}


class Unknowns(NamedTuple):
    spectra: NDArray  # (set, *grid): the images' k-space, times the `_emphasis`
    maps: NDArray  # (set, coil, *waves)
    factors: NDArray  # (frame, *waves)


class Samples(NamedTuple):
    """The normal equations of a k-space (frame, coil, *grid) in `fft` order."""

    back: NDArray
    gram: Callable[[NDArray], NDArray]


class Completed(NamedTuple):
    kspace: NDArray
    drift: float  # its relative change over the last steps: large if the data leave it open


def complete(kspace: NDArray, patterns: NDArray) -> Completed:
    """`kspace` (frame, coil, ky, kx) with the gaps in its `patterns` (frame, ky, kx) filled."""
    (frames, coils), grid = kspace.shape[:2], kspace.shape[2:]
    weights = fft.ifftshift(patterns, (1, 2))[:, None] * _emphasis(grid)
    data = fft.ifftshift(kspace, (2, 3)) * weights
    unit, squares = np.linalg.norm(data) / (NORM * frames**0.5), weights**2
    samples = Samples((weights * data / unit).astype(np.complex64), lambda fit: squares * fit)
    fitted, drift = _fitted(samples, sets=1 if coils <= FEW_COILS else 2)
    return Completed(np.where(patterns[:, None], kspace, fitted * unit), drift)


def complete_off_grid(grid: Shape, points: NDArray, weights: NDArray, data: NDArray) -> Completed:
    """The k-space (1, coil, *grid) that fits `data` (coil, point), in which nothing folds over.

    The `points` (point, axis) are in cycles per pixel, and `weights` make up for their density.
    """
    axes = last_axes(len(grid))
    weights = weights * _emphasis_at(squared(points * grid).sum(-1))
    unit, (toeplitz, _) = np.linalg.norm(weights * data) / NORM, gram_spectra(grid, points, weights)

    def to_spectra(images: NDArray) -> NDArray:
        return fft.fftn(fft.ifftshift(images, axes), axes=axes, norm="ortho")

    def gram(fit: NDArray) -> NDArray:
        images = fft.fftshift(fft.ifftn(fit, axes=axes, norm="ortho"), axes)
        return to_spectra(filtered(toeplitz, images, len(grid)))

    back = to_grid(grid, points, (weights**2 * data / unit).astype(np.complex64))
    fitted, drift = _fitted(Samples(to_spectra(np.asarray(back))[None], gram), sets=1)
    return Completed(fitted * unit, drift)


def _fitted(samples: Samples, sets: int) -> Completed:
    """The model's own k-space, centred."""
    (frames, coils), grid = samples.back.shape[:2], samples.back.shape[2:]
    spectra, waves = np.zeros((sets, *grid), np.complex64), _waves(grid)[0].shape
    spectra.flat[0] = np.sqrt(spectra[0].size)  # an image of ones
    maps, factors = (np.zeros((*lead, *waves), np.complex64) for lead in ((sets, coils), (frames,)))
    unknowns = Unknowns(spectra, maps, factors)
    for step in range(STEPS):
        if sets > 1 and step == (SECOND_SET_STEP if frames == 1 else SECOND_SET_STEP_IN_SERIES):
            unknowns = _with_second_image(unknowns)
        penalty = max(0.5**step, LEAST_WEIGHT)
        edge_penalty = EDGE_WEIGHT * penalty if step >= FIRST_EDGE_STEP else 0.0
        unknowns = _newton_step(unknowns, samples, penalty, edge_penalty)
        if step == STEPS - 1 - DRIFT_STEPS:
            earlier = _Model(unknowns).kspace
    fitted = _Model(unknowns).kspace
    sizes = [np.linalg.norm(each * _emphasis(grid)) for each in (fitted - earlier, fitted)]
    return Completed(fft.fftshift(fitted, last_axes(len(grid))), float(sizes[0] / sizes[1]))


def _emphasis_at(squared_frequencies: NDArray) -> NDArray:
    """A weight that grows with the frequency. Without it the few strongest samples decide all."""
    return ((1 + squared_frequencies / 16) ** 0.25).astype(np.float32)


@lru_cache(4)
def _emphasis(grid: Shape) -> NDArray:
    return _emphasis_at(reduce(np.add.outer, [fft.fftfreq(n, 1 / n) ** 2 for n in grid]))


@lru_cache(4)
def _waves(grid: Shape) -> tuple[NDArray, list[NDArray]]:
    """The weights of smooth functions' waves, which fall with their speed, and those waves."""
    cycles = CYCLES[len(grid)]
    weights = (1 + reduce(np.add.outer, [cycles**2] * len(grid)) / 16) ** -3
    waves = [np.exp(2j * np.pi * np.outer(fft.fftfreq(n), cycles)).astype("c8") for n in grid]
    return (0.1 * weights / np.linalg.norm(weights)).astype(np.float32), waves


class _Model:
    """The k-space (frame, coil, *grid) of some unknowns in `fft` order, and its derivative."""

    def __init__(self, unknowns: Unknowns):
        self.grid = unknowns.spectra.shape[1:]
        self.axes = last_axes(len(self.grid))
        self.scale = FACTOR_SCALE if len(unknowns.factors) > 1 else 0.0
        self.images, self.maps, factors = self.on_grid(unknowns)
        self.factors, self.coils = 1 + factors, add(self.maps * self.images[:, None])
        self.kspace = fft.fftn(self.factors * self.coils, axes=self.axes, norm="ortho")

    def on_grid(self, unknowns: Unknowns) -> tuple[NDArray, NDArray, NDArray]:
        """The images, the maps, and the frames' factors less 1. This is linear."""
        weights, waves = _waves(self.grid)
        maps, factors = (along_each(waves, each * weights) for each in unknowns[1:])
        images = fft.ifftn(unknowns.spectra / _emphasis(self.grid), axes=self.axes, norm="ortho")
        return images, maps, self.scale * factors[:, None]

    def derivative(self, move: Unknowns) -> tuple[NDArray, NDArray]:
        """How the k-space and the images change."""
        images, maps, factors = self.on_grid(move)
        coils = self.factors * add(maps * self.images[:, None] + self.maps * images[:, None])
        return fft.fftn(coils + factors * self.coils, axes=self.axes, norm="ortho"), images

    def adjoint(self, kspace: NDArray, images: NDArray) -> Unknowns:
        """That of `derivative`."""
        weights, waves = _waves(self.grid)
        frames = fft.ifftn(kspace, axes=self.axes, norm="ortho")
        coils = add(self.factors.conj() * frames)
        images = images + np.sum(self.maps.conj() * coils, 1)
        maps = self.images[:, None].conj() * coils
        factors = self.scale * np.sum(self.coils.conj() * frames, 1)
        maps, factors = (
            weights * along_each([own.conj().T for own in waves], each) for each in (maps, factors)
        )
        spectra = fft.fftn(images, axes=self.axes, norm="ortho") / _emphasis(self.grid)
        return Unknowns(spectra, maps, factors)


def _with_second_image(unknowns: Unknowns) -> Unknowns:
    """A weak wave as the second image: zero would stay zero, and a constant copy the first."""
    spectra = np.array(unknowns.spectra)
    spectra[1, 1, 1] = 0.3 * np.linalg.norm(spectra[0])
    return unknowns._replace(spectra=spectra)


def _gradients(images: NDArray) -> list[NDArray]:
    return [np.roll(images, 1, axis) - images for axis in range(1, images.ndim)]


def _edge_weights(images: NDArray) -> NDArray:
    """Small where the images have edges. Reweighting so makes them piecewise smooth."""
    energy = add(map(squared, _gradients(images)))
    for axis in range(1, images.ndim):
        energy = (np.roll(energy, 1, axis) + 2 * energy + np.roll(energy, -1, axis)) / 4
    return 1 / (energy / (energy[0].mean() + 1e-20) + 0.03)


def _newton_step(
    unknowns: Unknowns, samples: Samples, penalty: float, edge_penalty: float
) -> Unknowns:
    """Minimise the linearised misfit, the weighted gradients and penalty · ‖unknowns‖²."""
    model, present = _Model(unknowns), np.concatenate(unknowns, None)
    edges, ends = edge_penalty * _edge_weights(model.images), np.cumsum([u.size for u in unknowns])

    def split(flat: Array) -> Unknowns:
        return Unknowns(*map(np.reshape, np.split(flat, ends[:-1]), map(np.shape, unknowns)))

    def gradient(residual: NDArray, images: NDArray, at: Array) -> NDArray:
        weighed = enumerate((edges * each for each in _gradients(images)), 1)
        pull = add(np.roll(each, -1, axis) - each for axis, each in weighed)
        return np.concatenate(model.adjoint(residual, pull), None) + penalty * at

    def matrix(move: Array) -> NDArray:
        kspace, images = model.derivative(split(move))
        return gradient(samples.gram(kspace), images, move)

    right = gradient(samples.gram(model.kspace) - samples.back, model.images, present)
    step, _ = conjugate_gradients(System(matrix), right, None, Accuracy(CG_REDUCTION, CG_STEPS))
    return split(present - step)
