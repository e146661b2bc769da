"""The one digest of its settings by which release 0.1 knew a run, so that its stores resume.

That digest covered the names and fields of classes. Nothing here may change.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from mmvdist.arrays import signs
from mmvdist.engine.job import Job
from mmvdist.engine.storage.hashes import digest
from mmvdist.operators.base import Operator
from mmvdist.problem.batch import Batch

ADDED_FIELDS: dict[str, tuple[str, ...]] = {"Evidence": ("group_covariance", "select", "groups")}
ADDED_FIELDS["Target"] = ("groups", "group_covariance", "noise_prior")
ADDED_FIELDS["Request"] = ("draws", "keep")
RENAMED = {"SolveOptions": "Request", "ScanIAS": "_IAS", "ScanGSBL": "_GSBL", "AtMap": "_AtMap"}
RENAMED["LargeChain"] = "GibbsRounds"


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
        fields = vars(value) | getattr(value, "_as_recorded", dict)()
        return digest((name, _plain(fields))).encode()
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
