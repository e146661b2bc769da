"""Where a sequence's readouts lie: on a grid, as the trains of EPI, or off the grid."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mmvdist.io.raw.epi.ramps import is_uneven
from mmvdist.io.raw.pulseq import seq_file
from mmvdist.io.raw.readouts import NAVIGATOR, UNUSED, Encoding, Measurement, has_signal
from mmvdist.io.raw.refusals import refusal

OFF_GRID = 0.05  # of a step: a sample that lies further from the grid is not on it


def placed(
    measurement: Measurement,
    sequence: seq_file.Sequence,
    rows: NDArray,
    starts: NDArray,
    paths: list[NDArray],
    fov: NDArray,
) -> tuple[Encoding, NDArray | None]:
    """Set the readouts' places. Returns their encoding, and any `places` for `regrid`."""
    encoding, ramps, spacing = None, None, 0.0
    if (axis := _readout_axis(paths)) is not None:
        spacing = _as_trains(sequence, rows, starts, paths, axis)
        if spacing and is_uneven(paths[0][:, axis]):
            paths, ramps = _made_even(measurement, paths, axis, fov[axis])
        encoding = _onto_grid(rows, paths, axis, fov)
    if encoding is None and spacing:
        raise refusal(measurement, "EPI whose lines lie on no grid")
    if encoding is None:
        rows["role"][rows["role"] == NAVIGATOR] = UNUSED
        encoding, measurement.paths = _as_shots(rows, paths, fov)
    if sequence.thickness and encoding.matrix[0] == 1:
        encoding = replace(encoding, recon_fov=(1000 * sequence.thickness, *encoding.recon_fov[1:]))
    return replace(encoding, epi=bool(spacing), echo_spacing=spacing), ramps


def _readout_axis(paths: list[NDArray]) -> int | None:
    """The one axis along which all readouts run, if there is one."""
    spans = np.array([np.ptp(path, axis=0) / len(path) for path in paths])
    axis = int(spans[0].argmax())
    across = np.delete([np.ptp(path, axis=0) for path in paths], axis, 1).max(1)
    return axis if (across < OFF_GRID * spans[:, axis]).all() else None


def _as_trains(
    sequence: seq_file.Sequence, rows: NDArray, starts: NDArray, paths: list[NDArray], axis: int
) -> float:
    """The echo spacing in µs, if one pulse is followed by several lines as in EPI, and else 0.

    Then set each line's `echo`. Lines that are read again at once are navigators.
    """
    pulses, times = np.sort([*sequence.excitations, *sequence.refocusings]), sequence.times[starts]
    same_pulse = np.diff(pulses.searchsorted(times)) == 0
    lines = np.delete([path[0] for path in paths], axis, 1)
    step = np.ptp(paths[0][:, axis]) / len(paths[0])
    is_new = abs(np.diff(lines, axis=0)).max(1, initial=0) > OFF_GRID * step
    if not (follows := same_pulse & is_new & has_signal(rows[1:]) & has_signal(rows[:-1])).any():
        return 0.0
    is_repeat = same_pulse & ~is_new
    if is_repeat.sum() < follows.sum():  # else each line has several echoes
        rows["role"][np.append(is_repeat, False) | np.append(False, is_repeat)] = NAVIGATOR
    spacing = float(np.median(np.diff(times)[follows]))
    rows["echo"] = (times - sequence.excitations[rows["excitation"]]) / spacing
    return 1e6 * spacing


