"""Opening a scan from any file, or from memory, in the layout that all of mmvdist uses."""

import os
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mmvdist.errors import InputError
from mmvdist.io import formats
from mmvdist.io.containers.lazy import Held
from mmvdist.io.guessing import labelled, partial_fourier, stacks, trajectory
from mmvdist.io.guessing.arrays import Arrays, is_numeric, positions_in, to_scan
from mmvdist.io.guessing.domain import centred_kspace
from mmvdist.io.guessing.units import in_cycles
from mmvdist.io.hints import Hints, as_words
from mmvdist.io.layout import SHOTS, conform, sampled_dims
from mmvdist.notices import warn


def open_scan(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    dims: str | Sequence[str] | None = None,
    domain: str | None = None,
    trajectory: str | os.PathLike[str] | None = None,
    trajectory_units: str | None = None,
    matrix: int | str | Sequence[int] | None = None,
    sequence: str | os.PathLike[str] | None = None,
    centre: str | None = None,
    correct: str = "auto",
    fov_mm: float | str | Sequence[float] | None = None,
    slice_shifts: str | Sequence[float] | None = None,
) -> xr.Dataset:
    """Open an ISMRMRD, MRD 2, fastMRI, Siemens, BART, MATLAB or NumPy file, or a zarr store.

    The format is told by content. Samples stay on disk until they are indexed, and a selection
    pickles as little more than the path, so a worker reads only its own part.

    Args:
        variable: The array that holds the data, in a file with several.
        dims: Its axes in order, such as "ky,kx,coil".
        domain: "kspace", or "image" for coil images.
        trajectory: The variable or file with the positions of non-Cartesian samples.
        trajectory_units: "cycles" (per pixel), "radians" (per pixel), "pixels" (1/FOV), or "1/m".
        matrix: The size of a non-Cartesian image, in (depth,) row, column order.
        sequence: The Pulseq file that a raw scan played. It gives each readout its place, echo
            and slice.
        centre: "header" takes the centre of k-space as stated, or an array's middle, and "samples"
            takes the echo. By default the echo wins only where it clearly lies elsewhere.
        correct: "none" takes the plain mean of a raw file's averages, also if they disagree,
            and uses no navigators.
        fov_mm: The field of view of a non-Cartesian image, for a trajectory in 1/m.
        slice_shifts: How far each of several simultaneous slices is moved towards higher rows, as
            shares of the field of view. By default they are found against the reference lines.

    Returns:
        A Dataset with `kspace`, and the others where the source has them:

        - `kspace` (batch..., coil, [kz,] ky, kx), centred at n // 2, or (batch..., coil, shot,
          sample).
        - `mask`, over some of those dimensions: 1 where measured. Without it, exact zeros were
          not measured.
        - `noise_covariance` (coil, coil_): E[n nᴴ] of the noise in one complex sample of `kspace`.
        - `calibration`: reference lines that are no part of the image, on the grid of `kspace`
          and zero elsewhere.
        - `shots`, over the batch and the lines: the number of the shot that took each.
        - `echo_number` and `reversed`, likewise for EPI: each line's place in its train, and 1 if
          it was read backwards. `calibration_reversed` is the latter for `calibration`.
        - `overlapping`: for each slice, the `calibration` of those that were excited with it.
        - `trajectory` ([batch...,] shot, sample, axis) in cycles per pixel, with the coordinate
          `axis` = (kz,) ky, kx.

        Its attributes are `source` (the file's name), `source_format`, and where known `readout`,
        `dwell_us`, `echo_spacing_us`, `slice_thickness_mm`, `voxel_size_mm` and `recon_shape`. The
        last two are in (depth,) row, column order;
        `recon_shape` is the size to which a Cartesian image is cropped about its
        centre, or that a non-Cartesian image has. Where the file places the image in the patient,
        the coordinates `position_mm` and `orientation` do too. Where it states them, the
        coordinate `echo_time_ms` has the echo times, and the attribute `field_strength_t` the
        field in tesla.

    Warns:
        InputWarning: The data are doubtful, were changed on reading, or were partly left out.
    """
    hints = Hints.of(
        variable=variable,
        dims=dims,
        domain=domain,
        trajectory=trajectory,
        trajectory_units=trajectory_units,
        matrix=matrix,
        sequence=sequence,
        centre=centre,
        correct=correct,
        fov_mm=fov_mm,
        slice_shifts=slice_shifts,
    )
    name = os.fspath(path)
    found = formats.read(name, hints)
    is_raw = found.attrs.get("source_format") not in (None, "zarr")
    if not is_raw and (sequence is not None or slice_shifts is not None):
        flag = "--slice-shifts" if sequence is None else "--sequence"
        raise InputError(f"{name} is no Siemens or ISMRMRD raw file: drop {flag}")
    scan = _finished(found, hints, name)
    scan.attrs.setdefault("source_format", "zarr")
    # The query of a URL may hold a secret, which must not reach a result.
    address = name.partition("?")[0] if "://" in name else name
    return scan.assign_attrs(source=PurePath(address).name)


