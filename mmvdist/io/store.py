"""Our zarr stores: plain groups that `xarray.open_zarr` reads, at a path or any fsspec URL.

A store's root metadata is written last. Until then no reader takes it for a store.
"""

import errno
import io
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.errors import ContainsArrayError

from mmvdist import __version__
from mmvdist.errors import InputError, RunError
from mmvdist.io.flushing import FlushedStore, flush_file, flush_names

FORMAT = 1
ROOT = "zarr.json"
WORK = "_unfinished"  # holds what a run needs to resume; gone once the store is whole
PARTIAL = ".partial"  # ends the name of a file while it is written, for zarr as for us

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Location:
    """A folder, local or remote. It pickles as its URL, so workers can write to it."""

    url: str

    @classmethod
    def of(cls, path: PathLike) -> "Location":
        url = os.fspath(path).removeprefix("file://")
        if "://" not in url:
            return cls(str(Path(url).expanduser().resolve()))
        try:
            fsspec.url_to_fs(url)
        except (ImportError, ValueError) as error:
            raise InputError(f"{url} cannot be opened: {error}") from error
        return cls(url.rstrip("/"))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def files(self) -> fsspec.AbstractFileSystem:
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True)
        return fsspec.url_to_fs(self.url, use_listings_cache=False)[0]

    @property
    def for_zarr(self) -> Any:
        # As a string, a local name with "::" in it would be read as a chain of URLs.
        return Path(self.url) if self.is_local else self.url

    @property
    def for_writing(self) -> Any:
        """As `for_zarr`, where a write ends only once it is on the disk."""
        return FlushedStore(Path(self.url)) if self.is_local else self.url

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """Remote file systems have errors of their own, for no answer or no credentials."""
        try:
            yield
        except Exception as error:
            if self.is_local or isinstance(error, FileNotFoundError):
                raise
            raise OSError(
                f"{self} cannot be reached ({error}): check the URL, endpoint and credentials"
            ) from error

    def exists(self) -> bool:
        if self.is_local:
            return os.path.exists(self.url)  # noqa: PTH110 (Path.exists raises for long names)
        with suppress(FileNotFoundError), self._reaching():
            return bool(self.files.info(self.url))
        return False

    def names(self) -> list[str]:
        with suppress(FileNotFoundError), self._reaching():
            if self.files.isdir(self.url):
                found = self.files.ls(self.url, False)
                return [name.rstrip("/").rpartition("/")[2] for name in found]
        return []

    def read(self) -> bytes:
        with self._reaching():
            return bytes(self.files.cat_file(self.url))

    def open(self) -> IO[bytes]:
        with self._reaching():
            return Path(self.url).open("rb") if self.is_local else self.files.open(self.url, "rb")

    def write(self, content: bytes) -> None:
        with self.stream() as stream:
            stream.write(content)

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """Write this file whole or not at all. Object stores do that with one upload."""
        if not self.is_local:
            buffer = io.BytesIO()
            yield buffer
            with self._reaching():
                self.files.pipe_file(self.url, buffer.getvalue())
            return
        draft = Path(f"{self.url}.{uuid.uuid4().hex}{PARTIAL}")
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as stream:
                yield stream
            flush_file(draft)
            draft.replace(self.url)
            flush_names(draft)
        finally:
            draft.unlink(missing_ok=True)

    def sweep(self) -> None:
        """Remove the files in this folder that killed writers left half written."""
        if self.is_local:
            for file in list(Path(self.url).rglob(f"*{PARTIAL}")):
                file.unlink(missing_ok=True)

    def remove(self) -> None:
        with suppress(FileNotFoundError), self._reaching():
            if not self.is_local:
                if files := self.files.find(self.url):
                    self.files.rm(files)
            elif Path(self.url).is_dir():
                shutil.rmtree(self.url)
            else:
                Path(self.url).unlink()

    def replace(self, old: "Location") -> None:
        """Move this folder to where `old` is. If it is cut short, it can be done again."""
        if self.is_local:
            aside = Location(f"{old.url}.mmvdist-old")
            if old.exists():
                aside.remove()
                Path(old.url).rename(aside.url)
            Path(self.url).rename(old.url)
            flush_names(Path(old.url))
            aside.remove()
            return
        (old / ROOT).remove()
        old.remove()
        with self._reaching():
            start = self.files.info(self.url)["name"].rstrip("/")
            for name in sorted(self.files.find(self.url), key=lambda n: n == f"{start}/{ROOT}"):
                self.files.cp_file(name, old.url + name.removeprefix(start))
        (self / ROOT).remove()
        self.remove()


