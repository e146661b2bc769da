"""Digests of data and settings, by which a resumed run knows that it is the same run."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mmvdist.operators.base import Operator, signs
from mmvdist.operators.foreign import Foreign
from mmvdist.operators.function import Function


def digest_of_data(data: Sequence[np.ndarray], vectors: range) -> int:
    """A sum over vectors, so that it does not depend on how they are shared out."""
    return sum(int(digest((place, y)), 16) for place, y in zip(vectors, data, strict=True))


def digest(value: Any) -> str:
    found = hashlib.sha256()
    for part in _bytes(value, {}):
        found.update(part)
    return found.hexdigest()[:32]


def _bytes(value: Any, seen: dict[int, bytes]) -> Iterator[Any]:
    if isinstance(value, Foreign | Function):
        # Code has no stable bytes: it is known by its response, rounded against rounding errors.
        response = abs(value @ signs(value.in_shape)).ravel().cumsum().mean()
        yield f"{value.in_shape} {response:.4g}".encode()
    elif isinstance(value, Operator):
        # One operator often serves thousands of vectors.
        if id(value) not in seen:
            seen[id(value)] = digest((type(value).__name__, vars(value))).encode()
        yield seen[id(value)]
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        yield from _bytes((type(value).__name__, fields), seen)
    elif isinstance(value, Mapping):
        yield from _bytes(sorted(value.items()), seen)
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _bytes(item, seen)
    elif isinstance(value, int | float | np.integer | np.floating):
        yield f"{float(value)!r},".encode()
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.ascontiguousarray(value)
        yield f"{array.dtype.str}{array.shape}".encode()
        yield array.ravel().view(np.uint8)
    elif hasattr(value, "__qualname__"):
        # The repr of a function or a plain object holds its address, which no other process shares.
        yield f"{value.__module__}.{value.__qualname__},".encode()
    elif type(value).__repr__ is object.__repr__:
        yield from _bytes((type(value).__name__, getattr(value, "__dict__", {})), seen)
    else:
        yield f"{value!r},".encode()
