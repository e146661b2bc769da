"""The fit on the grid: the terms, the image and the coils' sensitivities together.

Sensitivities from a spoiled centre would take up the ghosts, so here they are polynomials that are
fitted anew. A step solves for the image by CG, with the polynomials and the parameters eliminated.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from mmvdist.arrays import Shape, dot, squared
from mmvdist.backends.fourier import filtered
from mmvdist.linalg.cg import Accuracy, System, conjugate_gradients
from mmvdist.mri.corrections import bands
from mmvdist.mri.corrections.fit import LEAST_NOISE, Fit, white
from mmvdist.mri.corrections.regression import Jacobian, Regression
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.forward_model import encoding
from mmvdist.mri.grid import around, subsampled, to_images, to_kspace
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.terms.term import Term, applied

FIRST_BAND, LAST_BAND = 24, 384  # samples along each axis; each band is twice as wide as the last
DEGREE = 12  # of the polynomials
# Each degree is this much smaller than the last. That keeps them tame beyond the object's edge,
# and leaves the object's own shading to the image.
DECAY = 0.65
FIRST_RIDGE = 0.3  # of their fit to the rough maps, in which a bright pixel has the weight 1
FIRST_NOISE = 1e-2  # as a share of the samples' mean power
CAUTION = 0.1  # the weight of the image's prior, which should not sway the parameters
DAMPING = 3.0  # of the polynomials' steps. What they can trade with the image then stays as it is
FAINT = 0.1  # the preconditioner takes the sensitivities' power to be at least this
ACCURACY = Accuracy(1e-5, 20, 0.03)


@dataclass(frozen=True, kw_only=True)
class JointFit(Fit):
    frame: Acquisition  # in the virtual coils
    width: int  # of the band
    coefficients: NDArray  # (coil, polynomial)
    image: NDArray

    clear = 1.05

    @classmethod
    def of(cls, frame: Acquisition, maps: NDArray) -> Self:
        """The start from the frame's rough `maps` (coil, *grid), whose phase is smooth."""
        band = bands.with_margin(frame, FIRST_BAND)
        basis = _polynomials(band.shape)
        maps = subsampled(maps, band.shape) * bands.ramp(band.shape, frame.echo).conj()
        image = np.sum(maps.conj() * to_images(band.kspace, band.axes), 0)
        weights = abs(image) / abs(image).max()
        functions = (basis * weights).reshape(len(basis), -1).T
        regression = Regression(functions, np.full(len(basis), FIRST_RIDGE), None, 0.0)
        coefficients = regression.fit((maps * weights).reshape(len(maps), -1))[0]
        noise = FIRST_NOISE * bands.power(band)
        return cls(
            band=band,
            shots=frame.shot_count,
            noise=noise,
            frame=frame,
            width=FIRST_BAND,
            coefficients=coefficients,
            image=image,
        )

    @property
    def is_wide_enough(self) -> bool:
        has_all_shots = len(self.band.own_shots) == len(self.frame.own_shots)
        return self.width > FIRST_BAND and has_all_shots

    def widened(self) -> Self | None:
        frame, width = self.frame, 2 * self.width
        if self.width >= min(max(frame.shape), LAST_BAND):
            return None
        band = bands.with_margin(frame, width)
        image = to_images(around(to_kspace(self.image, band.axes), (0, 0), band.shape), band.axes)
        return replace(self, band=band, width=width, image=image)

    def seen_from(self, shot: int) -> Self:
        movements = applied(self.terms, self.band).movements
        image = movements[shot].forward(self.image) if movements else self.image
        return replace(super().seen_from(shot), image=image)

    def power(self) -> NDArray:
        """That of the coils' images, on the coarse grid."""
        maps = np.tensordot(self.coefficients, _polynomials(self.band.shape), 1)
        return squared(maps * self.image).sum(0)

    def _linearised(self) -> "Linearised":
        band = applied(self.terms, self.band)
        basis = _polynomials(band.shape)
        maps = np.tensordot(self.coefficients, basis, 1)
        model = encoding([band], maps[None])
        (sampling,) = model.samplings
        measured = sampling.measured

        def forward(image: NDArray) -> NDArray:
            return model.forward_of(0, image[None])[:, measured]

        def adjoint(samples: NDArray) -> NDArray:
            y = np.zeros((len(samples), *band.shape), np.complex64)
            y[:, measured] = samples
            return model.adjoint_of(0, y)[0]

        data, jacobian = sampling.from_kspace(band.kspace)[:, measured], None
        if self.terms:
            changes = [term.changes(band, forward, self.image) for term in self.terms]
            shots = np.asarray(sampling.shots)[measured]
            jacobian = Jacobian(self.terms, changes, shots)
        functions = replace(model, maps=basis[None]).forward_of(0, self.image[None])[:, measured].T
        ridge = np.full(len(basis), self._damping())
        regression = Regression(functions, ridge, jacobian, self.noise)
        scale = (squared(maps).sum(0) + FAINT) ** -0.5
        prior, inverse = bands.prior(band, sampling, maps * scale, CAUTION * 2 * self.noise)
        return Linearised(forward, adjoint, regression, prior, inverse, scale, data)

    def step(self) -> Self:
        linear = self._linearised()
        jacobian, data = linear.regression.jacobian, linear.data
        if jacobian is not None:
            data = data + jacobian.forward(jacobian.values)
        image, more, values, left = linear.solve(data, self.image)
        misfit, freedom = float(dot(left, left)), 2 * left.size * (1 - 1 / len(left))
        floor = LEAST_NOISE * float(squared(data).mean())
        fit = replace(
            self,
            image=image,
            coefficients=self.coefficients + more,
            noise=max(misfit / freedom, floor),
            freedom=freedom,
            change=0.0,
        )
        if jacobian is None:
            return fit
        move = jacobian.forward(values - jacobian.values)
        change = float(dot(move, move)) / (fit.noise * freedom)
        return replace(fit, terms=jacobian.terms_at(values), change=change)

    def deviations(self, random: np.random.Generator, count: int) -> Iterator[Sequence[Term]]:
        linear = self._linearised()
        assert linear.regression.jacobian is not None
        for _ in range(count):
            errors = linear.solve(self.noise**0.5 * white(random, linear.data), None)[2]
            yield linear.regression.jacobian.terms_at(errors)

    def still(self, frame: Acquisition) -> tuple[Acquisition, NDArray]:
        """The `frame` with the band of an object that lay still, and its coils' sensitivities.

        It is the one that was fitted, but in any coils, and with the terms applied.
        """
        band = applied(self.terms, bands.with_margin(frame, self.width))
        model = encoding([band], _polynomials(band.shape)[None])
        (sampling,), image = model.samplings, self.image[None, None]
        functions = model.forward(image)[0][:, sampling.measured].T
        ridge = np.full(functions.shape[1], self._damping())
        data = sampling.from_kspace(band.kspace)[:, sampling.measured]
        coefficients = Regression(functions, ridge, None, 0.0).fit(data)[0]
        excess = model.forward(image) - Encoding(model.samplings, model.maps).forward(image)
        excess = sampling.to_kspace(np.tensordot(coefficients, excess[0], 1))
        excess = around(excess, [-k for k in frame.echo], frame.shape)
        maps = np.tensordot(coefficients, _polynomials(frame.shape), 1)
        still = replace(frame, kspace=frame.kspace - excess, movements=())
        return still, maps * bands.ramp(frame.shape, frame.echo)

    def _damping(self) -> float:
        """The ridge on a step of the polynomials' coefficients."""
        return DAMPING * self.noise * self.image.size / float(squared(self.coefficients).sum())