def check_apart(output: Location, source: PathLike) -> None:
    read, written = f"{Location.of(source)}/", f"{output}/"
    if read.startswith(written) or written.startswith(read):
        raise InputError(f"{output} would overwrite or alter the input: choose another output")


def claim(output: Location, overwrite: bool, source: PathLike | None = None) -> Location:
    """Where to build `output`: there if that is free, else beside it, to replace it when whole."""
    if source is not None:
        check_apart(output, source)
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
def writing(location: Location) -> Iterator[None]:
    """Turn a failure to write into one clear message."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(f"the disk that holds {location} is full: free some space") from error
        cause = error.strerror or error
        raise RunError(f"{location} cannot be written ({cause}): choose another output") from error


@contextmanager
def creating(
    path: PathLike, overwrite: bool = False, source: PathLike | None = None
) -> Iterator[Location]:
    """A folder in which to build a store in one go. A failure leaves `path` as it was."""
    output = Location.of(path)
    draft = claim(output, overwrite, source)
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


def is_marked(path: Any) -> bool:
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
    Noisy floats do not compress, so only integers are compressed.
    """
    inexact = np.issubdtype(dtype, np.inexact)
    config: Any = {"write_empty_chunks": True}
    is_sharded = shards is not None and list(shards) != list(chunks)
    if not (location / ROOT).exists():
        with suppress(ContainsArrayError, FileExistsError):
            return zarr.create_array(
                location.for_writing,
                shape=tuple(sizes.values()),
                chunks=tuple(max(1, size) for size in chunks),
                shards=tuple(max(1, size) for size in shards or ()) if is_sharded else None,
                dtype=np.dtype(dtype),
                fill_value=np.nan if inexact else 0,
                compressors=[Crc32cCodec()] if inexact else [ZstdCodec(), Crc32cCodec()],
                # With the default "/", each file would lie in several folders of its own.
                chunk_key_encoding={"name": "default", "separator": "."},
                dimension_names=tuple(sizes),
                config=config,
            )
    return zarr.open_array(location.for_writing, mode="r+", zarr_format=3).with_config(config)


def write_variable(location: Location, variable: xr.Variable) -> None:
    """Write a small variable whole. Times and text are encoded as xarray expects them."""
    location.remove()
    if variable.dtype.kind in "mM":
        variable = xr.conventions.encode_cf_variable(variable)
    sizes = {str(dim): size for dim, size in variable.sizes.items()}
    values = variable.values
    if values.dtype.kind in "OUST":
        layout: Any = {"shape": values.shape, "dimension_names": tuple(sizes)}
        array = zarr.create_array(location.for_writing, dtype=str, **layout)
        values = values.astype(str)
    else:
        array = require_array(location, sizes, values.shape, values.dtype)
    array[...] = values
    if variable.attrs:
        array.attrs.update(json.loads(to_json(variable.attrs)))


def seal(location: Location, kind: str, small: xr.Dataset) -> None:
    """Write `small` with its attributes, and then the root that makes `location` a store."""
    for name, variable in small.variables.items():
        write_variable(location / str(name), variable)
    attrs = {"mmvdist_format": FORMAT, "mmvdist_kind": kind, "mmvdist_version": __version__}
    if labels := [str(name) for name in small.coords if name not in small.dims]:
        attrs["coordinates"] = " ".join(labels)
    mark_group(location, {**small.attrs, **attrs})


def mark_group(location: Location, attrs: Mapping[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    (location / ROOT).write(to_json(group).encode())


def to_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.dumps(value, default=plain)


def open_store(path: PathLike, group: str | None = None) -> xr.Dataset:
    """A zarr store, ours or not, with its arrays left on disk until they are indexed."""
    location = Location.of(path)
    if not location.exists():
        raise InputError(f"{path} does not exist: check the name")
    if WORK in location.names() and not (location / ROOT).exists():
        raise InputError(f"{path} is unfinished: continue its run with --resume, or write it again")
    # A listing from before the store was finished or replaced would hide variables.
    # Stores in this process keep none, and newer zarr refuses options for them.
    remote = not (location.is_local or location.url.startswith("memory://"))
    options = {"use_listings_cache": False} if remote else None
    try:
        store = xr.open_zarr(
            location.for_zarr, group=group, chunks=None, consolidated=False, storage_options=options
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a zarr store that xarray can read: {error}") from error
    version = store.attrs.get("mmvdist_format", FORMAT)
    if not isinstance(version, int) or version > FORMAT:
        raise InputError(
            f"{path} has store format {version}, and mmvdist {__version__} reads formats up to "
            f"{FORMAT}: upgrade mmvdist"
        )
    return store