def _made_even(
    measurement: Measurement, paths: list[NDArray], axis: int, fov: float
) -> tuple[list[NDArray], NDArray]:
    """The paths of lines that are sampled on the ramps as they will be read, and their `places`."""
    ways = [int(path[0, axis] > path[-1, axis]) for path in paths]
    firsts = [np.sort(paths[at][:, axis]) for at in (np.argmin(ways), np.argmax(ways))]
    count, widest = len(firsts[0]), np.diff(firsts[0]).max()
    for path, way in zip(paths, ways, strict=True):
        own = np.sort(path[:, axis])
        if len(own) != count or abs(own - firsts[way]).max() > OFF_GRID * widest:
            raise refusal(measurement, "EPI whose lines differ in their samples")
    pixel = 1 / fov if fov else widest
    step = 2 * pixel * np.ceil(abs(np.array(firsts)).max() / pixel - OFF_GRID) / count
    even, paths = step * (np.arange(count) - count // 2), [path.copy() for path in paths]
    for path, way in zip(paths, ways, strict=True):
        path[:, axis] = even[::-1] if way else even
    return paths, np.array(firsts) / step


def _onto_grid(rows: NDArray, paths: list[NDArray], axis: int, fov: NDArray) -> Encoding | None:
    """Set the readouts' places, and return the grid. None if they lie on no grid."""
    step = float(np.median(abs(np.diff(paths[0][:, axis]))))
    if any(abs(abs(np.diff(path[:, axis])) / step - 1).max() > OFF_GRID for path in paths):
        return None
    lowest = np.array([path.min(0) for path in paths])
    # Navigators need not lie on the grid's lines, so they borrow the place of the first line.
    lowest[~has_signal(rows)] = lowest[has_signal(rows)][0]
    others = [other for other in range(3) if other != axis]
    line, partition = sorted(others, key=lambda other: np.ptp(lowest[:, other]) < OFF_GRID * step)
    steps = [_step(lowest[:, other], fov[other], step) for other in (partition, line)]
    places = lowest[:, [partition, line, axis]] / [*steps, step]
    # An even number of samples often straddles k = 0, half a step away on either side.
    whole = np.floor(places + 0.25)
    if np.ptp(places - whole, axis=0).max() > 2 * OFF_GRID:
        return None
    rows["index"], rows["centre"][:, 2] = (whole - whole.min(0))[:, :2], -whole[:, 2]
    rows["centre"][:, :2] = -whole.min(0)[:2]
    rows["reversed"] = [path[0, axis] > path[-1, axis] for path in paths]
    highest = (whole + np.outer(rows["samples"] - 1, [0, 0, 1])).max(0)
    matrix = np.maximum(-2 * whole.min(0), 2 * highest + 1)
    matrix[0] = matrix[0] if np.ptp(whole[:, 0]) else 1
    wanted = 1000 * fov[[partition, line, axis]]
    covered = np.where(matrix > 1, 1000 / np.array([*steps, step]), wanted)
    wanted = np.where(wanted > 0, np.minimum(wanted, covered), covered)
    return Encoding(tuple(matrix), tuple(covered), recon_fov=tuple(wanted))


def _step(values: NDArray, fov: float, like: float) -> float:
    """The step between lines. The field of view gives it, if all gaps are a multiple of that."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > OFF_GRID * like]
    if not gaps.size:
        return like
    least = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    multiple = least * fov
    is_multiple = multiple > 1.5 and abs(multiple - round(multiple)) < OFF_GRID
    return least / round(multiple) if is_multiple else least


def _as_shots(rows: NDArray, paths: list[NDArray], fov: NDArray) -> tuple[Encoding, NDArray]:
    """The smallest image that holds the trajectory, and the trajectory in cycles per pixel.

    The trajectory is (sample, axis), with the axes in the order kx, ky[, kz].
    """
    points = np.concatenate(paths)
    reach = abs(points).max(0)
    is_volume = (
        reach.min() > 1e-2 * reach.max() and np.ptp(points, axis=0).min() > 1e-2 * reach.max()
    )
    axes = [0, 1, 2] if is_volume else sorted(np.argsort(np.ptp(points, axis=0))[1:])
    # Spokes need not reach equally far along both axes, yet the pixels should be square.
    reach = np.where(reach > 0.8 * reach.max(), reach.max(), reach)[axes]
    sizes = 2 * np.ceil(reach * fov[axes] - OFF_GRID)
    cycles = points[:, axes] * (fov[axes] / sizes if sizes.all() else 0.5 / reach)
    rows["path_rank"], rows["index"] = len(axes), 0
    rows["path_offset"] = rows["samples"].cumsum(dtype=np.int64) - rows["samples"]
    x, y, z = sizes if is_volume else (*sizes, 1)
    width, height, depth = 1000 * np.concatenate([fov[axes], np.delete(fov, axes)])
    matrix, extent = (z, y, x), (depth, height, width)
    return Encoding(matrix, extent, matrix, extent, cartesian=False), cycles.astype(np.float32)
