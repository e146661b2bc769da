"""The hash by which a store knows its inputs again. Stores hold it, so it may never change."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np


def digest(value: Any) -> str:
    """Half of the SHA-256 of an array, a number or a text, or of nested sequences of those."""
    hashed = hashlib.sha256()
    for chunk in _bytes(value):
        hashed.update(chunk)
    return hashed.hexdigest()[:32]


def _bytes(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _bytes(item)
    elif isinstance(value, int | float | np.integer | np.floating):
        yield f"{float(value)!r},".encode()
    elif hasattr(value, "__array__"):
        array = np.ascontiguousarray(value)
        yield f"{array.dtype.str}{array.shape}".encode()
        yield array.ravel().view(np.uint8)
    else:
        yield value if isinstance(value, bytes) else f"{value!r},".encode()
