"""One writer for each output, on any file system: object stores and NFS have no locks to rely on.

A writer leaves a note beside the output, and then looks for other notes. It may write only if it
finds none, so of two that start together at least one sees the other. A killed writer leaves its
note behind. On the same host its process is then seen to be gone. From another host the note is
seen to stand still, since a living writer renews it every few seconds.
"""

import json
import os
import random
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from typing import NamedTuple

import psutil

from mmvdist.errors import InputError
from mmvdist.io.store.location import Location
from mmvdist.notices import log

RENEWAL = 3.0  # seconds between two writings of a note
SILENCE = 30.0  # seconds for which a note must stand still before its writer counts as dead
LONG_AGO = 600.0  # a note of this age needs no watching, even if the hosts' clocks disagree
PAUSE = 0.1  # seconds between two looks at a note, and at most between two attempts

_silent: set[tuple] = set()  # the processes that were found dead: a study leaves many notes


class Note(NamedTuple):
    host: str
    namespace: int  # of process numbers, in which containers on one host differ
    pid: int
    started: float  # when the process did, which tells it from a later one of its number
    written: float
    is_writing: bool  # and not only asking whether it may

    @classmethod
    def now(cls, is_writing: bool) -> "Note":
        namespace = 0
        with suppress(OSError):
            namespace = Path("/proc/self/ns/pid").stat().st_ino
        started = psutil.Process().create_time()
        return cls(socket.gethostname(), namespace, os.getpid(), started, time.time(), is_writing)


@contextmanager
def sole_writer(output: Location) -> Iterator[None]:
    """Be the only writer of `output` in this block, or raise `InputError`."""
    folder, has_ended = Location(f"{output}.mmvdist-writer"), Event()
    own = folder / uuid.uuid4().hex

    def keep_renewing() -> None:
        while not has_ended.wait(RENEWAL):
            with suppress(OSError):
                if own.exists():  # or else another run has taken this one for dead
                    _write(own, is_writing=True)

    renewer = Thread(target=keep_renewing, name="mmvdist-lease", daemon=True)
    try:
        # Where no note can be left, a finished output can still be read. A run that does write
        # there has its own message for that, or takes the store over as `Job.check_store` says.
        with suppress(OSError):
            _take_turn(own, folder, output)
        renewer.start()
        yield
    finally:
        has_ended.set()
        if renewer.is_alive():
            renewer.join()
        with suppress(OSError):
            own.remove()
            if folder.is_local:
                Path(folder.url).rmdir()  # unless it has other notes


def _take_turn(own: Location, folder: Location, output: Location) -> None:
    while True:
        with suppress(FileNotFoundError, FileExistsError):  # another has just removed the folder
            _write(own, is_writing=False)
            others = [folder / name for name in folder.names() if folder / name != own]
            living = [note for file in others if (note := _if_living(file, output))]
            if not living:
                _write(own, is_writing=True)
                return
            own.remove()
            if writer := next((note for note in living if note.is_writing), None):
                raise InputError(
                    f"{output} is being written by another run (process {writer.pid} on "
                    f"{writer.host}): wait for it, stop it, or choose another output"
                )
        time.sleep(random.SystemRandom().uniform(0, PAUSE))


def _write(file: Location, is_writing: bool) -> None:
    file.write(json.dumps(Note.now(is_writing)).encode())


def _read(file: Location) -> Note | None:
    with suppress(FileNotFoundError, ValueError, TypeError):
        return Note(*json.loads(file.read()))
    return None


def _if_living(file: Location, output: Location) -> Note | None:
    """The note in `file`, unless its writer is dead. Then the file is removed."""
    if (note := _read(file)) is None:
        time.sleep(PAUSE)  # it may be half written
        note = _read(file)
    if note is not None:
        is_here = note[:2] == Note.now(False)[:2]
        note = (note if _is_running(note) else None) if is_here else _renewed(file, note, output)
    if note is None:
        file.remove()
    return note


def _is_running(note: Note) -> bool:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(note.pid)
        # The system's idea of when it booted may move by a second.
        is_same = abs(process.create_time() - note.started) < 2
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    return False


def _renewed(file: Location, note: Note, output: Location) -> Note | None:
    """The next version of a note from another host, if one comes in time."""
    if time.time() - note.written > LONG_AGO or note[:4] in _silent:
        return None
    log.info("%s was being written from %s: waiting to see if that goes on", output, note.host)
    deadline = time.monotonic() + SILENCE
    while time.monotonic() < deadline:
        if (latest := _read(file)) != note:
            return latest
        time.sleep(PAUSE)
    _silent.add(note[:4])
    return None
