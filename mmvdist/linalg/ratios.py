"""Quotients that stay finite where a signal is zero. For use under `jit`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mmvdist.operators.base import squared


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom, and 0 where the bottom is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def change(x: Array, previous: Array) -> Array:
    """The largest relative change of any vector."""
    axes = tuple(range(1, x.ndim))
    size = jnp.maximum(squared(x).sum(axes), squared(previous).sum(axes))
    return jnp.sqrt(ratio(squared(x - previous).sum(axes), size)).max()
