"""The fit of a smooth phase for each shot, under maps that come from other data.

Each shot alone gives a rough image, and so a first phase (Chen et al., 2013, MUSE). Gauss-Newton
steps then move the phases and the one image together, in bands that widen. A phase is a sum of
cosines, whose coefficients have a Gaussian prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mmvdist.arrays import Array, Shape, dot, ratio, squared
from mmvdist.backends.fourier import filtered
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.mri.corrections import bands
from mmvdist.mri.corrections.fit import LEAST_NOISE, MOST_STEPS, SETTLED
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.forward_model import encoding
from mmvdist.mri.grid import along_each, around, subsampled, to_images, to_kspace
from mmvdist.mri.terms.shot_phase import ShotPhase
from mmvdist.mri.terms.smooth_phase import SmoothPhase, cosines

COSINES = 12  # along each axis
# A coefficient's prior variance is STD² / (1 + (order / CORNER)²)^FALL.
STD, CORNER, FALL = 2.0, 2.0, 3.0
FIRST_BAND, LAST_BAND = 32, 64
FIRST_NOISE = 1e-3  # as a share of the samples' mean power
BLUR = 0.03  # of an image whose phase is taken, over the field of view
RIDGE = 1e-3  # the weight of the prior in a phase's fit to an image, over the image's mean power
SURE = 0.15  # with less `scatter`, the shots' own images give first phases that can be trusted
ACCURACY = Accuracy(1e-5, 25, 0.05)


@dataclass(frozen=True)
class PhaseFit:
    frame: Acquisition  # in the virtual coils
    maps: NDArray  # (coil, *grid), with the phase of the reference
    width: int  # of the band
    coefficients: NDArray  # (shot, cosine, cosine)
    image: NDArray
    noise: float  # the variance of one real component, as the residuals show it
    scatter: float  # the share of the power of each shot's own image that the others lack

    @classmethod
    def of(cls, frame: Acquisition, maps: NDArray, weighted: NDArray) -> Self:
        """The finished fit. The `weighted` maps are times the reference's magnitude.

        If a shot has too few lines to give an image alone, phases of 0 may be the better start.
        """
        shots = Shots(frame, weighted, FIRST_BAND)
        noise = FIRST_NOISE * bands.power(shots.band)
        prior, _ = shots.spectra(2 * noise)
        system = System(lambda x: shots.normal(np.asarray(x)) + filtered(prior, x, 2))
        alone = np.asarray(conjugate_gradients(system, shots.back, None, Accuracy(1e-4, 40))[0])
        alone = alone * np.sqrt(squared(shots.maps).sum(0))
        coefficients = np.stack([_phase_of(image) for image in alone])
        aligned = alone * _factors(coefficients, shots.band.shape).conj()
        blurred = _blurred(aligned)
        scatter = 1 - float(ratio(squared(blurred.mean(0)).mean(), squared(blurred).mean()))
        fit = cls(frame, maps, FIRST_BAND, coefficients, aligned.mean(0), noise, scatter)
        starts = [fit] if scatter < SURE else [fit, replace(fit, coefficients=0 * coefficients)]
        fit = min((start.settled() for start in starts), key=lambda each: each.noise)
        while wider := fit.widened():
            fit = wider.settled()
        return fit

    def settled(self) -> Self:
        shots, fit = Shots(self.frame, self.maps, self.width), self
        for _ in range(MOST_STEPS):
            last, fit = fit, fit._step(shots)
            if last is not self and fit.noise > (1 - SETTLED) * last.noise:
                break
        return fit

    def widened(self) -> Self | None:
        """This fit as the start for the next band, or None if it has the last."""
        if self.width >= min(max(self.frame.shape), LAST_BAND):
            return None
        grid = bands.with_margin(self.frame, 2 * self.width).shape
        image = to_images(around(to_kspace(self.image, (0, 1)), (0, 0), grid), (0, 1))
        return replace(self, width=2 * self.width, image=image)

    def term(self) -> SmoothPhase:
        """What all shots share passes for the image. It goes to the shots, so the image is real."""
        coefficients = self.coefficients + _phase_of(self.image)
        values = np.zeros((self.frame.shot_count, COSINES**2))
        values[self.frame.own_shots] = coefficients.reshape(len(coefficients), -1)
        return SmoothPhase(values, self.frame.shape)

    def constant_term(self) -> ShotPhase:
        """The nearest phases that do not vary across the image."""
        values, power = np.zeros((self.frame.shot_count, 1)), squared(self.image)
        factors = _factors(self.coefficients, power.shape)
        differences = factors * np.exp(-1j * np.angle(factors[0]))
        values[self.frame.own_shots, 0] = np.angle(np.sum(differences * power, (1, 2)))
        return ShotPhase(values)

    def _step(self, shots: "Shots") -> Self:
        """The unknowns of its least squares are the image, and then the coefficients."""
        factors, shape = _factors(self.coefficients, self.image.shape), self.image.shape
        turned, basis = 1j * factors * self.image, cosines(shape, COSINES)
        prior, inverse = shots.spectra(2 * self.noise)
        ridge = self.noise * _precisions()
        power = squared(self.image) / len(factors)
        covariance = np.linalg.inv(_gram(basis, power) + np.diag(ridge.ravel()))

        def split(flat: Array) -> tuple[NDArray, NDArray]:
            image, coefficients = np.split(flat, [self.image.size])
            return image.reshape(shape), coefficients.real.reshape(self.coefficients.shape)

        def joined(image: NDArray, coefficients: NDArray) -> NDArray:
            return np.concatenate([image, coefficients], None, dtype=np.complex64)

        def pull(seen: NDArray, image: NDArray, coefficients: NDArray) -> NDArray:
            """The gradient, from that by each shot's image and from the priors."""
            of_phases = along_each([one.T for one in basis], (turned.conj() * seen).real)
            of_image = (factors.conj() * seen).sum(0) + filtered(prior, image, 2)
            return joined(of_image, of_phases + ridge * coefficients)

        def matrix(move: Array) -> NDArray:
            image, coefficients = split(move)
            change = factors * image + turned * along_each(basis, coefficients)
            return pull(shots.normal(change), image, coefficients)

        def precondition(residual: Array) -> NDArray:
            image, coefficients = split(residual)
            flat = coefficients.reshape(len(coefficients), -1)
            return joined(filtered(inverse, image, 2), flat @ covariance)

        seen = shots.normal(factors * self.image) - shots.back
        right = pull(seen, self.image, self.coefficients)
        step, _ = conjugate_gradients(System(matrix, precondition), right, None, ACCURACY)
        of_image, of_phases = split(step)
        image, coefficients = self.image - of_image, self.coefficients - of_phases
        noise = shots.noise_left(_factors(coefficients, shape) * image)
        return replace(self, coefficients=coefficients, image=image, noise=noise)


