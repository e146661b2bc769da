"""Reading the record of its run from a store, whichever release wrote it."""

import json
from typing import Any

from mmvdist.io import store
from mmvdist.io.store import RECORD, WORK
from mmvdist.io.store.location import ROOT, Location, PathLike

RUN = "run.json"  # holds the record until the run is finished


def stored_settings(path: PathLike) -> dict[str, Any]:
    """Those of the run that `resume=True` would continue, as far as it has recorded any."""
    final = Location.of(path)
    records = filter(None, map(record_in, (store.replacement(final), final)))
    settings = next(records, {}).get("settings")
    return settings if isinstance(settings, dict) else {}


def record_in(folder: Location) -> dict[str, Any] | None:
    """The record of the run in `folder`. Only that of a finished run has "inputs"."""
    if (folder / WORK / RUN).exists():
        return read_json(folder / WORK / RUN)
    if ROOT not in folder.names():
        return None
    attrs = read_json(folder / ROOT).get("attributes", {})
    if RECORD in attrs:
        return dict(json.loads(attrs[RECORD]))
    if "mmvdist_fingerprint" in attrs:  # from release 0.1
        settings, _, data = attrs["mmvdist_fingerprint"].partition("-")
        return {"settings": settings, "inputs": {"data": data}}
    return None


def read_json(file: Location) -> dict:
    try:
        return dict(json.loads(file.read()))
    except (ValueError, TypeError):
        return {"node_type": None}
