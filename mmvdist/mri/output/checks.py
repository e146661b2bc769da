"""Whether a scan agrees with its model, judged from the finished fit.

Each limit lies above what sound scans show, and below what spoils an image or its error bars.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import distance_transform_edt, gaussian_filter

from mmvdist.io.raw.alternation import alternate
from mmvdist.linalg import Group, compiled
from mmvdist.mri import coverage
from mmvdist.mri.calibration.completion import MOST_DRIFT, NEAR_ECHO, STRONGEST_ALIAS
from mmvdist.mri.data.centre import find_centre, find_echo
from mmvdist.mri.encoding import PerCoil, encoding, patterns
from mmvdist.mri.grid import cropped, last_axes
from mmvdist.mri.output import line_checks
from mmvdist.operators.base import squared
from mmvdist.operators.nufft import NUFFT
from mmvdist.protocol import ProblemInfo


class Limits(NamedTuple):
    """The most that a sound scan shows of each measure."""

    unexplained: float  # the share of the data's norm, beyond the noise
    shift: float  # the root of `line_checks.removable`, as a mean over the worst quarter of lines
    phase: float  # the same, over all lines


# Real shots always disagree a little where they cross, and the calibration allows for that.
ON_GRID, OFF_GRID = Limits(0.07, 0.1, 0.18), Limits(0.2, 0.15, 0.3)
MOST_NOISE_RATIO = 9.0  # between the variances that the data and the noise scan show, either way
MOST_FILLED = 0.5  # the share of the image's energy on samples that were not measured
MOST_GROWTH = 10.0  # the power in the gaps over that of the measured samples nearest to them
WORST_LINE = 2.5  # as in `line_checks.worst_line`
MOST_MIRROR_LOSS = 0.35  # as in `line_checks.mirror_loss`
PHASE_DETAIL = 30  # a smooth phase is blurred over this part of the field of view
CENTRAL_LINES = 5  # on either side of the centre, which show whether lines alternate
EDGE = 3  # the outermost lines of the grid are not judged, since the model wraps around there

MOVED = "look for ghosts in the image, and repeat the scan or leave out the lines that moved"


def doubts(info: ProblemInfo, group: Group, x: Any, noise_factor: float | None) -> tuple[str, ...]:
    """A text for each way in which the images `x` and the scan contradict the model."""
    x = np.asarray(x).reshape(group.count, -1, *group.shape)
    found = list(_sampling_doubts(group))
    if isinstance(encoding(group), PerCoil):  # each coil's image fits its data, whatever they are
        return tuple(found)
    y, fit = np.asarray(group.y), _fitted(group, x)
    # Interleaved shots that moved give ghosts, which a second set of maps would explain.
    is_first = (np.arange(x.shape[1]) == 0).reshape(-1, *[1] * len(group.shape))
    first_set = fit if is_first.all() else _fitted(group, x * is_first)
    found += _maps_doubts(info, group, x)
    found += _divergence_doubts(group, x, fit)
    found += _residual_doubts(info, group, y, fit, noise_factor or 1.0)
    for place, pattern in enumerate(patterns(group)):
        where = f"in frame {int(group.index[place])}, " if info.vectors > 1 else ""
        image = x[place, 0] if info.vectors == 1 else _dephased(x[place, 0])
        frame = (y[place], fit[place], first_set[place], image)
        if text := next(_line_doubts(encoding(group).sampling, pattern, *frame), None):
            return (*found, where + text)
    return tuple(found)


def _fitted(group: Group, x: NDArray) -> NDArray:
    return np.asarray(compiled.measure(group, group.from_signal(x)))


def _dephased(image: NDArray) -> NDArray:
    """A frame without its smooth phase. The maps hold only that of the whole series."""
    smooth = gaussian_filter(image, np.divide(image.shape, PHASE_DETAIL), mode="wrap")
    return image * np.exp(-1j * np.angle(smooth))


def _sampling_doubts(group: Group) -> Iterator[str]:
    """Judge whether regular undersampling can be unfolded."""
    forward = encoding(group)
    cannot_unfold = isinstance(forward, PerCoil) or forward.out_shape[0] == 1
    if cannot_unfold and not isinstance(forward.sampling, NUFFT):
        centre = [min(size, NEAR_ECHO) for size in group.shape]
        pattern = cropped(fft.fftshift(patterns(group).any(0)), centre)
        if coverage.stays_folded(pattern, STRONGEST_ALIAS):
            yield (
                "the samples are evenly spaced, and without the sensitivities of several coils the "
                "image stays folded: measure the centre of k-space in full, or give --maps"
            )


def _maps_doubts(info: ProblemInfo, group: Group, x: NDArray) -> Iterator[str]:
    """Judge maps that come from a centre of k-space whose gaps were filled in."""
    if (drift := group.presenter.drift) is None:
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
    if group.count == 1 < info.vectors:  # other frames may have the samples that this one lacks
        return
    power = _kspace_power(group, x[0])
    if (share := power[~patterns(group).any(0)].sum() / power.sum()) > MOST_FILLED:
        yield (
            f"{share:.0%} of the image's energy lies in gaps at the centre of k-space, so {remedy}"
        )


def _divergence_doubts(group: Group, x: NDArray, fit: NDArray) -> Iterator[str]:
    """Judge whether the rounds have filled the gaps with far more signal than the scan holds.

    Where the maps cannot explain the samples, the fit does so with ever larger values in the gaps.
    Its relative change falls as it grows, so such a run may even meet its tolerance.
    """
    if isinstance(encoding(group).sampling, NUFFT):
        return
    for images, fitted, pattern in zip(x, fit, patterns(group), strict=True):
        # The maps have unit norm, so x has the energy of all samples. This saves most scans an FFT.
        if squared(fitted).sum() >= (1 - MOST_FILLED) * squared(images).sum():
            continue
        power, pattern = fft.fftshift(_kspace_power(group, images)), fft.fftshift(pattern)
        measured = np.sqrt(power * pattern)[None]
        if not find_centre(measured, pattern, find_echo(measured)).is_enough(group.shape):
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


def _kspace_power(group: Group, images: NDArray) -> NDArray:
    """The power of one vector's `images` (set, *grid) at each frequency, in `fftn` order."""
    maps = np.asarray(encoding(group).maps)
    coils = np.sum((maps[0] if group.own_forward else maps) * images[:, None], 0)
    return squared(fft.fftn(coils, axes=last_axes(len(group.shape)))).sum(0)


