"""A problem whose vectors cannot be divided, but whose forward operator can.

The driver runs the rounds of such a problem, and workers compute the operator's products, each for
its own part of the measurements.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from mmvdist.messages import State


class Division(NamedTuple):
    """What that takes. Sizes are in bytes."""

    parts: int  # at most
    driver: int
    once: int  # on each worker
    each: int  # and again for each of its parts
    seconds: float  # a guess at one part's share of one product with FᴴF
    message: int  # that goes down the tree for such a product, or up


class Helpers(Protocol):
    """The workers of one such problem."""

    count: int

    def combined(
        self, functions: Sequence[Callable[..., State]], is_timed: bool = False
    ) -> Callable[..., Any]:
        """Give each of up to `count` functions to a worker, and return their reduction.

        That calls all with its own arguments, and reduces their statistics. The workers keep the
        functions for as long as it lives. If it `is_timed`, it decides how many workers pay.
        """
