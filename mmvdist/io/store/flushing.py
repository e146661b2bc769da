"""Waiting until a file is on the disk, so that a power cut cannot lose what counts as finished."""

import asyncio
import errno
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore


def flush_file(path: Path) -> None:
    _flush(path, os.O_RDWR)


def flush_names(path: Path) -> None:
    """Flush the folder that lists `path`, and its parent, because the folder may be new too."""
    for folder in path.parents[:2]:
        with suppress(PermissionError):  # not every system lets a folder be opened
            _flush(folder, os.O_RDONLY)


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # the file system has no fsync
            raise
    finally:
        os.close(descriptor)


class FlushedStore(LocalStore):
    """A local zarr store that flushes every file that it writes."""

    async def set(self, key: str, value: Any) -> None:
        await super().set(key, value)
        await asyncio.to_thread(self._flush, key)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        await super().set_if_not_exists(key, value)
        await asyncio.to_thread(self._flush, key)

    def _flush(self, key: str) -> None:
        flush_file(self.root / key)
        flush_names(self.root / key)
