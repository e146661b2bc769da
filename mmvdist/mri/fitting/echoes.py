"""The echoes of a result and their draws, as one lazy array that has a chunk for each slice."""

import os
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.io.echo_times import ECHO_DIMS, ECHO_TIME, SHORTEST_TRAIN
from mmvdist.io.formats.zarr import open_checked
from mmvdist.io.hints import as_numbers
from mmvdist.io.store import open_store
from mmvdist.messages import ERROR_DRAW
from mmvdist.notices import log, warn

IMAGE, DRAWS = "image_complex", "image_complex_draws"
GRID = ("row", "column")


class Echoes(NamedTuple):
    source: xr.Dataset
    dim: str
    times_ms: NDArray  # in rising order
    # (batch..., draw, row, column, echo) in that order. The estimate comes before its draws.
    values: xr.Variable

    @classmethod
    def of(cls, result: Any, times_ms: object) -> "Echoes":
        source = _opened(result)
        image = source[IMAGE]
        dim, times = _echo_times(image, times_ms)
        order, batch = (
            np.argsort(times, kind="stable"),
            [d for d in image.dims if d not in (dim, *GRID)],
        )
        chunks = dict.fromkeys(batch, 1)
        parts = [image.variable.chunk(chunks).set_dims((ERROR_DRAW, *image.dims))]
        if DRAWS in source:
            draws = source[DRAWS].variable
            counting = [d for d in draws.dims if d not in image.dims]
            parts.append(draws.chunk(chunks).stack({"_all": counting}))
            parts[1].dims = (*parts[1].dims[:-1], ERROR_DRAW)
        else:
            log.info("the result has no %s, so the maps get no error bars: add --std", DRAWS)
        dims = (*batch, ERROR_DRAW, *GRID, dim)
        values = xr.Variable.concat([part.transpose(*dims) for part in parts], ERROR_DRAW)
        values = values.isel({dim: order}).chunk(dict.fromkeys(dims, -1) | chunks)
        return cls(source, dim, times[order], values)


def _opened(result: Any) -> xr.Dataset:
    name = "the result"
    if isinstance(result, str | os.PathLike):
        name = os.fspath(result)
        if os.path.isfile(name):  # noqa: PTH113, as it may be a URL
            raise InputError(f"{name} is no zarr store: run mmvdist reconstruct on it first")
        result = open_store(name)
        if failed := result.attrs.get("failed"):
            warn(f"{name} has NaN where its run failed: {'; '.join(map(str, failed))}")
        else:
            result = open_checked(name)
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=IMAGE).assign_attrs(result.attrs)
    if isinstance(result, xr.DataTree):
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset) or IMAGE not in result:
        raise InputError(
            f"{name} has no {IMAGE}: give what mmvdist reconstruct or sample makes of the scan, "
            "with the default method"
        )
    if not set(GRID) <= set(result[IMAGE].dims):
        raise InputError(
            f"{IMAGE} has the dimensions {result[IMAGE].dims}: it needs row and column"
        )
    return result


def _echo_times(image: xr.DataArray, given: object) -> tuple[str, NDArray]:
    """The dimension of the echoes, and their times."""
    others = [str(dim) for dim in image.dims if dim not in (*GRID, "depth")]
    stated = image.coords.get(ECHO_TIME)
    dims = list(map(str, stated.dims)) if stated is not None else []
    dims = dims or [dim for dim in others if dim in ECHO_DIMS]
    if isinstance(given, xr.DataArray):
        dims = [dim for dim in others if dim in given.dims] or dims
        given = given.values
    if not others:
        raise InputError(
            "the result is a single image, and a fit needs several echoes: if the scan has them, "
            "name their axis echo with --dims"
        )
    if given is not None:
        times = np.array(as_numbers(given, "--echo-times-ms", "10,20,30"))
        dims = dims or [dim for dim in others if image.sizes[dim] == len(times)]
    elif stated is None or not stated.ndim:
        raise InputError(
            f"the result has no {ECHO_TIME} for each echo: give them with --echo-times-ms, such "
            "as 10,20,30"
        )
    elif stated.dtype.kind not in "iufm":
        raise InputError(f"{ECHO_TIME} holds no numbers: give them with --echo-times-ms")
    else:
        times = stated.values / (np.timedelta64(1, "ms") if stated.dtype.kind == "m" else 1.0)
    if len(dims) != 1 or image.sizes[dims[0]] != len(times):
        sizes = {dim: image.sizes[dim] for dim in others}
        raise InputError(
            f"{times.size} echo times fit no single dimension of {sizes}: give one for each echo, "
            "and call that dimension echo"
        )
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f"the echo times are {times.tolist()}: give milliseconds from 0 on")
    if times.max() < SHORTEST_TRAIN:
        warn(f"the last echo is at {times.max():.3g} ms: check that the times are not in seconds")
    return dims[0], times.astype(float)
