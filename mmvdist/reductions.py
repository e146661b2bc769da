"""How a statistic declares its reduction over all groups of vectors, and that reduction."""

import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, Any, TypeVar, get_type_hints

import numpy as np

from mmvdist.errors import InputError

T = TypeVar("T")

Sum = Annotated[T, operator.add]
"""`energy: Sum[Array]` declares a statistic that is added up over all groups of vectors."""
Max = Annotated[T, np.maximum]
"""A statistic whose largest value counts, entry by entry."""
Concatenated = Annotated[T, lambda earlier, later: np.concatenate([earlier, later])]
"""A statistic with a group's vectors on its first axis, joined in the order of the vectors."""
Same = Annotated[T, lambda earlier, later: earlier]
"""A statistic on which all groups agree."""
DriverOnly = Annotated[T, "driver only"]
"""A field of the shared state that `local_step` does not need. There it is None."""

# The default of a field that some stages leave out. It is None, and lets the field keep its type.
ABSENT: Any = None


@cache
def declarations(kind: type) -> list[Any]:
    """What each field of a named tuple is annotated with beside its type, or else None."""
    hints = get_type_hints(kind, include_extras=True)
    return [getattr(hint, "__metadata__", [None])[0] for hint in hints.values()]


def reduce(total: Any, statistics: Any, rule: Callable[..., Any] | None = None) -> Any:
    """Two groups' statistics as one, each field by its declared rule. None stands for nothing."""
    if statistics is None:
        return total
    if rule is not None:
        return statistics if total is None else on_host(map_leaves(rule, total, statistics))
    if not isinstance(statistics, tuple):
        raise InputError(
            f"a method returned a {type(statistics).__name__} among its statistics with no rule: "
            "make them a NamedTuple, and declare each field as protocol.Sum[...] or the like"
        )
    earlier = [None] * len(statistics) if total is None else total
    if not hasattr(statistics, "_fields"):
        return tuple(map(reduce, earlier, statistics))
    return type(statistics)(*map(reduce, earlier, statistics, declarations(type(statistics))))


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`function` of each value in nested tuples, lists and dictionaries. None stays None."""
    inner = partial(map_leaves, function)
    if isinstance(tree, tuple | list):
        items = map(inner, tree, *others)
        return tree._make(items) if hasattr(tree, "_make") else type(tree)(items)
    if type(tree) is dict:
        return {key: inner(tree[key], *(other[key] for other in others)) for key in tree}
    return None if tree is None else function(tree, *others)


def on_host(tree: T) -> T:
    """JAX's arrays as NumPy's, and 0-d ones as Python numbers, which widen no array's precision."""

    def convert(value: object) -> object:
        if not hasattr(value, "__array__"):
            return value
        array = np.asarray(value)
        return array if array.ndim else array.item()

    return map_leaves(convert, tree)


def numbers_on_host(tree: T) -> T:
    """As `on_host`, but arrays that have any axes stay where they are."""
    return map_leaves(lambda value: value if np.ndim(value) else on_host(value), tree)
