"""The centre of k-space where it has gaps, from an image and smooth maps that are fitted together.

This is nonlinear inversion by regularised Gauss-Newton steps (Uecker et al., 2008), with a second
set for an object that folds over (Holme et al., 2019). It runs on a coarse grid, and only its
k-space is kept: ESPIRiT makes the maps of that, as it does of a measured centre.

Frames that take turns at the lines see one image, each times a smooth factor of its own, since
the phase of an echo grows with its time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy import fft

from mmvdist.operators.base import squared

SIDE = 64  # of the coarse grid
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
CYCLES = np.arange(-12, 13) / 2


class Unknowns(NamedTuple):
    spectra: Any  # (set, *grid): the images' k-space, times the `_emphasis`
    maps: Any  # (set, coil, wave, wave)
    factors: Any  # (frame, wave, wave)


class Completed(NamedTuple):
    kspace: NDArray
    drift: float  # its relative change over the last steps: large if the data leave it open


def complete(kspace: NDArray, patterns: NDArray) -> Completed:
    """`kspace` (frame, coil, ky, kx) with the gaps in its `patterns` (frame, ky, kx) filled."""
    frames, coils, *grid = kspace.shape
    weights = fft.ifftshift(patterns, (1, 2))[:, None] * _emphasis(grid)
    data = fft.ifftshift(kspace, (2, 3)) * weights
    unit = np.linalg.norm(data) / (NORM * frames**0.5)
    sets = 1 if coils <= FEW_COILS else 2
    spectra = np.zeros((sets, *grid), np.complex64)
    spectra[0, 0, 0] = np.sqrt(spectra[0].size)  # an image of ones
    waves = (len(CYCLES), len(CYCLES))
    maps, factors = (np.zeros((*lead, *waves), np.complex64) for lead in ((sets, coils), (frames,)))
    unknowns, data = Unknowns(spectra, maps, factors), (data / unit).astype(np.complex64)
    for step in range(STEPS):
        if sets > 1 and step == (SECOND_SET_STEP if frames == 1 else SECOND_SET_STEP_IN_SERIES):
            unknowns = _with_second_image(unknowns)
        penalty = max(0.5**step, LEAST_WEIGHT)
        edge_penalty = EDGE_WEIGHT * penalty if step >= FIRST_EDGE_STEP else 0.0
        unknowns = _newton_step(unknowns, data, weights, penalty, edge_penalty)
        if step == STEPS - 1 - DRIFT_STEPS:
            earlier = _kspace(unknowns)
    fitted = np.asarray(_kspace(unknowns))
    sizes = [np.linalg.norm(each * _emphasis(grid)) for each in (fitted - earlier, fitted)]
    filled = np.where(patterns[:, None], kspace, fft.fftshift(fitted, (2, 3)) * unit)
    return Completed(filled, float(sizes[0] / sizes[1]))


def _emphasis(grid: Any) -> NDArray:
    """A weight that grows with the frequency. Without it the few strongest samples decide all."""
    rows, columns = (fft.fftfreq(n, 1 / n) ** 2 for n in grid)
    return ((1 + np.add.outer(rows, columns) / 16) ** 0.25).astype(np.float32)


def _smooth(coefficients: Array, grid: Any) -> Array:
    """Functions on the grid, in which quick waves have little weight."""
    weights = (1 + np.add.outer(CYCLES**2, CYCLES**2) / 16) ** -3
    weights = (0.1 * weights / np.linalg.norm(weights)).astype(np.float32)
    rows, columns = (np.exp(2j * np.pi * np.outer(fft.fftfreq(n), CYCLES)) for n in grid)
    rows, columns = rows.astype(np.complex64), columns.astype(np.complex64)
    return jnp.matmul(rows, coefficients * weights) @ columns.T


def _images(spectra: Array) -> Array:
    return jnp.fft.ifft2(spectra / _emphasis(spectra.shape[1:]), norm="ortho")


@jax.jit
def _kspace(unknowns: Unknowns) -> Array:
    """The model's k-space, (frame, coil, *grid) in `fft` order."""
    images, grid = _images(unknowns.spectra), unknowns.spectra.shape[1:]
    coils = sum(_smooth(maps, grid) * one for maps, one in zip(unknowns.maps, images, strict=True))
    if len(unknowns.factors) == 1:
        return jnp.fft.fft2(coils, norm="ortho")[None]
    factors = 1 + FACTOR_SCALE * _smooth(unknowns.factors, grid)
    return jnp.fft.fft2(factors[:, None] * coils, norm="ortho")


def _with_second_image(unknowns: Unknowns) -> Unknowns:
    """A weak wave as the second image: zero would stay zero, and a constant copy the first."""
    spectra = np.array(unknowns.spectra)
    spectra[1, 1, 1] = 0.3 * np.linalg.norm(spectra[0])
    return unknowns._replace(spectra=spectra)


def _gradients(spectra: Array) -> Array:
    images = _images(spectra)
    return jnp.stack([jnp.roll(images, 1, axis) - images for axis in (1, 2)])


def _edge_weights(spectra: Array) -> Array:
    """Small where the images have edges. Reweighting so makes them piecewise smooth."""
    energy = squared(_gradients(spectra)).sum(0)
    for axis in (1, 2):
        energy = (jnp.roll(energy, 1, axis) + 2 * energy + jnp.roll(energy, -1, axis)) / 4
    return (energy / (energy[0].mean() + 1e-20) + 0.03) ** -0.5


@jax.jit
def _newton_step(
    unknowns: Unknowns, data: Array, weights: Array, penalty: Any, edge_penalty: Any
) -> Unknowns:
    """Minimise ‖residuals‖² + penalty · ‖unknowns‖², with the residuals linearised."""
    edges = edge_penalty**0.5 * _edge_weights(unknowns.spectra)

    def residuals(at: Unknowns) -> tuple[Array, Array]:
        return weights * _kspace(at) - data, edges * _gradients(at.spectra)

    present, jacobian = jax.linearize(residuals, unknowns)
    transpose, conjugate = jax.linear_transpose(jacobian, unknowns), partial(jax.tree.map, jnp.conj)

    def gradient(residual: Any, at: Unknowns) -> Unknowns:
        (pulled,) = conjugate(transpose(conjugate(residual)))
        return jax.tree.map(lambda a, b: a + penalty * b, pulled, at)

    step, _ = jax.scipy.sparse.linalg.cg(
        lambda move: gradient(jacobian(move), move),
        gradient(present, unknowns),
        tol=CG_REDUCTION,
        maxiter=CG_STEPS,
    )
    return jax.tree.map(jnp.subtract, unknowns, step)
