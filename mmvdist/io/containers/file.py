"""Input files: opened read-only, with every sign of damage turned into one message."""

import codecs
import shutil
import stat
import struct
import tempfile
import threading
import tokenize
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO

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
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def parsing(name: object) -> Iterator[None]:
    """Turn a parser's exceptions into an `InputError` that calls the file `name` damaged."""
    try:
        yield
    except (InputError, RunError):
        raise
    except MALFORMED as error:
        raise damaged(name, str(error).partition("\n")[0][:200] or repr(error)) from error


def damaged(name: object, cause: str) -> InputError:
    return InputError(f"{name} is truncated or damaged ({cause}): copy or export it again")


@dataclass(frozen=True)
class File:
    """A local file with its size and time, so that a changed file is a new key in any cache."""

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

    def require(self, end: int) -> None:
        """Refuse a file that is shorter than the `end` bytes that its header promises."""
        if end > self.size:
            raise damaged(self, f"its header promises {end:,} bytes, and it holds {self.size:,}")


def read_at(stream: IO[bytes], offset: int, count: int) -> bytes:
    stream.seek(offset)
    content = stream.read(count)
    if len(content) < count:
        raise EOFError(f"it ends before byte {offset + count:,}")
    return content


def decoded(content: bytes) -> str:
    """The text in whichever Unicode encoding it has, without a byte-order mark, with \\n only."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return "\n".join(content.decode(encoding, "replace").rstrip("\0\x1a").splitlines())


@dataclass(frozen=True)
class Unpacked:
    """A compressed member of a file. Each process unpacks it once, into a temporary file.

    Compressed data cannot be read from the middle, and unpacked in memory they would grow with the
    scan. `blocks(file, *where)` yields the unpacked bytes.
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


# Something to open and read at any offset. It prints as the name of its file.
Bytes = File | Unpacked

# The threads of a process share an unpacked file, and with it the position in that file.
_one_reader = threading.RLock()


class _Scratch:
    """A temporary file that is closed when the cache drops it."""

    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.stream.close)


@lru_cache(maxsize=4)
def _unpack(item: Unpacked) -> _Scratch:
    scratch, folder = _Scratch(), tempfile.gettempdir()
    for block in item.blocks(item.file, *item.where):
        if shutil.disk_usage(folder).free < 4 * BLOCK:
            raise RunError(f"{folder} has no room to unpack {item}: point TMPDIR to a larger disk")
        scratch.stream.write(block)
    return scratch