def _residual_doubts(
    info: ProblemInfo, group: Group, y: NDArray, fit: NDArray, noise_factor: float
) -> Iterator[str]:
    """Judge the mean square over the coils, at each measured sample."""
    measured = patterns(group)
    power, misfit = (squared(each).mean(1)[measured] / 2 for each in (y, y - fit))
    noise = float(group.noise_variance[0]) * max(noise_factor, 1.0)
    excess = max(misfit.mean(dtype=float) - noise, 0.0)
    is_on_grid = group.presenter.zero_filled is not None
    share = math.sqrt(excess / power.mean(dtype=float))
    if share > (ON_GRID if is_on_grid else OFF_GRID).unexplained:
        suspect = "the order of the lines" if is_on_grid else "the trajectory, its delays"
        yield (
            f"no image explains {share:.0%} of the measured signal, beyond the noise: check "
            f"{suspect} and any --maps, and whether the subject moved"
        )
    if (scanned := group.presenter.scanned_noise) is None:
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
    sampling: Any,
    pattern: coverage.Mask,
    y: NDArray,
    fit: NDArray,
    first_set: NDArray,
    image: NDArray,
) -> Iterator[str]:
    """Judge one frame by its lines or shots, if it has any."""
    if isinstance(sampling, NUFFT):
        names = [f"shot {number}" for number in range(pattern[..., 0].size)]
        y, fit, first_set = (a.reshape(len(a), len(names), -1) for a in (y, fit, first_set))
        along = np.linspace(-0.5, 0.5, y.shape[2])
        yield from _agreement_doubts(names, OFF_GRID, along, y, fit, first_set)
        return
    if pattern.ndim != 2 or (axis := coverage.line_axis(fft.fftshift(pattern))) is None:
        return
    lines, size = np.asarray(pattern.any(axis)), pattern.shape[1 - axis]
    offsets = np.arange(EDGE - size // 2, size // 2 - EDGE)
    offsets = offsets[lines[offsets]]

    def by_line(data: NDArray) -> NDArray:
        data = np.moveaxis(data.take(offsets, 2 - axis), 1 + axis, 2)
        return data if axis - 2 in sampling.axes else fft.fft(data, norm="ortho")

    names = [f"line {offset:+d} from the centre" for offset in offsets]
    along = fft.fftfreq(pattern.shape[axis])
    y, fit, first_set = map(by_line, (y, fit, first_set))
    yield from _agreement_doubts(names, ON_GRID, along, y, fit, first_set)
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
    remedy = MOVED if limits is ON_GRID else f"check the trajectory, {MOVED}"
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
