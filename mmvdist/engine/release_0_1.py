"""What is needed to resume a store of release 0.1, which knew a run by one digest of its settings.

That digest covered the names and fields of classes. Nothing here may change.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmvdist.engine.hashes import digest
from mmvdist.engine.job import Job
from mmvdist.linalg import Group
from mmvdist.operators.base import Operator, signs
from mmvdist.problem.batch import Batch

RELEASE = "0.1.0"
ADDED_FIELDS = {"Evidence": ("group_covariance", "select")}
RENAMED = {"SolveOptions": "Request", "ScanIAS": "_IAS", "ScanGSBL": "_GSBL", "AtMap": "_AtMap"}


def settings_digest(batch: Batch, job: Job) -> str:
    method: Any = job.method
    settings = batch.settings_in_0_1()
    if isinstance(settings, tuple):  # those of a scan
        joint = settings[1] is not None
        if method._kind == "ImageEvidence":
            method = ("Anatomy", {"probes": None, "smoothing": 2, "gain": 1.5, "joint": joint})
        elif method._kind == "ImagePrior Gibbs":
            method = ("FieldChain", {"plan": method.plan, "joint": joint})
    return digest(_plain([settings, batch.vectors, batch.labels.batch, method, job.options]))


def _plain(value: Any) -> Any:
    """`value` as the sequences and bytes that went into the digest."""
    name = RENAMED.get(type(value).__name__, type(value).__name__)
    if isinstance(value, Operator) and name in ("Foreign", "Function"):
        response = abs(value @ signs(value.in_shape)).ravel().cumsum().mean()
        return f"{value.in_shape} {response:.4g}".encode()
    if isinstance(value, Operator):
        return digest((name, _plain(vars(value)))).encode()
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}.{value.__qualname__},".encode()
    if dataclasses.is_dataclass(value) or type(value).__repr__ is object.__repr__:
        fields = dict(vars(value))
        for added in ADDED_FIELDS.get(name, ()):
            if fields[added] is None:
                del fields[added]
        return name, _plain(fields)
    if isinstance(value, Mapping):
        return _plain(sorted(value.items()))
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def upgraded_status(status: dict[str, Any]) -> dict[str, Any]:
    if "digest" in status:
        warning, status["inputs"] = status.pop("warning", None), {"data": status.pop("digest")}
        status |= {"warnings": [warning] if warning else [], "release": RELEASE}
    return status


def upgraded_position(notes: dict[str, Any]) -> dict[str, Any]:
    if "report" in notes:
        notes |= {"status": upgraded_status(notes.pop("report")), "state_version": 1}
        notes["begun_by_0_1"] = True
    return notes


def upgraded_name(name: str) -> str:
    """The present name of an array of the shared state."""
    return "noise_factor" if name == "noise" else re.sub(r"^state_(?=\d+$)", "leaves.", name)


def widened(arrays: Mapping[str, np.ndarray], dtype: Any) -> dict[str, np.ndarray]:
    """A state's floats with at least `dtype`'s precision. Release 0.1 had single for all scans."""
    return {
        name: array.astype(np.result_type(array, dtype)) if array.dtype.kind in "fc" else array
        for name, array in arrays.items()
    }


def fits(group: Group, local: Any) -> bool:
    """Whether a local state suits `group`. Release 0.1 solved more scans coil by coil."""
    x = getattr(local, "x", None)
    if group.presenter is None or x is None:
        return True
    return x.size * (2 if x.dtype.kind == "c" else 1) == group.unknowns
