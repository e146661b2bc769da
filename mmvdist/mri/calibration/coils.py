"""What a scan tells about its coils: their noise, how few suffice, and their sensitivities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mmvdist.arrays import ratio, squared
from mmvdist.errors import InputError
from mmvdist.mri.calibration import completion, noise
from mmvdist.mri.calibration.espirit import espirit
from mmvdist.mri.calibration.nlinv import FEW_COILS
from mmvdist.mri.calibration.sensitivities import in_other_coils, with_real_coil
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.centre import SMALLEST, Centre, centre_of

MAX_COILS = 16  # more are compressed to this many
PHASE_BLUR = 0.1  # the width of the blur that matches frames' phases, over the field of view
BACKGROUND = 0.03  # the magnitude that `weighted_maps` allow anywhere, over that of the object
# The share of the largest singular value below which ESPIRiT sees no signal, by kind of centre.
CARTESIAN_THRESHOLD, GRIDDED_THRESHOLD = 3e-3, 3e-2


@dataclass(frozen=True)
class Calibration:
    """Virtual coils are mixtures of the real ones in which the noise is white."""

    mixing: NDArray  # (virtual, coil); it keeps the data's units
    unmixing: NDArray  # (coil, virtual)
    noise: float  # an upper guess at the variance of one real component in a virtual coil
    maps: NDArray | None  # (set, virtual, *shape), of unit norm; None if they cannot be found
    shortfall: float  # as `espirit` gives it, and 0 for maps from elsewhere
    centre: Centre  # of the first frame, in virtual coils and over `unit`
    unit: float  # the largest magnitude of a sample
    drift: float | None  # if that centre had gaps: `nlinv.Completed.drift`
    scanned_noise: float | None  # as `noise`, by the noise scan alone
    overlapping: Sequence["Calibration"] = ()  # of the slices that were excited with this one

    def mixed(self, values: NDArray) -> NDArray:
        """An array with coils on its first axis, in virtual coils."""
        return np.tensordot(self.mixing, values, 1)

    def coil_maps(self, as_given: bool) -> NDArray | None:
        """The maps of the real coils, for the result."""
        if self.maps is None:
            return None
        maps = in_other_coils(self.maps, self.unmixing)
        return maps if as_given else with_real_coil(maps)

    @property
    def others(self) -> int:
        """How many sets of maps the `overlapping` slices have."""
        return sum(len(np.asarray(other.maps)) for other in self.overlapping)

    def maps_for(self, *frames: Acquisition) -> NDArray | None:
        """The maps with the phase of the frames' blurred image, which leaves that nearly real.

        The sets of any `overlapping` slices follow this one's own.
        """
        if self.maps is None:
            return None
        plain = [one for one in frames if one.overlapping is None and one.shot_phases is None]
        centres = [_in_virtual_coils(one.own_centre, self.mixing / self.unit) for one in plain]
        others = [other.phased_maps() for other in self.overlapping]
        return np.concatenate([self.phased_maps(centres), *others])

    def phased_maps(self, centres: Sequence[Centre] = ()) -> NDArray:
        """This slice's maps with the phase of those `centres` that suffice, or else of its own."""
        maps = np.asarray(self.maps)
        shape = maps.shape[2:]
        centres = [centre for centre in centres if centre.is_enough(shape)] or [self.centre]
        if not centres[0].is_enough(shape):
            return maps
        images = ((maps.conj() * one.images(shape)).sum(1, keepdims=True) for one in centres)
        return maps * np.exp(1j * np.angle(reduce(_added_in_phase, images)))

    @cached_property
    def weighted_maps(self) -> NDArray:
        """(slice, coil, *grid): each slice's first set, times the magnitude of its blurred image.

        A fit under these knows where the object lies.
        """
        maps = self.phased_maps()[:1]
        if self.centre.is_enough(maps.shape[2:]):
            power = squared(self.centre.images(maps.shape[2:])).sum(0)
            maps = maps * (np.sqrt(ratio(power * power.sum(), squared(power).sum())) + BACKGROUND)
        return np.concatenate([maps, *(other.weighted_maps for other in self.overlapping)])


def _added_in_phase(total: NDArray, image: NDArray) -> NDArray:
    """The sum of both images, after a very smooth phase has aligned `image` with `total`."""
    widths = [PHASE_BLUR * n for n in image.shape[2:]]
    overlap = gaussian_filter(total * image.conj(), (0, 0, *widths))
    return total + image * np.exp(1j * np.angle(overlap))


