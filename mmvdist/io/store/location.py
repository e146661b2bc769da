"""Files and folders at a path or at any fsspec URL, written whole or not at all.

A local file is flushed to the disk, so that a power cut cannot lose what counts as finished.
"""

import asyncio
import errno
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import fsspec
from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from mmvdist.errors import InputError, RunError, SiteError

ROOT = "zarr.json"  # zarr's metadata file; a folder counts as a store only once it has one
WORK = "_unfinished"  # holds what a run needs to resume; gone once the store is whole
STATES = "_chain_states"  # what a finished sampler keeps of that, so that it can be extended
PARTIAL = ".partial"  # the suffix of a file that is still being written; zarr uses it too

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Location:
    """A file or a folder, local or remote. It pickles as its URL, so workers can write to it."""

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
    def for_zarr(self) -> Path | str:
        # As a string, a local name with "::" in it would be read as a chain of URLs.
        return Path(self.url) if self.is_local else self.url

    @property
    def for_writing(self) -> LocalStore | str:
        """Like `for_zarr`, but a local write returns only once its bytes are on the disk."""
        return _FlushedStore(Path(self.url)) if self.is_local else self.url

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """Turn a remote file system's own errors, such as for credentials, into `OSError`."""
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

    def lies_in(self, other: "Location") -> bool:
        """Whether this is `other` or lies inside it, under any of its names.

        Names that differ in case are one file on macOS and Windows, and hard links are anywhere.
        """
        if self.is_local and other.is_local:
            for path in (Path(self.url), *Path(self.url).parents):
                with suppress(OSError):  # either may not exist
                    if path.samefile(other.url):
                        return True
        return f"{self}/".startswith(f"{other}/")

    def names(self) -> list[str]:
        with suppress(FileNotFoundError), self._reaching():
            if self.files.isdir(self.url):
                found = self.files.ls(self.url, detail=False)
                return [name.rstrip("/").rpartition("/")[2] for name in found]
        return []

    def size(self) -> int:
        """That of a file in bytes, and 0 if it is missing."""
        with suppress(FileNotFoundError), self._reaching():
            return int(self.files.size(self.url))
        return 0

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
            _flush(draft)
            draft.replace(self.url)
            _flush_names(draft)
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
            _flush_names(Path(old.url))
            aside.remove()
            return
        (old / ROOT).remove()
        old.remove()
        with self._reaching():
            start = self.files.info(self.url)["name"].rstrip("/")
            # The root is copied last, so that no reader takes a partial copy for a store.
            for name in sorted(self.files.find(self.url), key=lambda n: n == f"{start}/{ROOT}"):
                self.files.cp_file(name, old.url + name.removeprefix(start))
        (self / ROOT).remove()
        self.remove()


def check_apart(output: Location, source: PathLike) -> None:
    """Refuse an output that is the input, lies inside it or contains it."""
    read = Location.of(source)
    if read.lies_in(output) or output.lies_in(read):
        raise InputError(f"{output} would overwrite or alter the input: choose another output")


@contextmanager
def writing(location: Location) -> Iterator[None]:
    """Turn a failure to write into one clear message."""
    try:
        yield
    except OSError as error:
        is_short_write = " requested and " in str(error)  # NumPy gives no number for the error
        if is_short_write or error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise SiteError(f"the disk that holds {location} is full: free some space") from error
        cause = error.strerror or error
        raise RunError(f"{location} cannot be written ({cause}): choose another output") from error


def _flush(path: Path, mode: int = os.O_RDWR) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # the file system has no fsync
            raise
    finally:
        os.close(descriptor)


def _flush_names(path: Path) -> None:
    """Flush the folder that lists `path`, and its parent, because the folder may be new too."""
    for folder in path.parents[:2]:
        with suppress(PermissionError):  # not every system lets a folder be opened
            _flush(folder, os.O_RDONLY)


class _FlushedStore(LocalStore):
    """A local zarr store that flushes every file that it writes."""

    async def set(self, key: str, value: Buffer) -> None:
        await super().set(key, value)
        await asyncio.to_thread(self._flush_key, key)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await super().set_if_not_exists(key, value)
        await asyncio.to_thread(self._flush_key, key)

    def _flush_key(self, key: str) -> None:
        _flush(self.root / key)
        _flush_names(self.root / key)