class Shots:
    """A band of the `frame`, in which each shot sees an image of its own, (shot, *grid)."""

    def __init__(self, frame: Acquisition, maps: NDArray, width: int):
        self.band = band = bands.with_margin(frame, width)
        self.maps = subsampled(maps, band.shape) * bands.ramp(band.shape, frame.echo).conj()
        self.model = encoding(band.by_shot(frame.own_shots), self.maps[None])
        self.y = np.stack([own.from_kspace(band.kspace) for own in self.model.samplings])

    @cached_property
    def back(self) -> NDArray:
        return self.model.adjoint(self.y)[:, 0]

    def normal(self, images: NDArray) -> NDArray:
        return self.model.adjoint(self.model.forward(images[:, None]))[:, 0]

    def spectra(self, noise: float) -> tuple[NDArray, NDArray]:
        """As `bands.prior`, for the image that all shots share."""
        (sampling,) = encoding([replace(self.band, field=None)], None).samplings
        return bands.prior(self.band, sampling, self.maps, noise)

    def noise_left(self, images: NDArray) -> float:
        left = self.y - self.model.forward(images[:, None])
        freedom = 2 * (len(self.maps) - 1) * np.count_nonzero(self.band.pattern)
        return max(float(dot(left, left)) / freedom, LEAST_NOISE * bands.power(self.band))


def _factors(coefficients: NDArray, shape: Shape) -> NDArray:
    return np.exp(1j * along_each(cosines(shape, COSINES), coefficients.astype(np.float32)))


def _precisions() -> NDArray:
    orders = np.add.outer(*[np.arange(COSINES) ** 2] * 2)
    return (1 + orders / CORNER**2) ** FALL / STD**2


def _gram(basis: list[NDArray], weights: NDArray) -> NDArray:
    """That of the products of a `basis` for each axis, under the pixels' `weights`."""
    pairs = [(own[:, None] * own[:, :, None]).reshape(len(own), -1).T for own in basis]
    products = along_each(pairs, weights.astype(float)).reshape((COSINES,) * 4)
    return products.swapaxes(1, 2).reshape(COSINES**2, -1)


def _blurred(images: NDArray) -> NDArray:
    return gaussian_filter(images, np.multiply(images.shape[-2:], BLUR), axes=(-2, -1))


def _phase_of(image: NDArray) -> NDArray:
    """The coefficients of its smooth phase. They fit its steps, which do not wrap."""
    image = _blurred(image)
    rows, columns = cosines(image.shape, COSINES)
    matrix, right = np.zeros((COSINES**2,) * 2), np.zeros((COSINES,) * 2)
    for steps, basis in (
        (image[1:] * image[:-1].conj(), [np.diff(rows, axis=0), columns]),
        (image[:, 1:] * image[:, :-1].conj(), [rows, np.diff(columns, axis=0)]),
    ):
        matrix += _gram(basis, abs(steps))
        right += along_each([one.T for one in basis], abs(steps) * np.angle(steps))
    matrix += np.diag(RIDGE * (squared(image).mean() or 1) * _precisions().ravel())
    coefficients = np.linalg.solve(matrix, right.ravel()).reshape(right.shape)
    left = image * abs(image) * np.exp(-1j * along_each([rows, columns], coefficients))
    coefficients[0, 0] = np.angle(left.sum())
    return coefficients
