"""Checkpoints, and the reports that mark problems as finished.

Workers write their states into a new folder. The driver then writes its own, which names that
folder, in one atomic step, and only after that removes the folder before it.
"""

import io
import json
import uuid
import zipfile
from dataclasses import asdict, dataclass, field

import numpy as np

from mmvdist.engine.job import Job, Report
from mmvdist.errors import RunError
from mmvdist.io.store import Location, to_json, writing
from mmvdist.protocol import State

MANIFEST, REPORT = "driver.npz", "report.json"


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
    _write(folder / MANIFEST, position.shared | {"_notes": np.frombuffer(text.encode(), np.uint8)})
    _clear(folder, keep={MANIFEST, name})


def load(folder: Location | None) -> tuple[Position, Location] | None:
    """The last checkpoint's position, and the folder of its workers' states."""
    if folder is None or not (folder / MANIFEST).exists():
        return None
    arrays = _read(folder / MANIFEST)
    notes = json.loads(arrays.pop("_notes").tobytes())
    shared = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    position = Position(Report(**notes["report"]), notes["stage"], notes["round"], shared)
    return position, folder / notes["states"]


def save_local(states: Location, vectors: range, state: State) -> None:
    _write(states / f"{vectors.start}-{vectors.stop}.npz", state)


def load_local(states: Location, vectors: range) -> State:
    """The state of `vectors`, which may have been shared out differently when it was saved."""
    stems = [name.removesuffix(".npz") for name in states.names() if name.endswith(".npz")]
    parts, found = [], 0
    for start, stop in sorted(tuple(map(int, stem.split("-"))) for stem in stems):
        low, high = max(start, vectors.start), min(stop, vectors.stop)
        if low < high:
            state = _read(states / f"{start}-{stop}.npz")
            parts.append({name: array[low - start : high - start] for name, array in state.items()})
            found += high - low
    if found != len(vectors):
        raise _damaged(states)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def save_report(job: Job, report: Report) -> None:
    if job.folder:
        with writing(job.folder):
            (job.folder / REPORT).write(to_json(asdict(report)).encode())
            _clear(job.folder, keep={REPORT})


def load_report(job: Job) -> Report | None:
    if job.folder is None or not (job.folder / REPORT).exists():
        return None
    try:
        return Report(**json.loads((job.folder / REPORT).read()))
    except (ValueError, TypeError) as error:
        raise _damaged(job.folder / REPORT) from error


def _clear(folder: Location, keep: set[str]) -> None:
    for name in set(folder.names()) - keep:
        (folder / name).remove()


def _write(file: Location, state: State) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **{name: np.asarray(a) for name, a in state.items()})
    with writing(file):
        file.write(buffer.getbuffer())


def _read(file: Location) -> dict[str, np.ndarray]:
    try:
        return dict(np.load(io.BytesIO(file.read()), allow_pickle=False))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise _damaged(file) from error


def _damaged(place: Location) -> RunError:
    return RunError(
        f"the checkpoint {place} is damaged: delete the numbered folder that holds it and resume, "
        "which redoes that one problem"
    )
