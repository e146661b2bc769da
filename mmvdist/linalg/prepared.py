"""A group with what all solves of its Gaussian have in common, computed once."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.layout import Layout, with_layout_constraint

from mmvdist.arrays import Array, LinearMap, Shape, from_parts, random_signs
from mmvdist.linalg.group import Group
from mmvdist.operators.base import Operator


class WhiteNoise(NamedTuple):
    """The random numbers behind one draw for each vector. Each real one has the variance 1."""

    back: Array  # Fᴴ of the noise on the data
    rows: Array  # the noise on R x, with its real and any imaginary part on the second axis

    @staticmethod
    def shapes(group: Group) -> tuple[Shape, Shape]:
        """The shapes of one vector's real numbers: on its data, and on its rows."""
        data = (2 if jnp.iscomplexobj(group.y) else 1, *group.forward.out_shape)
        return data, (2 if group.complex_rows else 1, *group.transform.out_shape)

    @classmethod
    def of(cls, group: Group, data: Array, rows: Array) -> "WhiteNoise":
        """From real numbers of those shapes, for each vector."""
        return cls(group.adjoint(from_parts(data.astype(float), 1)), rows)

    @classmethod
    def normal(cls, group: Group, key: Array) -> "WhiteNoise":
        """Each vector's numbers depend on `key` and its index alone, however it is grouped."""

        def one(index: Array) -> list[Array]:
            keys = jax.random.split(jax.random.fold_in(key, index))
            return list(map(jax.random.normal, keys, cls.shapes(group)))

        return cls.of(group, *jax.vmap(one)(group.index))

    @classmethod
    def signs(cls, group: Group, number: int, is_probe: bool = True) -> "WhiteNoise":
        """Random signs for each vector and `number`. Error bars need others than θ's probes."""

        def draw(stream: int, shape: Shape) -> Array:
            seeds = [(vector, number, stream) for vector in np.asarray(group.index).tolist()]
            return np.stack([random_signs(np.random.default_rng(seed), shape) for seed in seeds])

        return _white_noise(group, *map(draw, (0, 1) if is_probe else (2, 3), cls.shapes(group)))


_white_noise = jax.jit(WhiteNoise.of)


class Prepared(Group):
    """What `Method.prepare` makes of a group by default."""

    back: Array = eqx.field(kw_only=True)  # Fᴴ y
    gram: Array | None = None  # the dense FᴴF, for direct solves: one, or one a vector
    probes: WhiteNoise | None = None  # fixed signs that estimate variances, as (vector, probe, ...)

    @classmethod
    def build(cls, group: Group, direct: bool, probes: int = 0) -> "Prepared":
        noises = [WhiteNoise.signs(group, number) for number in range(probes)]
        stacked = jax.tree.map(lambda *each: jnp.stack(each, 1), *noises) if noises else None
        prepared = group.extended(cls, back=group.adjoint_of_data(), probes=stacked)
        return prepared.with_gram() if direct else prepared

    def with_gram(self) -> Self:
        """With the dense FᴴF, so that its solves are direct whatever its size."""
        return replace(self, gram=_dense_gram(self)) if self.gram is None else self

    def adjoint_of_data(self) -> Array:
        return self.back

    def _vectors_arrays(self) -> dict[str, Any]:
        own = {"back": self.back, "probes": self.probes}
        return super()._vectors_arrays() | own | ({"gram": self.gram} if self.own_forward else {})


@jax.jit
def _dense_gram(group: Group) -> Array:
    def one(forward: Operator, *_: object) -> Array:
        return dense(forward.gram(group.real), forward.in_shape)

    return group.map(one, group.index) if group.own_forward else one(group.forward)[None]


def dense(function: LinearMap, shape: Shape) -> Array:
    """The matrix of a linear function on arrays of `shape`."""
    size = math.prod(shape)
    columns = jax.vmap(function)(jnp.eye(size).reshape(size, *shape)).reshape(size, -1)
    # XLA would carry the transposed layout back into an FFT, which then fails on a CPU.
    return with_layout_constraint(columns, Layout((0, 1))).T
