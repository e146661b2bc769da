"""The labels that a result inherits for x, for the transform's rows and for the measurements."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from mmvdist.arrays import Shape
from mmvdist.messages import signal_dims
from mmvdist.operators import Convolution, Difference, Identity, Operator, PolynomialAnnihilation
from mmvdist.operators.base import Isometry, Scaled
from mmvdist.problem.batch import MEASUREMENT, POSTERIOR_NAMES, Labels, Units
from mmvdist.problem.dimensions import Grid, Measured, unused

COEFFICIENT = "coefficient"  # the dimension of θ under a transform that does not keep the grid


def result_labels(
    y: Measured,
    signal: xr.DataArray | None,
    forwards: Sequence[Operator],
    transforms: Sequence[Operator],
    shape: Shape,
) -> Labels:
    """All labels of a result. `signal` has those that the forward operator gives to x."""
    labels, grid_of_x = y.labels, None
    keeps_grid = all(isinstance(forward, Identity | Convolution) for forward in forwards)
    if keeps_grid and y.data.shapes[0] == shape:
        grid_of_x = y.grid
    elif signal is not None and signal.shape == shape:
        grid_of_x = Grid.of(signal)
        grid_of_x = grid_of_x.renamed(grid_of_x.free_names(labels.names))
    if grid_of_x is not None:
        labels = _with_grid(labels, signal_dims(shape), grid_of_x)
        labels = replace(labels, coords={**labels.coords, **grid_of_x.coords})
        labels = _with_rows(labels, grid_of_x, transforms)
    if y.grid is not None and y.grid is grid_of_x:
        labels = _with_grid(labels, _measurement_dims(y.grid), y.grid)
    elif y.grid is not None:
        labels = _with_measurements(labels, y.grid, signal_dims(shape))
    return replace(labels, units=_units(y.units, keeps_grid, transforms))


def _with_grid(labels: Labels, our_dims: Sequence[str], grid: Grid) -> Labels:
    """`labels` in which `our_dims` take the names of the dimensions of `grid`."""
    rename = {**labels.rename, **dict(zip(our_dims, grid.dims, strict=True))}
    return replace(labels, rename=rename, levels={**labels.levels, **grid.levels})


def _measurement_dims(grid: Grid) -> list[str]:
    count = len(grid.dims)
    return [MEASUREMENT] if count == 1 else [f"{MEASUREMENT}_{axis}" for axis in range(count)]


def _with_measurements(labels: Labels, grid: Grid, dims_of_x: Sequence[str]) -> Labels:
    """`labels` with the data's own grid. A dimension whose name is taken keeps ours."""
    ours, taken = _measurement_dims(grid), {*labels.names, *dims_of_x, *POSTERIOR_NAMES}
    names = grid.free_names(taken)
    for dim, our_dim in zip(grid.dims, ours, strict=True):
        if dim in taken:
            names[dim] = unused(our_dim, {*taken, *grid.dims, *grid.coords})
    grid = grid.renamed(names)
    spare = {**labels.spare_coords, **grid.coords}
    return replace(_with_grid(labels, ours, grid), spare_coords=spare)


def _with_rows(labels: Labels, grid: Grid, transforms: Sequence[Operator]) -> Labels:
    """`labels` in which each difference along a signal has the labels of one of its samples.

    That is the first sample after a step for an odd order, and the middle one for an even order.
    These coordinates are no indexes, so θ is still selected by position.
    """
    inner = [each.inner if isinstance(each, Scaled) else each for each in transforms]
    orders = {each.order if type(each) is Difference else None for each in inner}
    order = orders.pop()
    if orders or order is None or len(grid.dims) > 1:
        return labels
    (dim,), first = grid.dims, (order + 1) // 2
    rows = {dim: slice(first, first + transforms[0].out_shape[0])}
    coords = {
        name: coord.isel(rows)
        for name, coord in grid.coords.items()
        if dim in coord.dims and set(coord.dims) <= {dim, *labels.batch}
    }
    names = {name: unused(f"{COEFFICIENT}_{name}", labels.names) for name in coords}
    on_rows = Grid((dim,), coords).renamed({dim: COEFFICIENT}).coords.values()
    return replace(labels, spare_coords=dict(zip(names.values(), on_rows, strict=True)))


def _units(of_y: str | None, keeps_grid: bool, transforms: Sequence[Operator]) -> Units:
    """A matrix or a function may have units of its own, so nothing is said of what it gives."""
    if not of_y or not of_y.strip() or "since" in of_y:  # the error of a date is no date
        return Units()
    pure_numbers = Isometry | Difference | PolynomialAnnihilation
    keeps_units = keeps_grid and all(isinstance(each, pure_numbers) for each in transforms)
    return Units(of_y if keeps_grid else None, of_y if keeps_units else None, of_y, of_y)
