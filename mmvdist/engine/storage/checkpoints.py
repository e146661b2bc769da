"""Checkpoints, and the statuses that mark problems as finished.

Workers write their states into a new folder. The driver then writes its own, which names that
folder, in one atomic step, and only after that removes the folder before it.
"""

import json
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mmvdist.engine import states
from mmvdist.engine.job import Job, ProblemStatus
from mmvdist.errors import InputError, RunError
from mmvdist.io.store import WORK
from mmvdist.io.store.as_json import to_json
from mmvdist.io.store.location import Location, writing
from mmvdist.messages import Stage, State
from mmvdist.reductions import on_host

MANIFEST, STATUS, NOTES = "driver.npz", "report.json", "_notes"
FAILED = "failed-"
UNCHECKED = (
    "it was solved by an older release, which did not check the model: solve it again with "
    "--overwrite (overwrite=True)"
)


class CorruptCheckpointError(Exception):
    """A checkpoint has lost a file, or a file its checksum. Its problem starts again."""


@dataclass
class Position:
    """Where a problem stands between two rounds. A checkpoint holds it as JSON."""

    status: ProblemStatus
    state_version: int
    stage: int = 0
    round: int = 0  # how many of this stage are done
    states: str = ""  # the name of the folder that holds the workers' states
    banded: bool = False  # as in `ProblemInfo`. An older release's run goes on without such solves
    is_set_up: bool = False  # whether the states are this stage's, even before its first round
    has_start: bool = False  # whether it is past all that the copies of a problem share


def new_name() -> str:
    # Each folder has a name of its own, so that a worker that was given up for lost cannot write
    # into a later one.
    return uuid.uuid4().hex


def save(folder: Location, position: Position, shared: Mapping[str, np.ndarray]) -> None:
    """Complete a checkpoint whose workers' states are written."""
    notes = np.frombuffer(to_json(asdict(position)).encode(), np.uint8)
    _write(folder / MANIFEST, {**shared, NOTES: notes})
    _clear(folder, keep={MANIFEST, position.states})


def load_position(folder: Location | None) -> Position | None:
    """The position of the last checkpoint, if there is one."""
    if folder is None or not (folder / MANIFEST).exists():
        return None
    with _reading(folder / MANIFEST) as file:
        notes = json.loads(file[NOTES].tobytes())
        # Release 0.1 had other models, so what it began starts again, also if 0.2 went on with it.
        if notes.pop("begun_by_0_1", False) or "report" in notes:
            return Position(_status(notes.get("report") or notes["status"]), state_version=0)
        return Position(_status(notes.pop("status")), **notes)


def last_position(folder: Location | None) -> Position | None:
    """The position of the last checkpoint, or None if there is none or it is damaged."""
    with suppress(CorruptCheckpointError):
        return load_position(folder)
    return None


def last_name(folder: Location | None) -> str | None:
    """What tells the last checkpoint from all before it."""
    position = last_position(folder)
    return position.states if position else None


def load_shared(folder: Location, stage: Stage) -> State:
    with _reading(folder / MANIFEST) as file:
        arrays = {name: file[name] for name in file if name != NOTES}
    return on_host(states.unflatten(arrays, stage.method.Shared))


def save_local(folder: Location, vectors: range, arrays: Mapping[str, np.ndarray]) -> None:
    if any(array.shape[:1] != (len(vectors),) for array in arrays.values()):
        raise InputError("a local state needs the group's vectors on the first axis of every array")
    _write(folder / f"{vectors.start}-{vectors.stop}.npz", arrays)


def load_local(folder: Location, vectors: range) -> dict[str, np.ndarray]:
    """The arrays of `vectors`, which may have been sharded differently when they were saved."""
    stems = [name.removesuffix(".npz") for name in folder.names() if name.endswith(".npz")]
    pieces, found = [], 0
    for start, stop in sorted(tuple(map(int, stem.split("-"))) for stem in stems):
        low, high = max(start, vectors.start), min(stop, vectors.stop)
        if low < high:
            with _reading(folder / f"{start}-{stop}.npz") as file:
                pieces.append({name: file[name][low - start : high - start] for name in file})
            found += high - low
    if found != len(vectors):
        raise CorruptCheckpointError(str(folder))
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def save_status(job: Job, status: ProblemStatus) -> None:
    if job.folder:
        with writing(job.folder):
            (job.folder / STATUS).write(to_json(asdict(status)).encode())
        if not job.method._length:
            _clear(job.folder, keep={STATUS})


def reopen(folder: Location) -> None:
    """Make a finished problem go on from the checkpoint that it has kept."""
    (folder / STATUS).remove()


def load_status(folder: Location | None) -> ProblemStatus | None:
    """The status of a problem that is finished. One that cannot be read does not count."""
    if folder is not None:
        with suppress(FileNotFoundError, ValueError, TypeError, KeyError):
            return _status(json.loads((folder / STATUS).read()))
    return None


def _status(stored: dict[str, Any]) -> ProblemStatus:
    if "digest" in stored:  # from release 0.1
        warning, stored["inputs"] = stored.pop("warning", None), {"data": stored.pop("digest")}
        stored |= {"warnings": [warning] if warning else [], "release": "0.1.0"}
    return ProblemStatus(**{"doubts": [UNCHECKED], **stored})


def note_failure(job: Job, name: str, fault: Exception) -> None:
    """Leave the cause in the store for `mmvdist info`. The next run clears the note."""
    if job.store and job.owner:
        with suppress(OSError, RunError):
            job.check_store()
            text = f"{name}: {fault}" if name else str(fault)
            (job.store / WORK / f"{FAILED}{job.entry}").write(text.encode())


def forget(job: Job) -> None:
    if job.folder:
        with suppress(OSError):
            job.folder.remove()


def _clear(folder: Location, keep: set[str]) -> None:
    # A worker that was given up for lost may still be writing here, or have finished.
    with suppress(OSError):
        for name in set(folder.names()) - keep - {STATUS}:
            (folder / name).remove()


def _write(file: Location, arrays: Mapping[str, Any]) -> None:
    with writing(file), file.stream() as stream:
        np.savez(stream, allow_pickle=False, **arrays)


@contextmanager
def _reading(file: Location) -> Iterator[Any]:
    try:
        with file.open() as stream, np.load(stream, allow_pickle=False) as arrays:
            yield arrays
    except (FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise CorruptCheckpointError(str(file)) from error
