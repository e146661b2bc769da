"""Our zarr stores: plain groups that `xarray.open_zarr` reads, at a path or any fsspec URL.

A store's root metadata is written last. Until then no reader takes it for a store.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.errors import ContainsArrayError

from mmvdist import __version__
from mmvdist.errors import InputError
from mmvdist.io.store import labels
from mmvdist.io.store.as_json import to_json
from mmvdist.io.store.lease import sole_writer
from mmvdist.io.store.location import ROOT, STATES, WORK, Location, PathLike, check_apart, writing

FORMAT = 1
CONFIG: Any = {"write_empty_chunks": True}  # so that a missing chunk is always a lost one
QUICK_LEVEL = -20  # of Zstandard
RECORD = "mmvdist_run"  # the attribute that holds a finished store's record, as JSON
STUDY = "study.json"  # the record in the folder of a study
# Those that a posterior may have.
GROUPS: tuple[str, ...] = ("posterior", "sample_stats", "summary", "moments", "log_likelihood")
GROUPS += ("observed_data", "posterior_predictive", "prior", "prior_predictive")


def claim(output: Location, overwrite: bool) -> Location:
    """The folder in which to build the store `output`.

    This is `output` itself if it is free. An existing store is kept until the new one is whole, so
    the new one is then built beside it.
    """
    names = output.names()
    if not output.exists() or (not names and output.files.isdir(output.url)):
        return output
    if not overwrite:
        resume = ", continue it with --resume (resume=True)" if WORK in names else ""
        raise InputError(
            f"{output} exists: choose another output{resume}, "
            "or replace it with --overwrite (overwrite=True)"
        )
    if not {ROOT, WORK, ".zgroup"} & set(names):
        raise InputError(
            f"{output} is not a zarr store, so it is left alone: choose another output"
        )
    draft = replacement(output)
    draft.remove()
    return draft


def replacement(output: Location) -> Location:
    """Where the store that will replace `output` is built."""
    return Location(f"{output}.mmvdist-new")


@contextmanager
def creating(
    path: PathLike, overwrite: bool = False, source: PathLike | None = None
) -> Iterator[Location]:
    """A folder in which to build a store in one go. A failure leaves `path` as it was."""
    output = Location.of(path)
    if source is not None:
        check_apart(output, source)
    with sole_writer(output):
        draft = claim(output, overwrite)
        try:
            with writing(output):
                (draft / WORK / "started").write(b"")
                yield draft
                (draft / WORK).remove()
                if draft != output:
                    draft.replace(output)
        except BaseException:
            with suppress(OSError):
                draft.remove()
            raise


def is_marked(path: PathLike) -> bool:
    """Whether the store at `path` is a finished one of ours."""
    location = Location.of(path)
    return ROOT in location.names() and b'"mmvdist_kind"' in (location / ROOT).read()


def require_array(
    location: Location,
    sizes: Mapping[str, int],
    chunks: Sequence[int],
    dtype: DTypeLike,
    shards: Sequence[int] | None = None,
) -> zarr.Array:
    """The array at `location`, created if it is new. Several writers may ask at once.

    A file holds one chunk, or all those within a box of the size `shards`. Every chunk is written
    and carries a checksum, and a missing one reads as NaN, so that damage is never taken for data.
    Noisy floats do not compress, so floats get a level that only packs runs of zeros, and quickly.
    """
    inexact = np.issubdtype(dtype, np.inexact)
    shard_shape = None
    if shards is not None and list(shards) != list(chunks):
        shard_shape = tuple(max(1, size) for size in shards)
    if not _has_metadata(location):
        with suppress(ContainsArrayError, FileExistsError):
            return zarr.create_array(
                location.for_writing,
                shape=tuple(sizes.values()),
                chunks=tuple(max(1, size) for size in chunks),
                shards=shard_shape,
                dtype=np.dtype(dtype),
                fill_value=np.nan if inexact else 0,
                compressors=[ZstdCodec(level=QUICK_LEVEL if inexact else 0), Crc32cCodec()],
                # With the default "/", each file would lie in several folders of its own.
                chunk_key_encoding={"name": "default", "separator": "."},
                dimension_names=tuple(sizes),
                config=CONFIG,
            )
    return open_for_writing(location)


def open_for_writing(location: Location) -> zarr.Array:
    return zarr.open_array(location.for_writing, mode="r+", zarr_format=3).with_config(CONFIG)


def _has_metadata(location: Location) -> bool:
    """Whether the array exists. Metadata that a power cut has torn is removed."""
    try:
        json.loads((location / ROOT).read())
    except FileNotFoundError:
        return False
    except ValueError:
        (location / ROOT).remove()
        return False
    return True


def _write_variable(location: Location, variable: xr.Variable) -> None:
    """Write a small variable of numbers or text whole."""
    location.remove()
    sizes = {str(dim): size for dim, size in variable.sizes.items()}
    values = variable.values
    if values.dtype.kind in "OUST":
        array = zarr.create_array(
            location.for_writing, shape=values.shape, dtype=str, dimension_names=tuple(sizes)
        )
        values = values.astype(str)
    else:
        array = require_array(location, sizes, values.shape, values.dtype)
    array[...] = values
    if variable.attrs:
        array.attrs.update(json.loads(to_json(variable.attrs)))


def seal(location: Location, kind: str, small: xr.Dataset) -> None:
    """Write `small` with its attributes, and then the root that makes `location` a store."""
    ignores_case = location.is_local and (location / WORK.upper()).exists()
    coords = labels.storable(small, location.names() if ignores_case else ())
    for name, variable in [*small.data_vars.variables.items(), *coords.items()]:
        _write_variable(location / str(name), variable)
    attrs = {"mmvdist_format": FORMAT, "mmvdist_kind": kind, "mmvdist_version": __version__}
    if listed := [name for name in coords if name not in small.dims and name.split() == [name]]:
        attrs["coordinates"] = " ".join(listed)
    mark_group(location, {**small.attrs, **attrs})


def mark_group(location: Location, attrs: Mapping[str, object]) -> None:
    """Write the metadata that makes the folder `location` a zarr group."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    (location / ROOT).write(to_json(group).encode())


def open_store(path: PathLike, group: str | None = None) -> xr.Dataset:
    """A zarr store, ours or not, with its arrays left on disk until they are indexed."""
    location = Location.of(path)
    if not location.exists():
        raise InputError(f"{path} does not exist: check the name")
    names = location.names()
    if STUDY in names:
        raise InputError(f"{path} is a study: give one of its stores, or see its summary.csv")
    if WORK in names and not (location / ROOT).exists():
        raise InputError(f"{path} is unfinished: continue its run with --resume, or write it again")
    # A listing from before the store was finished or replaced would hide variables.
    # Stores in this process keep none, and newer zarr refuses options for them.
    remote = not (location.is_local or location.url.startswith("memory://"))
    options = {"use_listings_cache": False} if remote else None
    try:
        store = xr.open_zarr(
            location.for_zarr,
            group=group,
            chunks=None,
            consolidated=False,
            storage_options=options,
            decode_timedelta=labels.TIMEDELTAS,
        )
        store = labels.restored(store.drop_vars(STATES, errors="ignore"))
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is not a zarr store that xarray can read: {error}") from error
    version = store.attrs.get("mmvdist_format", FORMAT)
    if not isinstance(version, int) or version > FORMAT:
        raise InputError(
            f"{path} has store format {version}, and mmvdist {__version__} reads formats up to "
            f"{FORMAT}: upgrade mmvdist"
        )
    return store
