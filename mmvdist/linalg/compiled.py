"""The functions of a group that steps call outside their own `jit`, each compiled once."""

from typing import NamedTuple

import jax
from jax import Array

from mmvdist.linalg.group import Group

coefficients = jax.jit(Group.coefficients)
single = jax.jit(Group.single)


class Guess(NamedTuple):
    x: Array  # the back-projection
    back: Array  # Fᴴ y
    energy: Array  # of x


@jax.jit
def guess(group: Group) -> Guess:
    x = group.backproject()
    return Guess(x, back(group), group.energy(x))


@jax.jit
def back(group: Group) -> Array:
    """Fᴴ y."""
    return group.adjoint(group.y)
