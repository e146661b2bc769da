"""A lazy scan that is put together from the readouts of a raw file as it is indexed."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io import echo_times, geometry
from mmvdist.io.containers.file import File
from mmvdist.io.containers.lazy import Arranged, Readable, lazy, whole
from mmvdist.io.hints import Hints
from mmvdist.io.layout import ALIGNED, GRID, NAVIGATED, OTHER_SLICE, SHOTS, check_limits
from mmvdist.io.raw import averages, placement, readouts
from mmvdist.io.raw.epi import trains
from mmvdist.io.raw.noise import noise_covariance
from mmvdist.io.raw.plan import Lines, Plan, Raw, plan_of, tally
from mmvdist.io.raw.readouts import COUNTERS, IMAGE, Measurement, read_path
from mmvdist.io.raw.refusals import refusal
from mmvdist.io.raw.shots import shots_of
from mmvdist.io.raw.simultaneous.views import separate
from mmvdist.io.raw.sources import ByLine, Measured, Paths, Samples
from mmvdist.notices import warn


def assemble(
    index: Callable[[File, str | None], Measurement], file: File, hints: Hints
) -> xr.Dataset:
    """The scan in a raw file, whose readouts `index` lists."""
    if hints.dims is not None:
        raise InputError(f"{file} names its own axes: drop --dims")
    sequence = None if hints.sequence is None else File.of(hints.sequence)
    as_shots, corrects = hints.trajectory is not None, hints.correct != "none"
    raw = Raw(index, file, hints.variable, as_shots, sequence, hints.centre, corrects)
    plan = plan_of(raw)
    measurement, lines = plan.measurement, plan.lines["kspace"]
    shots = not measurement.encoding.cartesian
    last = (None, *SHOTS) if shots else (GRID[0] if plan.grid[0] > 1 else None, *GRID[1:])
    coils = int(lines.table["coils"][0])
    check_limits(file, {"coil": coils} | {d: n for d, n in zip(last, plan.grid, strict=True) if d})
    scan = xr.Dataset(coords=_coordinates(plan), attrs={"source_format": measurement.format})
    for key, source in _samples(raw, plan, hints).items():
        scan[key] = _squeezed(source, (*[OTHER_SLICE] * (key == "overlapping"), "coil", *last))
    batch = (1,) * len(COUNTERS) if _all_alike(lines) else lines.batch
    scan["mask"] = _squeezed(Measured(raw, (*batch, *plan.grid)), last)
    _, table = next(lines.within(whole((1,) * len(COUNTERS))))  # the first slice or volume
    for key, by_line in {} if shots else _by_line(raw, plan, table).items():
        scan[key] = _squeezed(by_line, last[:2])
    scan.attrs.update(_timing(measurement))
    scan.attrs.update(echo_times.attribute(measurement.encoding.field_strength))
    if corrects and lines.table["navigators"].any():
        scan.attrs[NAVIGATED] = 1
    repeats = tally(table, plan.grid)
    count = float(np.median(repeats[repeats > 0])) if repeats.any() else 1.0
    if (covariance := noise_covariance(measurement)) is not None:
        scan["noise_covariance"] = ("coil", "coil_"), covariance / count
        scan.coords.update({"coil": np.arange(coils), "coil_": np.arange(coils)})
    for notice in (*measurement.notices, *_doubts(plan, count)):
        warn(f"{file} {notice}")
    if corrects and repeats.max() > 1 and _averages_disagree(plan):
        scan.attrs[ALIGNED] = 1
        warn(
            f"{file} has averages that disagree: their phases are aligned, and of three or more "
            "a stray one is left out"
        )
    if plan.header_holds and not raw.as_shots:
        scan = scan.assign_coords(_in_patient(plan))
    if shots:
        return _with_trajectory(scan, raw, plan)
    sizes = placement.image_sizes(measurement.encoding, np.array(plan.grid))
    return scan.assign_attrs(sizes if plan.header_holds else {}, readout="kx")


def _samples(raw: Raw, plan: Plan, hints: Hints) -> dict[str, Readable]:
    """The variables that hold k-space."""
    coils = int(plan.lines["kspace"].table["coils"][0])
    found: dict[str, Readable] = {
        key: Samples(raw, key, (*lines.batch, coils, *plan.grid))
        for key, lines in plan.lines.items()
    }
    if plan.groups is None:
        if hints.slice_shifts is not None:
            raise InputError(f"{raw.file} has one slice at a time: drop --slice-shifts")
        return found
    if "calibration" not in found:
        raise refusal(plan.measurement, "simultaneous multi-slice whose reference fits no image")
    has_ghost = plan.measurement.encoding.epi and not (raw.corrects and plan.measurement.navigators)
    groups = plan.labels[0].searchsorted(plan.groups)
    found["kspace"], found["overlapping"] = separate(
        found["kspace"], found["calibration"], groups, hints.slice_shifts, has_ghost, raw.file
    )
    return found


def _by_line(raw: Raw, plan: Plan, first: NDArray) -> dict[str, ByLine]:
    """The variables with a number for each line. `first` has the readouts of the first image."""

    def source(
        of_readouts: Callable[[NDArray], NDArray], dtype: str, key: str = "kspace"
    ) -> ByLine:
        shape = (*plan.lines[key].batch, *plan.grid[:2])
        return ByLine(raw, key, of_readouts, shape, np.dtype(dtype))

    is_epi = plan.measurement.encoding.epi
    shots = trains.shots if is_epi else shots_of
    found = {"shots": source(shots, "i4")} if shots(first).any() else {}
    if is_epi:
        found["echo_number"] = source(trains.echo_numbers, "f4")
    if is_epi and plan.grid[0] == 1:  # a volume's ghost is left to its navigators
        found["reversed"] = source(trains.directions, "u1")
        if "calibration" in plan.lines and plan.lines["calibration"].table["reversed"].any():
            found["calibration_reversed"] = source(trains.flagged_directions, "u1", "calibration")
    return found


def _timing(measurement: Measurement) -> dict[str, float]:
    """The attribute that a field map needs, if the file tells it."""
    encoding = measurement.encoding
    name, value = "echo_spacing_us", encoding.echo_spacing * encoding.epi
    if not encoding.cartesian:
        name, value = "dwell_us", encoding.dwell or measurement.having(IMAGE)["dwell"][0]
    return {name: float(value)} if 0 < value < math.inf else {}


def _squeezed(source: Readable, last: tuple[str | None, ...]) -> xr.Variable:
    """`source` without its counters of length 1, and without the axes that `last` calls None."""
    batch = [name if size > 1 else None for name, size in zip(COUNTERS, source.shape, strict=False)]
    names = {axis: name for axis, name in enumerate((*batch, *last)) if name}
    return lazy(list(names.values()), Arranged(source, tuple(names)))


def _averages_disagree(plan: Plan) -> bool:
    """Whether they do in any of a few slices or volumes. To read all would take too long."""
    lines = plan.lines["kspace"]
    problems = np.unique(lines.problems)
    tables = (lines.table[lines.problems == n] for n in problems[:: math.ceil(len(problems) / 8)])
    return any(averages.factors(plan.measurement, table) is not None for table in tables)


def _all_alike(lines: Lines) -> bool:
    """Whether every slice or volume was sampled at the same places."""
    places = np.column_stack([lines.table["start"], *readouts.kept(lines.table)])
    ends = np.flatnonzero(np.diff(lines.problems)) + 1
    patterns = {np.unique(rows, axis=0).tobytes() for rows in np.split(places, ends)}
    return len(patterns) == 1 and len(ends) + 1 == math.prod(lines.batch)


def _coordinates(plan: Plan) -> dict:
    """The counters' values, the echo times, and the slices' positions if they lie in a row."""
    counters = zip(COUNTERS, plan.labels, strict=True)
    coords: dict = {name: values.astype(int) for name, values in counters if len(values) > 1}
    encoding, echoes = plan.measurement.encoding, plan.labels[COUNTERS.index("contrast")]
    if not encoding.pulseq:  # else the protocol holds only its defaults
        file = plan.measurement.file
        coords |= echo_times.coordinate(encoding.echo_times, echoes.tolist(), "contrast", file)
    if "slice" in coords:
        # Scanners count slices in the order of time, which is seldom that of space.
        table = plan.lines["kspace"].table
        points = table["position"][np.unique(table["counters"][:, 0], return_index=True)[1]]
        offsets = np.nan_to_num(points, posinf=0, neginf=0).astype(float)
        offsets -= offsets[0]
        distances = np.linalg.norm(offsets, axis=1)
        along = offsets @ offsets[distances.argmax()] / (distances.max() or 1)
        in_a_row = np.allclose(abs(along), distances, 0.01)
        if in_a_row and len(np.unique(along.round(2))) == len(along):
            coords["slice_position_mm"] = "slice", along - along.min()
    return coords


def _in_patient(plan: Plan) -> dict[str, xr.Variable]:
    """The coordinates of `io.geometry`, if every slice or volume has them."""
    lines, file = plan.lines["kspace"], plan.measurement.file
    firsts = np.searchsorted(lines.problems, np.arange(math.prod(lines.batch)))
    rows = lines.table[firsts.clip(max=len(lines.table) - 1)].reshape(lines.batch).squeeze()
    if not rows["directions"].any():
        return {}
    if not geometry.is_usable(rows["position"], rows["directions"]):
        warn(f"{file} has directions that are no unit vectors at right angles: they are left out")
        return {}
    # Siemens' directions are for a forward DFT from k-space to the image, and ours is an inverse.
    sign = -1 if plan.measurement.encoding.siemens else 1
    dims = [name for name, size in zip(COUNTERS, lines.batch, strict=True) if size > 1]
    return geometry.coordinates(dims, rows["position"], sign * rows["directions"])


def _doubts(plan: Plan, repeats: float) -> Iterator[str]:
    """Warnings about the readouts, each to follow the file's name."""
    lines = plan.lines["kspace"]
    if not plan.header_holds:
        first = 1 if plan.grid[0] == 1 else 0  # a planar scan has no z to show
        stated = " x ".join(f"{size:.0f}" for size in plan.measurement.encoding.matrix[first:])
        grid = " x ".join(map(str, plan.grid[first:]))
        yield (
            f"has a header for a grid of {stated} and readouts for one of {grid}: "
            "the readouts win, and the image is not cropped"
        )
    if repeats > len(np.unique(lines.table["average"])):
        yield f"repeats its lines {repeats:.0f} times under the same counters: they are averaged"
    if empty := math.prod(lines.batch) - len(np.unique(lines.problems)):
        yield f"has no readouts for {empty} of its {math.prod(lines.batch)} slices or frames"


