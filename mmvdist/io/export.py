"""Results in the formats that viewers and other programs read."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from mmvdist.errors import InputError
from mmvdist.io import formats
from mmvdist.io.formats.zarr import open_result
from mmvdist.io.grain import with_grain
from mmvdist.io.layout import MAIN_VARIABLES
from mmvdist.io.store.location import Location, writing

IMAGE_AXES = {"kz": "depth", "ky": "row", "kx": "column"}


def export(
    store: str,
    output: str,
    *,
    variable: str | None = None,
    grain: float = 0.0,
    overwrite: bool = False,
) -> None:
    """Write one variable of `store` in the format that the end of `output` names."""
    writers = {end: each for each in map(formats.module, formats.WRITERS) for end in each.SUFFIXES}
    output = output.rstrip("/")
    suffix = next(filter(output.endswith, writers), None)
    if suffix is None or "://" in output:
        raise InputError(f"{output} is no local file that ends in one of {', '.join(writers)}")
    path = Path(output).expanduser()
    if Location.of(path).lies_in(Location.of(store)):
        raise InputError(f"{output} would alter the input: choose an output outside it")
    array, source = _chosen(store, variable, grain)
    with writing(Location.of(path)):
        path.parent.mkdir(parents=True, exist_ok=True)
        # The files are written in a folder beside them, so that a failure leaves none half written.
        with tempfile.TemporaryDirectory(prefix=".mmvdist-", dir=path.parent) as folder:
            writers[suffix].write(array, Path(folder, path.name), source)
            moves = {draft: path.with_name(draft.name) for draft in Path(folder).iterdir()}
            for draft, place in moves.items():
                _check_free(place, draft.is_dir(), overwrite)
            for draft, place in moves.items():
                if place.is_dir():
                    place.replace(Path(folder, f"{place.name}.old"))
                draft.replace(place)


def _check_free(place: Path, for_folder: bool, overwrite: bool) -> None:
    """A folder is replaced only by a folder, and only if it holds a series and nothing else."""
    is_series = place.is_dir() and all(f.suffix == ".dcm" and f.is_file() for f in place.iterdir())
    replaceable = is_series if for_folder else not place.is_dir()
    if place.exists() and not (replaceable and overwrite):
        hint = ", or replace it with --overwrite" if replaceable else ""
        raise InputError(f"{place} exists: choose another output{hint}")


def _chosen(store: str, variable: str | None, grain: float) -> tuple[xr.DataArray, xr.Dataset]:
    """The variable to export, in memory, with its image axes named and last; and its store."""
    if Path(store).is_file():
        raise InputError(
            f"{store} is no zarr store: run mmvdist reconstruct or convert on it first"
        )
    data = open_result(store)
    names = sorted(str(name) for name, array in data.items() if array.dtype.kind in "biufc")
    key = variable or next((name for name in MAIN_VARIABLES if name in names), None)
    if key not in names:
        raise InputError(
            f"{store} has no {variable or 'image'}: choose --variable from {', '.join(names)}"
        )
    data = with_grain(data, grain, key)
    array = data[key].assign_attrs(data.attrs | data[key].attrs).load()
    array = array.astype(np.uint8) if array.dtype == bool else array
    array = array.rename({dim: name for dim, name in IMAGE_AXES.items() if dim in array.dims})
    return array.transpose(..., *IMAGE_AXES.values(), missing_dims="ignore"), data