def as_scan(
    data: ArrayLike | xr.DataArray | xr.Dataset,
    *,
    dims: str | Sequence[str] | None = None,
    domain: str | None = None,
) -> xr.Dataset:
    """Data in memory, in the layout of `open_scan` and with its options.

    A bare array is (ky, kx), (coil, ky, kx) or (slice, coil, ky, kx). Labelled data needs ky and
    kx, in any order; dimensions other than those, kz and coil are batch dimensions.
    """
    hints, name = Hints(dims=as_words(dims), domain=domain), "the scan"
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="kspace").assign_attrs(data.attrs)
    if isinstance(data, xr.Dataset):
        scan = _finished(labelled.interpret(data, hints, name, "xarray"), hints, name)
        scan.attrs.setdefault("source_format", "xarray")
        return scan
    try:
        values = data if hasattr(data, "dask") else np.asarray(np.ma.filled(data, 0))
    except ValueError as error:
        raise InputError(f"{name} is not one array ({error}): give all coils one shape") from error
    if not is_numeric(values.dtype):  # type: ignore[union-attr]
        raise InputError(f"{name} is not numeric: give complex k-space, or use open_scan on a file")
    unnamed = [f"dim_{axis}" for axis in range(np.ndim(values))]
    held = Held(xr.Variable(unnamed, values, fastpath=True))
    scan = to_scan(Arrays(name, "array", {"": held}), hints)
    return scan.load() if isinstance(values, np.ndarray) else scan


def _finished(found: xr.Dataset | Arrays, hints: Hints, name: str) -> xr.Dataset:
    """The scan in what a reader `found`, with its trajectory if that is in another file."""
    external = None
    own = found.sources if isinstance(found, Arrays) else found
    if hints.trajectory is not None and hints.trajectory not in own:
        external = formats.read_trajectory(hints.trajectory, name)
    if isinstance(found, Arrays):
        scan = to_scan(found, hints, external)
    elif sampled_dims(found["kspace"].dims) == SHOTS:
        scan = _non_cartesian(found, hints, external, name)
    else:
        scan = _cartesian(found, hints, name)
    if "trajectory" in scan and hints.domain == "image":
        raise InputError(f"{name} is non-Cartesian, so it holds no images: drop --domain image")
    if "trajectory" not in scan and hints.describe_trajectory:
        raise InputError(
            f"{name} is read as Cartesian: --trajectory, --trajectory-units, --matrix and --fov-mm "
            "are for data with the axes shot and sample"
        )
    return scan


def _is_trusted(found: xr.Dataset) -> bool:
    """Whether `found` comes from a raw file, from our own store or from an earlier opening."""
    return "source_format" in found.attrs


def _cartesian(found: xr.Dataset, hints: Hints, name: str) -> xr.Dataset:
    """The Cartesian scan in a Dataset whose dimensions have our names."""
    if "trajectory" in found and hints.trajectory is None:
        warn(
            f"{name} has the Cartesian axes ky and kx, so its trajectory is left out: if it is "
            "non-Cartesian, call them shot and sample (--dims does that)"
        )
    scan = conform(found.drop_vars("trajectory", errors="ignore"), name)
    # Trusted data are known to be centred k-space, and inspecting Dask data would compute them.
    if hints.domain != "image" and (_is_trusted(found) or found["kspace"].chunks is not None):
        return scan
    scan = centred_kspace(scan, hints.domain or "kspace", name)
    return partial_fourier.padded(scan, hints.centre, name)


def _non_cartesian(
    found: xr.Dataset, hints: Hints, external: Arrays | None, name: str
) -> xr.Dataset:
    """The scan in a Dataset with the axes shot and sample. `external` may hold its trajectory."""
    stated = found.attrs.get("trajectory_units", "cycles")
    if external is not None:
        sizes = {str(dim): size for dim, size in found["kspace"].sizes.items()}
        points = trajectory.labelled(positions_in(external, None), sizes, name)
        found = found.drop_vars(["trajectory", "axis"], errors="ignore").assign(trajectory=points)
        stated = external.units
    elif "trajectory" not in found:
        raise InputError(f"{name} is non-Cartesian and holds no trajectory: add --trajectory FILE")
    planes = found.attrs.get("partitions", 0)
    if not planes:
        found, planes = stacks.as_volume(found, name)
    scan = conform(found, name)
    settled = _is_trusted(found) and stated == "cycles" and "recon_shape" in scan.attrs
    if settled and not (planes or hints.describe_trajectory):
        return scan
    return in_cycles(scan, hints, stated, name, planes)
