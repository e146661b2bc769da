"""How far an unfinished store is, from the files of its run. It may be read while that goes on."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress

from mmvdist.engine.storage import checkpoints
from mmvdist.engine.storage.checkpoints import FAILED, STATUS
from mmvdist.engine.storage.records import RUN
from mmvdist.io.store import WORK
from mmvdist.io.store.location import Location

LISTED = 5  # of the problems that failed, and of those under way


def progress(store: Location) -> Iterator[tuple[str, str]]:
    """Labels and texts for `mmvdist info`."""
    work = store / WORK
    names = work.names()
    if RUN not in names:
        return
    begun = _numbers(names, "")
    unfinished = [entry for entry in begun if not (work / str(entry) / STATUS).exists()]
    yield "problems done", f"{len(begun) - len(unfinished)}{_of_all(work)}"
    for entry in unfinished[:LISTED]:
        if position := checkpoints.last_position(work / str(entry)):
            yield f"problem {entry}", _place(position)
    failed = _numbers(names, FAILED)
    yield "problems failed", str(len(failed))
    for number, entry in enumerate(failed[:LISTED], 1):
        with suppress(FileNotFoundError):
            yield f"failure {number}", (work / f"{FAILED}{entry}").read().decode(errors="replace")


def _numbers(names: list[str], prefix: str) -> list[int]:
    """The numbers in those of the names that are `prefix` and a number."""
    ends = (name.removeprefix(prefix) for name in names if name.startswith(prefix))
    return sorted(int(end) for end in ends if end.isdecimal())


def _of_all(work: Location) -> str:
    """Nothing if the record is from release 0.1, or gone because the run has just ended."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        sizes = json.loads((work / RUN).read())["settings"]["batch"]
        return f" of {math.prod(sizes.values())}"
    return ""


def _place(position: checkpoints.Position) -> str:
    history = position.status.history
    change = history[-1].get("change", math.inf) if history else math.inf
    text = f"checkpoint after round {position.round} of stage {position.stage + 1}"
    return f"{text}, change {change:.1e}" if math.isfinite(change) and not position.stage else text