def _counts_kz(plan: Plan) -> bool:
    """Whether the partition counter gives kz. A trajectory's third number may be a weight."""
    table = plan.lines["kspace"].table
    firsts = table[np.unique(table["index"][:, 0], return_index=True)[1]]
    if len(firsts) == 1 or table["path_rank"].min() == 2:
        return len(firsts) > 1
    with plan.measurement.file.open() as stream:
        thirds = [read_path(stream, row)[:, 2] for row in firsts]
    could_be_weights = all(third.min() >= 0 for third in thirds)
    are_planes = all(third.min() == third.max() for third in thirds)
    return could_be_weights and not (are_planes and thirds[0][0] != thirds[-1][0])


def _with_trajectory(scan: xr.Dataset, raw: Raw, plan: Plan) -> xr.Dataset:
    """`scan` with the trajectory that its readouts carry, and the header's image size."""
    encoding, lines = plan.measurement.encoding, plan.lines["kspace"]
    saved = 0 if raw.as_shots else int(lines.table["path_rank"].min())
    stacked = saved >= 2 and _counts_kz(plan)
    volume = max(encoding.matrix[0], encoding.recon_matrix[0]) > 1
    # The third number of a planar trajectory is a density weight.
    has_kz = saved != 2 and (volume or plan.measurement.paths is not None)
    rank = 3 if stacked or has_kz else 2
    matrix, fov = np.array(encoding.recon_matrix)[-rank:], np.array(encoding.recon_fov)[-rank:]
    # The trajectory ends at the encoded resolution, and reconSpace may be interpolated past that.
    if fov.all() and encoding.fov[2] and encoding.matrix[2]:
        coarser = encoding.fov[2] / encoding.matrix[2] / (fov[-1] / max(matrix[-1], 1))
        matrix = (matrix / coarser).round() if coarser > 1.05 else matrix
    partitions = 0
    if stacked:
        partitions = int(max(encoding.matrix[0], lines.table["index"][:, 0].max() + 1))
        matrix[0], fov[0] = partitions, encoding.fov[0]
    if saved >= 2:
        paths = Paths(raw, (*lines.batch, *plan.grid[1:], rank), partitions)
        scan["trajectory"] = _squeezed(paths, (*SHOTS, "axis"))
    if (matrix > 1).all():
        scan.attrs["recon_shape"] = matrix.astype(int).tolist()
        if fov.all():
            scan.attrs["voxel_size_mm"] = (fov / matrix).tolist()
    units = "unstated" if raw.sequence is None else "cycles"
    scan = scan.assign_attrs(placement.thickness(encoding) if rank == 2 else {})
    return scan.assign_attrs(trajectory_units=units, partitions=partitions)
