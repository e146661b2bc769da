"""Checkpoints, and the reports that mark problems as finished.

Workers write their states into a new folder. The driver then writes its own, which names that
folder, in one atomic step, and only after that removes the folder before it.
"""

import json
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mmvdist.engine.job import Job, Report
from mmvdist.io.store import Location, to_json, writing
from mmvdist.protocol import State

MANIFEST, REPORT, NOTES = "driver.npz", "report.json", "_notes"


class Damaged(Exception):
    """A checkpoint has lost a file, or a file its checksum. Its problem starts again."""


@dataclass
class Position:
    """All that the driver knows between two rounds."""

    report: Report
    stage: int = 0
    round: int = 0  # how many of this stage are done
    shared: State = field(default_factory=dict)


def new_folder(folder: Location) -> Location:
    # A name of its own, so that a worker that was given up for lost cannot write into a later one.
    return folder / uuid.uuid4().hex


def save(folder: Location, states: Location, position: Position) -> None:
    name = states.url.rpartition("/")[2]
    notes = {"states": name, "stage": position.stage, "round": position.round}
    text = to_json(notes | {"report": asdict(position.report)})
    _write(folder / MANIFEST, position.shared | {NOTES: np.frombuffer(text.encode(), np.uint8)})
    _clear(folder, keep={MANIFEST, name})


def load(folder: Location | None) -> tuple[Position, Location] | None:
    """The last checkpoint's position, and the folder of its workers' states."""
    if folder is None or not (folder / MANIFEST).exists():
        return None
    with _reading(folder / MANIFEST) as file:
        arrays = dict(file)
        notes = json.loads(arrays.pop(NOTES).tobytes())
    shared = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    position = Position(Report(**notes["report"]), notes["stage"], notes["round"], shared)
    return position, folder / notes["states"]


def _notes(folder: Location | None) -> dict[str, Any] | None:
    if folder is not None:
        with suppress(Damaged), _reading(folder / MANIFEST) as file:
            return dict(json.loads(file[NOTES].tobytes()))
    return None


def reached(folder: Location | None) -> tuple[int, int] | None:
    """The stage and round of the last checkpoint."""
    notes = _notes(folder)
    return None if notes is None else (notes["stage"], notes["round"])


def digest(folder: Location | None) -> str | None:
    """That of the data from which the last checkpoint came."""
    notes = _notes(folder)
    return None if notes is None else str(notes["report"]["digest"])


def save_local(states: Location, vectors: range, state: State) -> None:
    _write(states / f"{vectors.start}-{vectors.stop}.npz", state)


def load_local(states: Location, vectors: range) -> State:
    """The state of `vectors`, which may have been shared out differently when it was saved."""
    stems = [name.removesuffix(".npz") for name in states.names() if name.endswith(".npz")]
    state: State = {}
    found = 0
    for start, stop in (map(int, stem.split("-")) for stem in stems):
        low, high = max(start, vectors.start), min(stop, vectors.stop)
        if low < high:
            with _reading(states / f"{start}-{stop}.npz") as file:
                for name, array in file.items():
                    if name not in state:
                        state[name] = np.empty((len(vectors), *array.shape[1:]), array.dtype)
                    own = slice(low - vectors.start, high - vectors.start)
                    state[name][own] = array[low - start : high - start]
            found += high - low
    if found != len(vectors):
        raise Damaged(str(states))
    return state


def save_report(job: Job, report: Report) -> None:
    if job.folder:
        with writing(job.folder):
            (job.folder / REPORT).write(to_json(asdict(report)).encode())
        _clear(job.folder, keep={REPORT})


def load_report(job: Job) -> Report | None:
    """The report of a problem that is finished. One that cannot be read does not count."""
    if job.folder is not None:
        with suppress(FileNotFoundError, ValueError, TypeError):
            return Report(**json.loads((job.folder / REPORT).read()))
    return None


def forget(job: Job) -> None:
    if job.folder:
        with suppress(OSError):
            job.folder.remove()


def _clear(folder: Location, keep: set[str]) -> None:
    # A worker that was given up for lost may still be writing here, or have finished.
    with suppress(OSError):
        for name in set(folder.names()) - keep - {REPORT}:
            (folder / name).remove()


def _write(file: Location, state: State) -> None:
    with writing(file), file.stream() as stream:
        np.savez(stream, allow_pickle=False, **{name: np.asarray(a) for name, a in state.items()})


@contextmanager
def _reading(file: Location) -> Iterator[Any]:
    try:
        with file.open() as stream, np.load(stream, allow_pickle=False) as arrays:
            yield arrays
    except (FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise Damaged(str(file)) from error