@dataclass(frozen=True)
class Linearised:
    """The least squares of one step, in which the `regression` holds all unknowns but the image."""

    forward: Callable[[NDArray], NDArray]
    adjoint: Callable[[NDArray], NDArray]
    regression: Regression
    prior: NDArray  # the noise variance over the image's, at each frequency
    inverse: NDArray  # the spectrum of the preconditioner
    scale: NDArray  # and its factor at each pixel, before and after
    data: NDArray

    def solve(self, data: NDArray, start: NDArray | None) -> tuple[NDArray, ...]:
        """The image, and then the results of `Regression.fit`."""

        def back(samples: NDArray) -> NDArray:
            return self.adjoint(self.regression.fit(samples)[2])

        system = System(
            lambda x: back(self.forward(np.asarray(x))) + filtered(self.prior, x, 2),
            lambda residual: self.scale * filtered(self.inverse, self.scale * residual, 2),
        )
        image = np.asarray(conjugate_gradients(system, back(data), start, ACCURACY)[0])
        return image, *self.regression.fit(data - self.forward(image))


@lru_cache(4)
def _polynomials(shape: Shape) -> NDArray:
    """(polynomial, *shape): Legendre's up to the `DEGREE`."""
    norms = np.sqrt(2 * np.arange(DEGREE + 1) + 1)
    rows, columns = (
        (legendre.legvander((np.arange(n) - n // 2) * 2 / n, DEGREE) * norms).T for n in shape
    )
    pairs = ((i, j) for i in range(DEGREE + 1) for j in range(DEGREE + 1 - i))
    products = [np.outer(rows[i], columns[j]) * DECAY ** (i + j) for i, j in pairs]
    return np.array(products, np.complex64)
