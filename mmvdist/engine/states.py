"""A method's typed states and statistics: reducing them, trimming them, and storing them."""

from collections.abc import Mapping
from functools import cache, partial
from itertools import count, takewhile
from typing import Any, get_args, get_origin, get_type_hints

import jax
import numpy as np

from mmvdist.errors import InputError
from mmvdist.protocol import DriverOnly

DRIVER_ONLY_MARKS = get_args(DriverOnly)[1:]


@cache
def _declarations(kind: type) -> dict[str, Any]:
    """What each field of a named tuple is annotated with beside its type, or else None."""
    hints = get_type_hints(kind, include_extras=True)
    return {name: getattr(hint, "__metadata__", [None])[0] for name, hint in hints.items()}


def reduce(total: Any, statistics: Any) -> Any:
    """Two groups' statistics as one, each field by its declared rule. None stands for nothing."""
    if statistics is None:
        return total
    if not isinstance(statistics, tuple):
        raise InputError(
            f"a method returned a {type(statistics).__name__} among its statistics with no rule: "
            "make them a NamedTuple, and declare each field as protocol.Sum[...] or the like"
        )
    earlier = [None] * len(statistics) if total is None else total
    if not hasattr(statistics, "_fields"):
        return tuple(map(reduce, earlier, statistics))
    rules = _declarations(type(statistics)).values()
    return type(statistics)(*map(_reduce_field, rules, earlier, statistics))


def _reduce_field(rule: Any, earlier: Any, later: Any) -> Any:
    if rule is None:
        return reduce(earlier, later)
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return on_host(jax.tree.map(rule, earlier, later))


def for_workers(state: Any) -> Any:
    """The shared state with None in its `DriverOnly` fields."""
    if not hasattr(state, "_fields"):
        return tuple(map(for_workers, state)) if isinstance(state, tuple) else state
    declared = _declarations(state.__class__).values()
    fields = [
        None if mark in DRIVER_ONLY_MARKS else for_workers(value)
        for mark, value in zip(declared, state, strict=True)
    ]
    return type(state)(*fields)


def on_host(tree: Any) -> Any:
    """JAX's arrays as NumPy's, and 0-d ones as Python numbers, which widen no array's precision."""

    def convert(value: Any) -> Any:
        if not hasattr(value, "__array__"):
            return value
        return np.asarray(value) if np.ndim(value) else np.asarray(value).item()

    return jax.tree.map(convert, tree)


def flatten(state: Any, kind: type) -> dict[str, np.ndarray]:
    """The arrays of a state of the type `kind`, under names such as "search.strength"."""
    if not isinstance(state, (get_origin(kind) or kind) | None):
        raise InputError(
            f"a method returned a {type(state).__name__} as its state, not a {kind.__name__}: "
            "set its class attributes Local and Shared to the named tuples that it uses"
        )
    name_of = partial(jax.tree_util.keystr, simple=True, separator=".")
    return {name_of(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(state)}


def unflatten(arrays: Mapping[str, Any], kind: Any, name: str = "") -> Any:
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
