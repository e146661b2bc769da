"""Input files: opened read-only, with every sign of damage turned into one message."""

import shutil
import stat
import struct
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Protocol

from mmvdist.errors import InputError, RunError

BLOCK = 1 << 22

# What parsers, ours and the libraries', raise on bytes that they did not expect.
MALFORMED: tuple[type[Exception], ...] = (
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    zlib.error,
)


@contextmanager
def parsing(name: object, *others: type[Exception]) -> Iterator[None]:
    malformed = MALFORMED + others
    try:
        yield
    except (InputError, RunError):
        raise
    except malformed as error:
        raise damaged(name, str(error).partition("\n")[0][:200] or repr(error)) from error


def damaged(name: object, cause: str) -> InputError:
    return InputError(f"{name} is truncated or damaged ({cause}): copy or export it again")


class Bytes(Protocol):
    """Something to read from at any offset. It prints as the name of its file."""

    def open(self) -> AbstractContextManager[IO[bytes]]: ...


@dataclass(frozen=True)
class File:
    """A local file as it was first seen, so that what is cached about it cannot go stale."""

    name: str
    path: Path
    size: int
    modified: int

    @classmethod
    def of(cls, name: str | Path) -> "File":
        try:
            path = Path(name).expanduser().absolute()
            status = path.stat()
        except FileNotFoundError:
            raise InputError(f"{name} does not exist: check the name") from None
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{name} cannot be opened ({error}): check the name") from error
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{name} is not a regular file: save the scan to one first")
        if not status.st_size:
            raise InputError(f"{name} is empty: copy or export it again")
        return cls(str(name), path, status.st_size, status.st_mtime_ns)

    def __str__(self) -> str:
        return self.name

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            size, stream = self.path.stat().st_size, self.path.open("rb")
        except OSError as error:
            raise InputError(
                f"{self.path} cannot be read ({error.strerror}): every process needs access to it"
            ) from error
        with stream, parsing(self):
            if size != self.size:
                raise InputError(f"{self} has changed since it was opened: open it again")
            yield stream

    def start(self, count: int = 1024) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def require(self, end: int, what: str = "its header") -> None:
        if end > self.size:
            raise damaged(self, f"{what} promises {end:,} bytes, and it holds {self.size:,}")


def read_at(stream: IO[bytes], offset: int, count: int) -> bytes:
    stream.seek(offset)
    content = stream.read(count)
    if len(content) < count:
        raise EOFError(f"it ends before byte {offset + count:,}")
    return content


@dataclass(frozen=True)
class Unpacked:
    """A compressed part of a file. Each process unpacks it once, into a temporary file.

    Compressed data cannot be entered in the middle, and memory would grow with the scan.
    """

    file: File
    blocks: Callable[..., Iterator[bytes]]
    where: tuple[int | str, ...]

    def __str__(self) -> str:
        return str(self.file)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with _one_reader, parsing(self.file):
            yield _unpack(self).stream


_one_reader = threading.RLock()


class _Scratch:
    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.stream.close)


@lru_cache(maxsize=4)
def _unpack(part: Unpacked) -> _Scratch:
    scratch, folder = _Scratch(), tempfile.gettempdir()
    for block in part.blocks(part.file, *part.where):
        if shutil.disk_usage(folder).free < 4 * BLOCK:
            raise RunError(f"{folder} has no room to unpack {part}: point TMPDIR to a larger disk")
        scratch.stream.write(block)
    return scratch
