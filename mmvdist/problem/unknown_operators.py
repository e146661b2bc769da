"""The `Parametric` operators of a `Problem`, as one table of parameters."""

import math

import numpy as np

from mmvdist.errors import InputError
from mmvdist.messages import ParameterPrior
from mmvdist.operators import Operator
from mmvdist.operators.parametric import nodes, owned_by
from mmvdist.problem.arguments import once_each


def with_prior(
    forwards: list[Operator], transforms: list[Operator]
) -> tuple[list[Operator], ParameterPrior | None]:
    """The forward operators as they were given, each told its row, and the prior of the rows."""
    if any(once_each(nodes, transforms)):
        raise InputError("only the forward operator can be Parametric: give a fixed transform")
    found = once_each(nodes, forwards)
    if not any(found):
        return forwards, None
    if max(map(len, found)) > 1:
        raise InputError("a forward operator has several Parametric parts: make them in one")
    shapes = {own[0].parameter_shape for own in found if own}
    if len(shapes) > 1:
        raise InputError(f"the guesses have the shapes {sorted(shapes)}: give them all one shape")
    (shape,) = shapes
    none = np.full(math.prod(shape), np.nan)
    guess = np.stack([own[0].parameters if own else none for own in found])
    std = np.stack([own[0].std if own else np.zeros_like(none) for own in found])
    owned = [owned_by(forward, row) for row, forward in enumerate(forwards)]
    return owned, ParameterPrior(guess, std, shape)
