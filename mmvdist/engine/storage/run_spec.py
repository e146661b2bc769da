"""The readable record of a run, by which a resumed run knows that it is the same run.

A record is JSON. Methods, priors and operators stand in it by their explicit kind and their
parameters, and arrays by their hash. Class names and the package's version play no part.
"""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mmvdist.engine.storage.hashes import digest
from mmvdist.parameters import is_distribution

RESPONSE_TOLERANCE = 1e-10  # rounding errors, which differ between machines, stay below this


def describe(value: Any) -> Any:
    """`value` as plain JSON."""
    if getattr(value, "_runs_users_code", False):
        return {"kind": value._kind, "shape": list(value.in_shape), "response": _response(value)}
    if is_distribution(value):
        fields = {name: item for name, item in vars(value).items() if not name.startswith("_")}
        return describe({"kind": type(value).__name__, **fields})
    if dataclasses.is_dataclass(value):
        # A field that is not compared holds what was derived from the others.
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
        fields |= getattr(value, "_as_recorded", dict)()  # without any padding
        kind = {"kind": value._kind} if hasattr(value, "_kind") else {}
        return describe(kind | fields)
    if isinstance(value, Mapping):
        return {name: describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        # One operator often serves thousands of vectors.
        distinct = {key: describe(item) for key, item in {id(i): i for i in value}.items()}
        items = [distinct[id(item)] for item in value]
        repeated = items and isinstance(items[0], dict) and items.count(items[0]) == len(items)
        return items[:1] if repeated and isinstance(value, list) else items
    if isinstance(value, np.generic):
        value = value.item()
    if hasattr(value, "__array__"):
        return f"{np.asarray(value).dtype} array {np.shape(value)} with sha256 {digest(value)}"
    if value is None or isinstance(value, bool | int | float | str):
        return value
    # The repr of a function or a plain object holds its address, which no other process shares.
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}.{value.__qualname__}"
    return describe(vars(value)) if type(value).__repr__ is object.__repr__ else repr(value)


def _response(operator: Any) -> list[float]:
    """A user's code has no stable bytes, so it is known by what it does to a random signal."""
    rng = np.random.default_rng(0)
    output = (operator @ rng.standard_normal(operator.in_shape)).ravel().astype(complex)
    return (rng.standard_normal((3, 2 * output.size)) @ output.view(float)).tolist()


def differences(stored: Any, present: Any, path: str = "") -> Iterator[str]:
    """A phrase for each field in which two records differ.

    A missing field counts as None, so a parameter that a later release adds with that default
    leaves older records valid.
    """
    if isinstance(stored, dict) and isinstance(present, dict):
        same_kind = stored.get("kind") == present.get("kind")
        for name in {**stored, **present} if same_kind else ["kind"]:
            inner_path = f"{path}.{name}".lstrip(".")
            yield from differences(stored.get(name), present.get(name), inner_path)
    elif path.endswith(".response"):
        gap = np.linalg.norm(np.subtract(stored, present))
        if gap > RESPONSE_TOLERANCE * np.linalg.norm(stored):
            yield f"{path.removesuffix('.response')} acts differently"
    elif _records(stored) and _records(present) and len(stored) == len(present):
        for place, pair in enumerate(zip(stored, present, strict=True)):
            yield from differences(*pair, path if len(stored) == 1 else f"{path}[{place}]")
    elif stored != present:
        was, now = json.dumps(stored), json.dumps(present)
        yield f"{path} was {was} and is {now}" if len(was + now) < 70 else f"{path} differs"


def _records(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def changed_inputs(stored: Mapping[str, str], present: Mapping[str, str]) -> str:
    """The names of the inputs whose hashes differ, or "" if none does."""
    return " and ".join(name for name in stored if stored[name] != present.get(name))
