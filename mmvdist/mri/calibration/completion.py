"""Which frames calibrate together, and their centres where no frame has one without gaps."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.arrays import last_axes
from mmvdist.mri.calibration import nlinv
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.centre import LARGEST, SMALLEST, Centre
from mmvdist.mri.data.gridding import mean_gap
from mmvdist.mri.grid import around, cropped, to_images

MOST_FRAMES = 16  # that calibrate together
GRIDDED_SMALLEST = 16  # off the grid, frames with a smaller centre do better merged
NEAR_ECHO = 16  # the side of the box whose samples decide whether a centre can be completed
STRONGEST_ALIAS = 0.95  # with an alias as strong as this, a pixel cannot be told from it
EMPTY = 0.1  # a column of the image with this share of the power of others is background
WIDEST_GAP = 0.7  # between readouts, in the mean, in steps of the grid. More would alias
WIDEST_HOLE = 3.0  # off the grid, some sample must lie within so many steps of the centre
INSIDE = 0.45  # there the coarse grid fits the samples up to this many cycles a pixel
MOST_DRIFT = 0.05  # a fit that still moves by more has not found the maps for sure


def for_calibration(acquisitions: Iterable[Acquisition]) -> list[Acquisition]:
    """The frames with the largest centres. If none has enough, those that add samples there."""
    best: list[Acquisition] = []
    partial: list[Acquisition] = []
    for one in acquisitions:
        if _has_centre(one):
            best = sorted([*best, one], key=lambda frame: -frame.centre.values.size)[:MOST_FRAMES]
        elif not best and _adds_samples(one, partial):
            partial.append(one)
    if best:
        return [one for one in best if one.centre.values.size > best[0].centre.values.size / 2]
    return partial if partial[0].trajectory is None else [merged(partial)]


def _has_centre(one: Acquisition) -> bool:
    if one.trajectory is None:
        return one.centre.is_enough(one.shape)
    return one.centre.is_enough(one.shape, GRIDDED_SMALLEST)


def has_gaps(frame: Acquisition) -> bool:
    """Whether its centre of k-space is too small for maps, or off the grid too thinly sampled."""
    if not frame.centre.is_enough(frame.shape):
        return True
    if frame.trajectory is None or len(frame.kspace) == 1:
        return False
    places, steps = (each[frame.pattern] * frame.shape for each in (frame.trajectory, frame.steps))
    return mean_gap(places, steps, SMALLEST) > WIDEST_GAP


def _adds_samples(one: Acquisition, others: Sequence[Acquisition]) -> bool:
    if one.trajectory is not None or not others:
        return True
    new = one.pattern & ~np.any([other.pattern for other in others], 0)
    sizes = [LARGEST[len(one.shape)]] * len(one.shape)
    return bool(around(new, others[0].echo, sizes).any())


def merged(frames: Sequence[Acquisition]) -> Acquisition:
    """All their samples as those of one image. Of two at one grid point, the first counts."""
    if frames[0].trajectory is None:
        return reduce(_filled, frames)
    kspace = np.concatenate([one.kspace for one in frames], 1)
    pattern = np.concatenate([one.pattern for one in frames])
    trajectory = np.concatenate([np.asarray(one.trajectory) for one in frames])
    spikes = pattern & ~np.concatenate([one.usable for one in frames])
    return replace(frames[0], kspace=kspace, pattern=pattern, trajectory=trajectory, spikes=spikes)


def _filled(one: Acquisition, other: Acquisition) -> Acquisition:
    """`one`, with the samples of `other` in its gaps."""
    kspace = np.where(one.pattern, one.kspace, other.kspace)
    return replace(one, kspace=kspace, pattern=one.pattern | other.pattern)


def can_complete(together: Acquisition) -> bool:
    """Whether the samples of `merged` frames determine both an image and its maps."""
    if together.trajectory is not None:
        return len(together.kspace) > 1 and together.hole() <= WIDEST_HOLE
    if len(together.shape) > 2 or len(together.kspace) == 1:
        return False
    near = around(together.pattern, together.echo, [min(n, NEAR_ECHO) for n in together.shape])
    point_spread = abs(fft.fft2(near)).ravel()
    return bool(point_spread[1:].max() < STRONGEST_ALIAS * point_spread[0])


def completed_centres(
    frames: Sequence[Acquisition], echo: tuple[int, ...], mixing: NDArray
) -> tuple[list[Centre], float]:
    """The centre of each frame, in the virtual coils that `mixing` makes, and the fit's drift."""
    if frames[0].trajectory is not None:
        return _completed_off_grid(merged(frames), mixing)
    frames = frames[:MOST_FRAMES]
    coarse = [min(n, nlinv.SIDE) for n in frames[0].shape]
    kspace = np.stack([np.tensordot(mixing, around(one.kspace, echo, coarse), 1) for one in frames])
    patterns = np.stack([around(one.pattern, echo, coarse) for one in frames])
    sizes = [min(n, LARGEST[2]) for n in coarse]
    filled, drift = nlinv.complete(kspace, patterns)
    filled = _moved_inside(filled, patterns)
    filled = _moved_inside(filled.swapaxes(2, 3), patterns.swapaxes(1, 2)).swapaxes(2, 3)
    return [Centre(cropped(one, sizes), echo) for one in filled], drift


def _completed_off_grid(frame: Acquisition, mixing: NDArray) -> tuple[list[Centre], float]:
    rank = len(frame.shape)
    coarse = tuple(min(n, nlinv.SIDE_OFF_GRID[rank]) for n in frame.shape)
    places = np.asarray(frame.trajectory) * np.divide(frame.shape, coarse, dtype=np.float32)
    inside = frame.usable & ((abs(places) < INSIDE) | np.equal(coarse, frame.shape)).all(-1)
    data, weights = mixing @ frame.kspace[:, inside], frame.sample_weights[inside]
    (filled,), drift = nlinv.complete_off_grid(coarse, places[inside], weights, data)
    sizes = [min(n, LARGEST[rank] * 3 // 4) for n in coarse]
    return [Centre(cropped(filled, sizes), (0,) * rank)], drift


def _moved_inside(kspace: NDArray, patterns: NDArray) -> NDArray:
    """Completed frames, moved along the rows if that takes the object off the image's edge.

    Frames that each have every R-th line cannot tell an object from one that lies 1 / R of the
    field of view away, and whose phase turns by 2π / R from frame to frame.
    """
    lines, size = [np.flatnonzero(pattern.any(0)) for pattern in patterns], kspace.shape[-1]
    share = shift_off_the_edge(lines, np.sum(abs(to_images(kspace, last_axes(2))) ** 2, (0, 1, 2)))
    if not share:
        return kspace
    turns = np.stack([np.arange(size) - own[0] for own in lines]) * share
    return kspace * np.exp(2j * np.pi * turns[:, None, None]).astype(np.complex64)


def shift_off_the_edge(lines: Sequence[NDArray], profile: NDArray) -> float:
    """The share of the field of view by which to move an object back, or 0.

    Only shifts count that change no more than the phase of each set of `lines`. The `profile` is
    the image's power across them.
    """
    period = int(np.gcd.reduce(np.concatenate([np.diff(own) for own in lines])))
    if period < 2:
        return 0.0
    places = np.arange(period) * len(profile) // period
    at_edge = profile[places] + profile[places - 1]
    move = np.argmin(at_edge)
    if EMPTY * at_edge[0] < at_edge[move] or at_edge[0] < EMPTY * profile.mean():
        return 0.0
    return float(move / period)
