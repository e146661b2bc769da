"""A method's typed states: trimming them for the workers, and storing them."""

from collections.abc import Iterator, Mapping
from itertools import count, takewhile
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from mmvdist.errors import InputError
from mmvdist.messages import State
from mmvdist.reductions import DriverOnly, declarations

DRIVER_ONLY_MARKS = get_args(DriverOnly)[1:]


def for_workers(state: State) -> State:
    """The shared state with None in its `DriverOnly` fields."""
    if not hasattr(state, "_fields"):
        return tuple(map(for_workers, state)) if isinstance(state, tuple) else state
    declared = declarations(state.__class__)
    fields = [
        None if mark in DRIVER_ONLY_MARKS else for_workers(value)
        for mark, value in zip(declared, state, strict=True)
    ]
    return type(state)(*fields)


def flatten(state: State, kind: type, name: str = "") -> dict[str, NDArray]:
    """The arrays of a state of the type `kind`, under names such as "search.strength"."""
    if not isinstance(state, (get_origin(kind) or kind) | None):
        raise InputError(
            f"a method returned a {type(state).__name__} as its state, not a {kind.__name__}: "
            "set its class attributes Local and Shared to the named tuples that it uses"
        )
    return dict(_named_arrays(state, name))


def _named_arrays(state: State, name: str) -> Iterator[tuple[str, NDArray]]:
    if isinstance(state, tuple | list):
        for field, value in zip(getattr(state, "_fields", count()), state, strict=False):
            yield from _named_arrays(value, f"{name}.{field}".lstrip("."))
    elif state is not None:
        yield name, np.asarray(state)


def unflatten(arrays: Mapping[str, NDArray], kind: Any, name: str = "") -> State:
    """The state of the type `kind` that `flatten` took apart. What is missing was None."""
    prefix = f"{name}." if name else ""
    if name in arrays or not any(key.startswith(prefix) for key in arrays):
        return arrays.get(name)
    if get_origin(kind) is tuple:
        items = (unflatten(arrays, get_args(kind)[0], f"{prefix}{place}") for place in count())
        return tuple(takewhile(lambda item: item is not None, items))
    kind = get_args(kind)[0] if get_args(kind) else kind  # as in `Search | None`
    hints = get_type_hints(kind).items()
    return kind(*(unflatten(arrays, hint, prefix + field) for field, hint in hints))
