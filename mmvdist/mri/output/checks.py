"""Whether a scan agrees with its model, judged from the finished fit.

Each limit lies above what sound scans show, and below what spoils an image or its error bars.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import distance_transform_edt, gaussian_filter

from mmvdist.arrays import Mask, along_axis, last_axes, squared
from mmvdist.checks.residuals import Checks
from mmvdist.io.raw.alternation import alternate
from mmvdist.messages import ProblemInfo, Result
from mmvdist.mri import coverage
from mmvdist.mri.calibration.completion import MOST_DRIFT, NEAR_ECHO, STRONGEST_ALIAS
from mmvdist.mri.data.centre import find_centre, find_echo
from mmvdist.mri.frames import Frames
from mmvdist.mri.grid import cropped
from mmvdist.mri.output import line_checks
from mmvdist.mri.physics.sampling import OnGrid, Sampling


class Limits(NamedTuple):
    """The most that a sound scan shows of each measure."""

    unexplained: float  # the share of the data's norm, beyond the noise
    shift: float  # the root of `line_checks.removable`, as a mean over the worst quarter of lines
    phase: float  # the same, over all lines


# Real shots always disagree a little where they cross, and the calibration allows for that.
ON_GRID, OFF_GRID = Limits(0.07, 0.1, 0.18), Limits(0.2, 0.15, 0.3)
ONE_COIL = ON_GRID._replace(shift=0.15)  # its residual is only what the prior has smoothed away
MOST_NOISE_RATIO = 9.0  # between the variances that the data and the noise scan show, either way
MOST_FILLED = 0.5  # the share of the image's energy on samples that were not measured
MOST_GROWTH = 10.0  # the power in the gaps over that of the measured samples nearest to them
WORST_LINE = 2.5  # as in `line_checks.worst_line`
MOST_MIRROR_LOSS = 0.35  # as in `line_checks.mirror_loss`
PHASE_DETAIL = 30  # a smooth phase is blurred over this part of the field of view
CENTRAL_LINES = 5  # on either side of the centre, which show whether lines alternate
# The outermost lines are not judged. The maps mix them with lines that the grid has wrapped around,
# or that padding has cut off.
EDGE = 3

MOVED = "look for ghosts in the image, and repeat the scan or leave out the lines that moved"


@dataclass(frozen=True)
class ScanChecks(Checks):
    spikes: int = 0  # how many samples were left out as spikes

    def verdict(
        self, info: ProblemInfo, group: Frames, signal: NDArray, noise_factor: float | None
    ) -> Result:
        maps = group.model.maps
        return Result(doubts=tuple(_doubts(info, group, signal, noise_factor or 1.0))).adding(
            model="coil by coil" if maps is None else "sensitivities",
            map_sets=0 if maps is None else len(maps),
            virtual_coils=group.y.shape[1],
            spikes=self.spikes or None,
            corrections=", ".join(dict.fromkeys(n for one in group.corrections.values() for n in one.names)) or None,
            centre_drift=group.calibration.drift,
        )


def _doubts(info: ProblemInfo, frames: Frames, x: NDArray, noise_factor: float) -> Iterator[str]:
    """A text for each way in which the images `x` and the scan contradict the model."""
    samplings, has_maps = frames.model.samplings, frames.model.maps is not None
    patterns = np.stack([each.measured for each in samplings])
    is_on_grid = isinstance(samplings[0], OnGrid)
    if is_on_grid and (not has_maps or frames.y.shape[1] == 1):
        yield from _folding_doubts(np.any(patterns, axis=0))
    if not has_maps:  # each coil's image fits its data, whatever they are
        return
    fit = frames.model.forward(x)
    # Interleaved shots that moved give ghosts, which a second set of maps would explain.
    is_first = along_axis(np.arange(x.shape[1]) == 0, 1, x.ndim)
    first_set = fit if is_first.all() else frames.model.forward(x * is_first)
    if is_on_grid:
        yield from _maps_doubts(info, frames, x, np.any(patterns, axis=0))
        yield from _divergence_doubts(frames, x, fit, patterns)
    yield from _residual_doubts(info, frames, fit, patterns, noise_factor, is_on_grid)
    for place, sampling in enumerate(samplings):
        image = x[place, 0] if info.vectors == 1 else _dephased(x[place, 0])
        found = _line_doubts(sampling, frames.y[place], fit[place], first_set[place], image)
        if text := next(found, None):
            yield f"in frame {frames.index[place]}, {text}" if info.vectors > 1 else text
            return


def _dephased(image: NDArray) -> NDArray:
    """A frame without its smooth phase. The maps hold only that of the whole series."""
    smooth = gaussian_filter(image, np.divide(image.shape, PHASE_DETAIL), mode="wrap")
    return image * np.exp(-1j * np.angle(smooth))


def _folding_doubts(pattern: Mask) -> Iterator[str]:
    """Judge whether undersampling can be undone without the sensitivities of several coils."""
    centre = cropped(fft.fftshift(pattern), [min(size, NEAR_ECHO) for size in pattern.shape])
    if coverage.stays_folded(centre, STRONGEST_ALIAS):
        yield (
            "the samples are evenly spaced, and without the sensitivities of several coils the "
            "image stays folded: measure the centre of k-space in full, or give --maps"
        )


def _maps_doubts(info: ProblemInfo, frames: Frames, x: NDArray, pattern: Mask) -> Iterator[str]:
    """Judge maps that come from a centre of k-space whose gaps were filled in."""
    if (drift := frames.calibration.drift) is None:
        return
    remedy = (
        "parts of the image may be dark or misplaced: measure more of the centre, or give --maps"
    )
    if drift > MOST_DRIFT:
        yield (
            "the coil sensitivities are uncertain, since the centre of k-space has gaps that its "
            f"samples do not settle, so {remedy}"
        )
        return
    if len(x) == 1 < info.vectors:  # other frames may have the samples that this one lacks
        return
    power = _kspace_power(frames, x[0])
    if (share := power[~pattern].sum() / power.sum()) > MOST_FILLED:
        yield (
            f"{share:.0%} of the image's energy lies in gaps at the centre of k-space, so {remedy}"
        )


def _divergence_doubts(frames: Frames, x: NDArray, fit: NDArray, patterns: Mask) -> Iterator[str]:
    """Judge whether the rounds have filled the gaps with far more signal than the scan holds.

    Where the maps cannot explain the samples, the fit does so with ever larger values in the gaps.
    Its relative change falls as it grows, so such a run may even meet its tolerance.
    """
    for images, fitted, pattern in zip(x, fit, patterns, strict=True):
        # The maps have unit norm, so x has the energy of all samples. This saves most scans an FFT.
        if squared(fitted).sum() >= (1 - MOST_FILLED) * squared(images).sum():
            continue
        power, pattern = fft.fftshift(_kspace_power(frames, images)), fft.fftshift(pattern)
        measured = np.sqrt(power * pattern)[None]
        if not find_centre(measured, pattern, find_echo(measured)).is_enough(pattern.shape):
            continue  # gaps at the centre may rightly hold most of the energy
        nearest = distance_transform_edt(~pattern, return_distances=False, return_indices=True)
        in_gaps, beside_gaps = power[~pattern].sum(), power[tuple(nearest)][~pattern].sum()
        if in_gaps > max(MOST_FILLED * power.sum(), MOST_GROWTH * beside_gaps):
            yield (
                f"the rounds diverged, and put {in_gaps / power.sum():.0%} of the image's energy "
                "into samples that were not measured: check any --maps, which need a second set "
                "if the object folds over the field of view"
            )
            return


def _kspace_power(frames: Frames, stack: NDArray) -> NDArray:
    """The power of one vector's images at each frequency, in `fftn` order."""
    return squared(fft.fftn(frames.model.spread(stack), axes=last_axes(stack.ndim - 1))).sum(0)


