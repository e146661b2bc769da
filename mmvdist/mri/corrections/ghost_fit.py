"""The phase between the two directions of EPI, from the image itself.

With maps from other data, the lines of one direction predict those of the other. Without them, the
right phase leaves the fewest sources in each small part of the image.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Mask, add, squared
from mmvdist.io.raw.epi.navigators import phase_ramp
from mmvdist.linalg.cg import Accuracy
from mmvdist.mri.calibration.coils import Calibration
from mmvdist.mri.calibration.completion import shift_off_the_edge
from mmvdist.mri.corrections.fit import strongest
from mmvdist.mri.corrections.pilot import Pilot
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.centre import find_echo
from mmvdist.mri.grid import around, to_images
from mmvdist.mri.terms.ghost import Ghost

COILS = 8  # so many virtual coils are fitted at most, for each of any simultaneous slices
SAMPLES, NOISE = 48, 3e-2  # as for the `Pilot`. Half of the lines leave more to the prior
ACCURACY = Accuracy(1e-4, 30)
CLEAR = 1.05  # after navigators, the misfit must be this many times larger without the term
SIDE = 64  # of the coarse image, without maps
PART = 8  # its columns are judged in parts of so many pixels
FLOOR = 1e-3  # a source with this share of the parts' mean power counts as half of one


def by_maps(parts: Sequence[Acquisition], calibration: Calibration, is_navigated: bool) -> Ghost:
    """The phase under which one image fits both directions best, in each part of a frame."""
    coils = COILS * len(calibration.weighted_maps)
    mixing, maps = calibration.mixing[:coils], calibration.weighted_maps[:, :coils]
    pilots = [Pilot(part, mixing / calibration.unit, maps, SAMPLES, NOISE) for part in parts]
    products, width = add(map(_products, pilots)), parts[0].shape[parts[0].line_axis or -1]
    phase, slope = phase_ramp(products)
    if is_navigated:
        turns = np.exp(-1j * (phase + slope * (np.arange(len(products)) - len(products) // 2)))
        misfit = sum(pilot.misfit for pilot in pilots)
        if misfit < CLEAR * (misfit - 2 * np.sum(products * (turns - 1)).real):
            phase = slope = 0.0
    return Ghost(np.array([[phase, slope * len(products) / width]]))


def _products(pilot: Pilot) -> NDArray:
    """For each column, that of the forward lines with what the backward ones predict of them."""
    backwards = pilot.sampling.arranged(np.asarray(pilot.band.backwards))
    predicted = pilot.model.forward_of(0, pilot.image_of(pilot.y * backwards, ACCURACY))
    return np.sum((pilot.y * ~backwards).conj() * predicted, (0, -3 - (pilot.line_axis or -1)))


def by_rank(kspace: NDArray, backwards: Mask, line_axis: int, is_navigated: bool) -> Ghost:
    """The phase that minimises the log determinants of the coils' local covariances.

    A ghost adds a source to the place where it falls, and takes none away from its own.
    """
    kspace, lines = np.moveaxis(kspace, line_axis, -1), np.asarray(backwards.any(line_axis))
    echo, width = find_echo(kspace), min(SIDE, kspace.shape[-1])
    band, is_back = around(kspace, echo, (SIDE, width)), around(lines, echo[:1], (SIDE,))
    band = strongest(band.astype(complex), COILS)
    ahead, back = (to_images(band * own[:, None], (1, 2)) for own in (~is_back, is_back))
    places = np.stack([np.ones(width), (np.arange(width) - width // 2) / width])
    values = _fewest_sources(ahead, back, places, is_navigated)
    if not is_navigated:
        # A further half turn only moves the object, by half of the field of view that it folds in.
        values[0] = np.angle(np.exp(2j * values[0])) / 2
        profile = squared(ahead + np.exp(-1j * values @ places) * back).sum((0, 2))
        sets = [np.flatnonzero(band.any((0, 2)) & own) for own in (~is_back, is_back)]
        if all(map(len, sets)):
            share = shift_off_the_edge(sets, profile)
            values[0] -= 2 * np.pi * share * (sets[1][0] - sets[0][0])
    return Ghost(values[None] / [1, kspace.shape[-1]])


def _fewest_sources(ahead: NDArray, back: NDArray, places: NDArray, is_near: bool) -> NDArray:
    """The coefficients of `places` (2, column), for the images (coil, row, column) of each way."""
    from scipy import optimize  # it is slow to import

    ahead, back = (
        images.reshape(len(images), -1, PART, images.shape[-1]).transpose(3, 1, 0, 2)
        for images in (ahead, back)
    )
    own, cross = ahead @ ahead.conj().mT + back @ back.conj().mT, back @ ahead.conj().mT
    own += (FLOOR * np.trace(own, 0, 2, 3).real.mean() or 1) * np.eye(own.shape[-1])

    def objective(values: NDArray) -> tuple[float, NDArray]:
        turned = np.exp(-1j * values @ places)[:, None, None, None] * cross
        covariances = own + turned + turned.conj().mT
        slopes = 2 * np.sum(np.linalg.inv(covariances) * turned.mT, (2, 3)).imag.mean(1)
        return np.linalg.slogdet(covariances)[1].mean(), places @ slopes / len(slopes)

    start = np.zeros(2)
    if not is_near:  # to second order, the objective is a cosine of twice the phase
        relative = np.linalg.solve(own, cross)
        phase, slope = phase_ramp(np.sum(relative * relative.mT, (1, 2, 3)))
        start = np.array([phase, slope * len(own)]) / 2
    return np.asarray(optimize.minimize(objective, start, jac=True, tol=1e-3).x)


def with_sound_reference(frame: Acquisition, is_navigated: bool) -> Acquisition:
    """`frame` without the ghost of its reference lines, if those are EPI too."""
    backwards, axis = frame.reference_backwards, frame.line_axis or -1
    if backwards is None or frame.reference is None or not frame.reference[:, backwards].any():
        return frame
    ghost = by_rank(frame.reference, backwards, axis, is_navigated)
    reference, overlapping = (
        None if lines is None else ghost.removed(lines, backwards, axis) * (lines != 0)
        for lines in (frame.reference, frame.overlapping)
    )
    return replace(frame, reference=reference, overlapping=overlapping)
