"""The `Images` of a scan: what `ImagePrior` needs of its frames, without JAX."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist import backends
from mmvdist.arrays import Array, add, along_axis, as_parts, from_parts, ratio, squared
from mmvdist.backends.blas import one_thread
from mmvdist.backends.fourier import blurred_spectrum
from mmvdist.messages import ProblemInfo
from mmvdist.mri.calibration.coils import Calibration, calibrate
from mmvdist.mri.calibration.completion import for_calibration
from mmvdist.mri.calibration.compression import compressed, strongest_coils
from mmvdist.mri.calibration.sensitivities import in_other_coils
from mmvdist.mri.checks.scan import ScanChecks
from mmvdist.mri.corrections.corrected import Corrected
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.forward_model import encoding
from mmvdist.mri.frames import Frames
from mmvdist.mri.output.variables import ScanOutputs
from mmvdist.mri.physics.by_coil import EncodingByCoil
from mmvdist.mri.systematic_errors import hidden_pull, map_error
from mmvdist.noise.level import Noise
from mmvdist.problem.helpers import Helpers
from mmvdist.problem.images import Fold, Images, Likelihood, Pace, White
from mmvdist.survey import Survey
from mmvdist.uncertainty import rings
from mmvdist.uncertainty.held_out import FOLDS, Caution, Misses, simulated_noise
from mmvdist.uncertainty.neighbours import Neighbours

DRAW_TOLERANCE = 2e-3  # a tighter one changes the error bars by under 2%
# Several coils fill the gaps near the centre of k-space by themselves, so coarser scales would only
# cost time. Scans have more fine texture than the rule for θ was trained on, and a reader wants it
# kept: an image trusts the rule's network only in part, and a series has a weaker prior.
SINGLE = Pace(
    (10, 2), 0.3, 0.6, 2.5e-3, scales=1, gain=1.18, is_cautious=True, draw_tolerance=DRAW_TOLERANCE
)
ONE_COIL = SINGLE._replace(scales=3)
SERIES = Pace((9, 2), 0.1, 0.75, 3e-3, scales=1, gain=0.6, draw_tolerance=DRAW_TOLERANCE)
# Calibration gives an upper guess at the noise. Far more than that would be a fault of the model,
# and to take it for noise would wipe out detail.
NOISE = Noise(is_stated=True, least=1e-6, most=2.0)
MAP_ERROR = 1.7  # the maps' relative squared error, over the shortfall of their eigenvalue
# A Cartesian image that gets no samples back, as after motion, loses texture that is fainter than
# the noise. Held-out samples cannot show that, so its draws get this factor.
NO_SAMPLES = 1.15
# A few lines decide the coarse rings, so their misses may be small by chance. And misses that are
# larger than expected come from errors of a shape that the draws lack.
CAUTION = Caution(np.interp(range(rings.RINGS), [5, 9], [1.5, 1.0]), power=1.25)
FOREGROUND = 0.1  # the least magnitude of a foreground pixel, over the 99th percentile


@dataclass
class ScanImages(Frames, Images):
    outputs: ScanOutputs
    checks: ScanChecks
    narrowest = 0.0  # the systematic errors may be far smaller than their draws assume
    caution = CAUTION

    @classmethod
    def of(
        cls,
        frames: Sequence[Corrected],
        calibration: Calibration,
        outputs: ScanOutputs,
        checks: ScanChecks,
        neighbours: Neighbours | None = None,
    ) -> Self:
        """Consecutive frames. Their maps have one phase, as a covariance holds its changes."""
        maps = calibration.maps_for(*(one.still or one.frame for one in frames))
        shading = [one.shading(calibration, maps) for one in frames]
        model = encoding([one.frame for one in frames], maps, shading, calibration.others)
        pairs = zip(model.samplings, frames, strict=True)
        data = np.stack([sampling.from_kspace(one.frame.kspace) for sampling, one in pairs])
        y = np.stack([calibration.mixed(one) for one in data])
        index = np.array([one.frame.vector for one in frames])
        made = {place: one for place, one in enumerate(frames) if one.names}
        noise = calibration.noise
        return cls(index, model, y, data, noise, calibration, made, neighbours, outputs, checks)

    def divided_among(self, helpers: Helpers) -> Self:
        """These frames with their coils' FFTs on those workers, if their model allows that."""
        if not isinstance(self.model, EncodingByCoil):
            return self
        return replace(self, model=replace(self.model, helpers=helpers))

    def __post_init__(self) -> None:
        samplings = self.model.samplings
        self.shape, self.holds_phase = samplings[0].shape, self.model.maps is not None
        # Only the maps of several coils tell what lies in the gaps near the centre.
        self.is_level_hidden = not self.holds_phase or self.y.shape[1] == 1
        self.is_plain = all(map(self.model.measures_image, range(len(samplings))))
        self.needs_x = not (self.is_plain and all(each.is_complete for each in samplings))
        self.others = self.model.others
        self.uses_threads = isinstance(self.model, EncodingByCoil)
        self.counts = np.array([2.0 * len(self.y[0]) * each.measured.sum() for each in samplings])

    @cached_property
    def _energy(self) -> float:
        parts = self.y.view(np.float32)
        return float(backends.of(parts).exact_dot(parts, parts))

    @property
    def model_error(self) -> float:  # type: ignore[override]
        """That of the maps. The fit takes it up into x, so the residuals cannot show it."""
        mean_square = self._energy / (2 * math.prod((*self.y.shape[:2], *self.shape)))
        return MAP_ERROR * self.calibration.shortfall * mean_square / self.noise_variance

    def survey(self) -> Survey:
        vectors, maps = len(self.y), self.model.maps
        components = 2 * vectors * len(self.y[0] if maps is None else maps)
        layout = partial(
            ProblemInfo, shape=self.shape, real=False, noise=NOISE, dtype=np.dtype("f4")
        )
        return Survey.of_data(self.y, self.counts, np.full(vectors, self.noise_variance))._replace(
            squared_gain=vectors,  # the maps have unit norm
            components=components,
            unknowns=components * math.prod(self.shape),
            layout=layout,
        )

    def normalised(self, info: ProblemInfo) -> Self:
        y, real_coils = self.y / info.y_scale, self.real_coils / info.y_scale
        variance = self.noise_variance / info.y_scale**2
        return replace(self, y=y, real_coils=real_coils, noise_variance=variance)

    def likelihood(self, backend: ModuleType) -> Likelihood:
        variance, energy = self.noise_variance, self._energy
        mixing = strongest_coils(self.model, variance * self.counts.sum() / (energy or 1))
        maps = None if self.model.maps is None else compressed(mixing, self.model.maps)
        model = replace(self.model, maps=maps)
        gram, back = model.gram(backend), _unknowns(model.adjoint(compressed(mixing, self.y)))
        both_backs = backend.asarray(back + _unknowns(self.model.adjoint(self.y)))

        def misfit(x: Array, product: Array) -> float:
            # The coils that the compression left out are taken to be fitted well.
            unexplained = (energy - backend.exact_dot(x, both_backs)) / variance
            return max(unexplained + backend.exact_dot(x, product), 0.0)

        def noise(white: White) -> Array:
            on_data = np.empty_like(self.y)
            on_data.real, on_data.imag = white((2, *self.y.shape))
            back = _unknowns(model.adjoint(compressed(mixing, on_data)))
            return backend.asarray(back / variance**0.5)

        shares = np.array([sampling.spectra[1].mean() / variance for sampling in model.samplings])
        nearest = model.samplings[0].spectra[1] / variance
        power = 1 if maps is None else squared(maps).sum(1).reshape(len(maps), -1)
        diagonal = along_axis(shares, 0, back.ndim) * power
        spectrum = nearest if maps is None else blurred_spectrum(nearest, maps[0])
        return Likelihood(
            back=backend.asarray(back / variance),
            gram=lambda x: gram(x) / variance,
            diagonal=backend.asarray(np.broadcast_to(diagonal, back.shape)),
            spectra=backend.asarray(spectrum[None]),
            misfit=misfit,
            noise=noise,
        )

    def start(self, likelihood: Likelihood) -> tuple[Array, None]:
        """The multiple of each zero-filled image that fits the data best."""
        back = likelihood.back * self.noise_variance
        top = np.sum(back * likelihood.back, (1, 2, 3))
        bottom = np.sum(back * likelihood.gram(back), (1, 2, 3))
        return back * along_axis(ratio(top, bottom), 0, back.ndim), None

    def signal(self, x: Array) -> NDArray:
        return from_parts(np.asarray(x), 1).reshape(len(x), -1, *self.shape)

    def systematic_errors(
        self, x: Array, pull: Array, noise_factor: float, random: np.random.Generator
    ) -> NDArray:
        right = hidden_pull(np.asarray(pull), self.model, random)
        if share := MAP_ERROR * self.calibration.shortfall:
            data = map_error(self.model, self.signal(x), share, random)
            right += _unknowns(self.model.adjoint(data)) / (noise_factor * self.noise_variance)
        return right

    def widened(self, deviation: Array, factors: NDArray | None) -> NDArray:
        factor = 1 if self.is_plain or not self.model.samplings[0].is_on_grid else NO_SAMPLES
        return super().widened(deviation, None if factors is None else factor * factors)

    def fold(self, number: int) -> Fold:
        samplings = self.model.samplings
        counts = self._held_out(number)[:, None]
        fewer = [each.without(own[0] > 0) for each, own in zip(samplings, counts, strict=True)]
        model = replace(self.model, samplings=fewer)
        rest = replace(self, model=model, y=self.y * (counts == 0))
        if self.calibration.drift is not None and self.is_plain and samplings[0].is_on_grid:
            rest = rest._with_maps_found_again()
        whole = replace(self.model, maps=rest.model.maps)

        def misses(x: NDArray, deviation: NDArray, noise_factor: float) -> Misses:
            images, variances = self.signal(x), np.full(len(x), noise_factor * self.noise_variance)
            noise = simulated_noise(self.y, variances, self.index, number)

            def power(data: NDArray, signal: NDArray) -> NDArray:
                missed = whole.adjoint(np.sqrt(counts) * (data - whole.forward(signal)))
                return rings.power(_visible(images, missed, self.others))

            return Misses(power(self.y, images), power(noise, self.signal(deviation)))

        return Fold(rest, misses)

    def _held_out(self, number: int) -> NDArray:
        """How much a miss counts on each sample (vector, *sampled) of a fold, and 0 on the rest."""
        samplings, first = self.model.samplings, self.model.samplings[0]
        frames = list(zip(samplings, self.y, self.index, strict=True))
        if all(sampling.is_like(first) for sampling in samplings):
            return np.stack([sampling.fold(number, y) for sampling, y, _ in frames])
        counts = np.stack([each.fold((number + at) % FOLDS, y) for each, y, at in frames])
        if not first.is_on_grid:
            return counts
        # The samples that all frames have are left out of all, or the others would fill them in.
        common = np.all([sampling.measured for sampling in samplings], 0)
        if not common.any():
            return counts
        is_held = first.without(~common).fold(number, self.y[0]) > 0
        of_all = [add(each.fold(n, y) for n in range(FOLDS)) for each, y, _ in frames]
        return np.where(common, is_held * np.stack(of_all), counts)

    @one_thread()
    def _with_maps_found_again(self) -> Self:
        """These frames with maps from just the samples that their model has.

        Maps from a centre with gaps were fitted to the very samples that a fold is to predict, and
        would hide their own error.
        """
        pairs = zip(self.model.samplings, self.real_coils, strict=True)
        frames = [
            Acquisition(each.to_kspace(y), fft.fftshift(each.measured), self.shape)
            for each, y in pairs
        ]
        calibration = calibrate(for_calibration(frames), sets=len(np.asarray(self.model.maps)))
        if (maps := calibration.maps_for(*frames)) is None:
            return self
        into_own_coils = np.linalg.pinv(self.calibration.unmixing) @ calibration.unmixing
        maps = in_other_coils(maps, into_own_coils)
        return replace(self, model=replace(self.model, maps=maps))


def _unknowns(images: NDArray) -> NDArray:
    return as_parts(images.reshape(*images.shape[:2], -1), 1)


def _visible(images: NDArray, change: NDArray, others: int) -> NDArray:
    """The first-order effect of `change` on the magnitude of `images`, and 0 in the background."""
    images, change = (stacks[:, : stacks.shape[1] - others] for stacks in (images, change))
    size = np.sqrt(squared(images).sum(1))
    is_bright = size > FOREGROUND * np.percentile(size, 99)
    return np.sum(images.conj() * change, 1).real / np.where(is_bright, size, np.inf)