def _residual_doubts(
    info: ProblemInfo,
    frames: Frames,
    fit: NDArray,
    measured: Mask,
    noise_factor: float,
    is_on_grid: bool,
) -> Iterator[str]:
    """Judge the mean square over the coils, at each measured sample."""
    power, misfit = (squared(each).mean(1)[measured] / 2 for each in (frames.y, frames.y - fit))
    noise = frames.noise_variance * max(noise_factor, 1.0)
    excess = max(misfit.mean(dtype=float) - noise, 0.0)
    share = math.sqrt(excess / power.mean(dtype=float))
    if share > (ON_GRID if is_on_grid else OFF_GRID).unexplained:
        suspect = "the order of the lines" if is_on_grid else "the trajectory, its delays"
        yield (
            f"no image explains {share:.0%} of the measured signal, beyond the noise: check "
            f"{suspect} and any --maps, and whether the subject moved"
        )
    if (scanned := frames.calibration.scanned_noise) is None:
        return
    # The noise is below the weaker half of the samples, and about as large as their residuals.
    scanned = float(scanned) / info.y_scale**2
    bound, residual = np.median(power), np.median(misfit)
    if not scanned / MOST_NOISE_RATIO <= bound or residual > scanned * MOST_NOISE_RATIO:
        ratio = math.sqrt((residual if residual > scanned else bound) / scanned)
        yield (
            f"the noise in the data is {ratio:.2g} times that of the noise scan, so that may be of "
            "other coils or settings, or the data hold interference: check both, or drop the "
            "scan's noise_covariance"
        )