def calibrate(
    frames: Sequence[Acquisition], covariance: NDArray | None = None, sets: int | None = None
) -> Calibration:
    """Whiten, compress and find maps. `covariance` is E[n nᴴ] from a noise scan, if any.

    The `frames` are those that `completion.for_calibration` chose. `sets` is the number of sets of
    maps, which by default depends on whether the object folds over.
    """
    has_gaps = completion.has_gaps(frames[0])
    first = completion.merged(frames) if has_gaps else frames[0]
    samples, shape = first.kspace[:, first.pattern], first.shape
    unit = float(abs(samples).max()) or 1.0
    outskirts = first.outskirts().astype(complex) / unit
    covariance = None if covariance is None else covariance.astype(complex) / unit**2
    mixing, unmixing, level = noise.whitening(outskirts, covariance)
    scanned = None if covariance is None else level * unit**2 / 2

    completes = has_gaps and first.maps is None and completion.can_complete(first)
    has_maps = completes or first.maps is not None or first.centre.is_enough(shape)
    if has_maps or len(samples) > MAX_COILS:
        principal = _principal_coils(mixing @ (samples / unit))
        mixing, unmixing = principal.conj().T @ mixing, unmixing @ principal
    mixing, unmixing = mixing.astype(np.complex64), unmixing.astype(np.complex64)

    drift = None
    if completes:
        centres, drift = completion.completed_centres(frames, first.echo, mixing / unit)
    else:
        sources = [first] if has_gaps else frames
        centres = [_in_virtual_coils(one.centre, mixing / unit) for one in sources]
    bound = max(level, float(np.mean(abs(mixing @ outskirts) ** 2)))
    if not has_gaps and first.trajectory is None and len(mixing) > 1:
        at_centre = noise.level_at_centre(centres[0].values)
        if at_centre > noise.FILTERED * bound:
            level = bound = at_centre

    maps, shortfall = (
        _find_maps(first, centres, mixing, level, sets, drift) if has_maps else (None, 0.0)
    )
    variance = bound * unit**2 / 2
    own = Calibration(mixing, unmixing, variance, maps, shortfall, centres[0], unit, drift, scanned)
    if first.overlapping is None:
        return own
    return replace(own, overlapping=[_of_other(own, lines, level) for lines in first.overlapping])


def _of_other(own: Calibration, reference: NDArray, level: float) -> Calibration:
    """That of an overlapping slice, in the same virtual coils."""
    centre = _in_virtual_coils(centre_of(reference), own.mixing / own.unit)
    shape = reference.shape[1:]
    if own.maps is None or not centre.is_enough(shape):
        raise InputError(
            f"simultaneous slices each need {SMALLEST} reference lines at the centre of k-space, "
            "with no gaps between them: give a scan that has those"
        )
    maps, _ = espirit([centre.values], shape, level, None, CARTESIAN_THRESHOLD)
    return replace(own, maps=maps, centre=centre)


def _find_maps(
    scan: Acquisition,
    centres: list[Centre],
    mixing: NDArray,
    level: float,
    sets: int | None,
    drift: float | None,
) -> tuple[NDArray, float]:
    """As `espirit`, from the user's maps or from `centres` whose noise has this `level`."""
    if scan.maps is not None:
        return in_other_coils(scan.maps, mixing), 0.0
    if len(mixing) == 1:
        return np.ones((1, 1, *scan.shape), np.complex64), 0.0
    boxes = [centre.values for centre in centres]
    if scan.trajectory is not None:
        # Off the grid nothing folds over, and the centre is only as good as its gridding.
        threshold = GRIDDED_THRESHOLD if drift is None else CARTESIAN_THRESHOLD
        return espirit(boxes, scan.shape, level, sets or 1, threshold)
    # An uncertain centre may hide that the object folds over, which one set cannot model.
    uncertain = drift is not None and drift > completion.MOST_DRIFT
    if sets is None and uncertain and len(mixing) > FEW_COILS:
        sets = 2
    return espirit(boxes, scan.shape, level, sets, CARTESIAN_THRESHOLD)


def _principal_coils(white: NDArray) -> NDArray:
    """(coil, virtual): the strongest directions of the samples `white` (coil, sample)."""
    energies, principal = np.linalg.eigh(white @ white.conj().T)
    return principal[:, energies >= noise.QUIET * energies[-1]][:, ::-1][:, :MAX_COILS]


def _in_virtual_coils(centre: Centre, mixing: NDArray) -> Centre:
    return centre._replace(values=np.tensordot(mixing, centre.values, 1))
