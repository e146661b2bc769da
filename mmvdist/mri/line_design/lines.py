"""`design`: the phase-encode lines that tell the most about images like those of a scan."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mmvdist.arrays import Mask
from mmvdist.design import image_model
from mmvdist.design.choosing import Design
from mmvdist.engine.run import run
from mmvdist.errors import InputError
from mmvdist.io.layout import sampled_dims
from mmvdist.io.opening import as_scan
from mmvdist.messages import Output, ProblemInfo, Result, SolveOptions, State
from mmvdist.mri.data.acquisition import Acquisition
from mmvdist.mri.data.centre import SMALLEST
from mmvdist.mri.data.slices import Slices, plain
from mmvdist.mri.grid import to_images
from mmvdist.mri.line_design import model
from mmvdist.mri.line_design.masks import check_lines
from mmvdist.notices import log
from mmvdist.parameters import check_count
from mmvdist.problem.batch import Labels

if TYPE_CHECKING:
    from distributed import Client

PADDING = 1 / 8  # the share of an axis, at each end, that a full scan may have filled with zeros


def design(
    scan: Any,
    lines: int,
    *,
    start: int = 32,
    images: int = 4,
    client: "Client | None" = None,
    **options: Any,
) -> xr.Dataset:
    """Choose `lines` phase-encode lines by information gain, from a fully sampled scan.

    Lines are counted along ky if the scan's `readout` is kx, and otherwise along kx.

    Args:
        scan: Cartesian k-space of one or many coils, as `reconstruct` takes it.
        lines: How many, `start` included.
        start: How many central lines are measured in any case.
        images: The most images to train on. They are spread evenly over a batch or a volume.
        client: Work on this Dask cluster.
        **options: `store`, `resume` and the others, as for `mmvdist.solve`.

    Returns:
        `lines` (step): the central indices, then the others in the order chosen, so that any
        beginning of it is a design too. `gain` (step): the information gain, NaN for the central
        lines. `mask` (ky, kx): 1 on the lines. The attribute `phase_encode` names their axis.
    """
    scan = plain(as_scan(scan), "a design", "train it on another scan")
    if "trajectory" in scan:
        raise InputError("a design chooses Cartesian lines: give a fully sampled Cartesian scan")
    axis = "ky" if scan.attrs.get("readout") == "kx" else "kx"
    size = scan.sizes[axis]
    for name, value in (("lines", lines), ("start", start), ("images", images)):
        check_count(name, value)
    check_lines(size, lines, start)
    if min(scan.sizes["ky"], scan.sizes["kx"]) < SMALLEST:
        raise InputError(f"a design needs images of at least {SMALLEST} × {SMALLEST} pixels")
    problems, offered = [], np.ones(size, bool)
    for image in _training_images(Slices(scan, planes=False), axis, images):
        problems.append(model.problem(image))
        offered &= image.pattern.any(0)
    if lines > offered.sum():
        raise InputError(
            f"{lines} lines are asked for, and the scan measured only {offered.sum()} of its "
            f"{size}: ask for fewer"
        )
    indices = np.flatnonzero(offered)
    candidates = np.fft.ifftshift(np.eye(size, dtype=bool)[indices], 1)
    central = np.sort(np.argsort(abs(indices - size // 2 + 0.25))[:start])
    method = image_model.method(problems[0].shape[-2:])
    attrs = {name: scan.attrs[name] for name in ("source", "readout") if name in scan.attrs}
    grid = {dim: scan.sizes[dim] for dim in ("ky", "kx")}
    examples, general = Design.of(problems, lines, candidates, central, method, client)
    chooser = LineDesign(**vars(general), lines=indices, axis=axis, grid=grid)
    examples.labels = Labels(attrs=attrs | {"start": start, "images": len(problems)})
    return run(examples, chooser, SolveOptions(), kind="design", client=client, **options)


class LineDesign(Design, kind="design of lines"):
    """A design whose result is in terms of a scan's lines."""

    lines: np.ndarray  # the line of each candidate
    axis: str
    grid: dict[str, int]

    def global_result(self, info: ProblemInfo, shared: State, statistics: None) -> Result:
        general, lines = super().global_result(info, shared, None), self.lines[shared.chosen]
        chosen = xr.Variable(self.axis, np.isin(np.arange(self.grid[self.axis]), lines))
        return Result(warnings=general.warnings).adding(
            lines=Output(("step",), lines),
            gain=general.variables["gain"],
            mask=Output(tuple(self.grid), chosen.set_dims(self.grid).values.astype(np.uint8)),
            mmvdist_kind="design",
            method="Variational",
            phase_encode=self.axis,
        )


def _training_images(slices: Slices, axis: str, most: int) -> Iterator[Acquisition]:
    """Each as (coil, readout, line), without the oversampling of its readout."""
    scan, batch = slices.scan, slices.batch
    depth = scan.sizes.get("kz", 1)
    total = math.prod(batch.values()) * depth
    count = min(most, total)
    if count < total:
        log.info("training on %d of the %d images: change that with --images", count, total)
    entries, planes = np.divmod(((np.arange(count) + 0.5) * total / count).astype(int), depth)
    rows = slices.final[-1 if axis == "ky" else -2]
    for entry in np.unique(entries):
        selection = slices.select(Labels(batch).index(int(entry)))
        whole = selection.acquisition(selection.kspace())
        _check_full(whole.pattern, scan)
        stack = to_images(whole.kspace, [1]) if whole.kspace.ndim == 4 else whole.kspace[:, None]
        pattern = whole.pattern.reshape(-1, *whole.shape[-2:]).max(0)
        for plane in planes[entries == entry]:
            if not stack[:, plane].any():
                raise InputError("a training image is all zero: drop the scan's empty slices")
            image = Acquisition(stack[:, plane], pattern, pattern.shape)
            image = image.transposed() if axis == "ky" else image
            yield image.without_oversampling((rows, image.shape[1]))


def _check_full(pattern: Mask, scan: xr.Dataset) -> None:
    """Refuse all but a box with no gaps, which only even padding or a partial echo cuts short."""
    dims, sides = sampled_dims(scan["kspace"].dims), []
    for dim, size, places in zip(dims, pattern.shape, np.nonzero(pattern), strict=True):
        before, after = places.min(initial=size), size - 1 - places.max(initial=-1)
        padded = max(before, after) <= PADDING * size and abs(before - after) <= 2
        echo = dim == scan.attrs.get("readout") and before + after < size / 2
        sides.append(size - before - after if padded or echo else size)
    if np.count_nonzero(pattern) < math.prod(sides):
        raise InputError(
            f"the scan is not fully sampled ({math.floor(100 * pattern.mean())}% of k-space was "
            "measured): a design is trained on a scan that has every line"
        )