def _line_doubts(
    sampling: Sampling, y: NDArray, fit: NDArray, first_set: NDArray, image: NDArray
) -> Iterator[str]:
    """Judge one frame by its lines or shots, if it has any."""
    pattern = sampling.measured
    if not isinstance(sampling, OnGrid):
        names = [f"shot {number}" for number in range(len(sampling.measured))]
        y, fit, first_set = (a.reshape(len(a), len(names), -1) for a in (y, fit, first_set))
        along = np.linspace(-0.5, 0.5, y.shape[2])
        yield from _agreement_doubts(names, OFF_GRID, along, y, fit, first_set)
        return
    if pattern.ndim != 2 or sampling.line_axis is None:
        return
    axis = sampling.line_axis % 2
    lines, size = np.asarray(pattern.any(axis)), pattern.shape[1 - axis]
    offsets = np.arange(-(size // 2), size // 2)
    offsets = offsets[~np.asarray(sampling.padding.all(axis))[offsets]][EDGE:-EDGE]
    offsets = offsets[lines[offsets]]

    def by_line(data: NDArray) -> NDArray:
        data = np.moveaxis(data.take(offsets, 2 - axis), 1 + axis, 2)
        return data if sampling.readout is None else fft.fft(data, norm="ortho")

    names = [f"line {offset:+d} from the centre" for offset in offsets]
    along = fft.fftfreq(pattern.shape[axis])
    y, fit, first_set = map(by_line, (y, fit, first_set))
    yield from _agreement_doubts(
        names, ON_GRID if len(y) > 1 else ONE_COIL, along, y, fit, first_set
    )
    central = np.flatnonzero(abs(offsets) <= CENTRAL_LINES)
    if len(central) > 2 * CENTRAL_LINES and alternate(abs(fft.ifft(y[:, central])).swapaxes(0, 1)):
        yield "the lines alternate in direction, as in EPI: turn and correct them with another tool"
    if line_checks.mirror_loss(np.moveaxis(image, axis, 0), lines) > MOST_MIRROR_LOSS:
        yield (
            "the outer lines of k-space are shifted or turned against their mirror images, so the "
            f"subject moved during the scan, or lines are out of place: {MOVED}"
        )


def _agreement_doubts(
    names: list[str], limits: Limits, along: NDArray, y: NDArray, fit: NDArray, first_set: NDArray
) -> Iterator[str]:
    """Judge whether lines or shots agree. `along` is the frequency of each of their samples."""
    if len(names) < line_checks.NEIGHBOURS:
        return
    remedy = f"check the trajectory, {MOVED}" if limits is OFF_GRID else MOVED
    turned, residual = 1j * first_set, y - first_set
    shifts = line_checks.removable(along.astype(np.float32) * turned, residual)
    if np.sqrt(shifts[-len(shifts) // 4 :].mean()) > limits.shift:
        yield f"the lines are shifted against each other, as by movement between shots: {remedy}"
    if np.sqrt(line_checks.removable(turned, residual).mean()) > limits.phase:
        yield (
            "the lines' phases disagree, as they do after movement or a drift of the field between "
            f"shots: {remedy}"
        )
    ratio, worst = line_checks.worst_line(fit, y - fit)
    if ratio > WORST_LINE:
        yield (
            f"near {names[worst]} the misfit is {ratio:.1f} times the usual, so a line there is "
            "out of place or was disturbed, or the subject moved: check it, or leave it out"
        )
