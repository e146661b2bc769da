"""The potentials under which a design is trained on nearly real images.

The imaginary part is small and gets a potential of its own, which lets a design count on conjugate
symmetry as far as the image has it.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, LinearMap, Shape, from_parts
from mmvdist.methods.variational.terms import positions
from mmvdist.methods.variational.variational import Variational
from mmvdist.operators import Difference, Identity, Stack
from mmvdist.operators.base import Operator
from mmvdist.priors.potentials import StudentT

PROBES = 6
# ν, ν / τ in noise variances, and `share`: for the first and the second differences of the real
# part, and for the imaginary part.
PRIOR = ((0.25, 1.2, 0.42), (0.25, 3.6, 0.12), (2.0, 3.0, 1.0))


class RealImag(Operator, kind="real_imag"):
    """(a, b) ↦ inner(a + i b), so that a prior can treat the two parts of an image apart."""

    inner: Operator

    def __init__(self, inner: Operator):
        self.inner, self.is_complex = inner, True
        self.in_shape, self.out_shape = (2, *inner.in_shape), inner.out_shape

    def forward(self, x: Array) -> Array:
        return self.inner.forward(from_parts(x))

    def adjoint(self, y: Array) -> Array:
        signal = self.inner.adjoint(y)
        return jnp.stack([signal, -1j * signal])

    def diagonal(self, weights: Array) -> Array:
        return self.inner.diagonal(weights)


class OnPart(Operator, kind="on_part"):
    """`inner` on the real (0) or imaginary (1) part of an image held as (part, 1, *grid)."""

    inner: Operator
    part: int = eqx.field(static=True)

    def __init__(self, inner: Operator, part: int):
        self.inner, self.part, self.is_complex = inner, part, False
        self.in_shape, self.out_shape = (2, 1, *inner.in_shape), inner.out_shape

    def _placed(self, image: Array) -> Array:
        image = jnp.broadcast_to(image, self.in_shape[1:])
        return jnp.stack([image if part == self.part else jnp.zeros_like(image) for part in (0, 1)])

    def forward(self, x: Array) -> Array:
        return self.inner.forward(x[self.part, 0])

    def adjoint(self, y: Array) -> Array:
        return self._placed(self.inner.adjoint(y))

    def weighted_gram(self, weights: Array) -> LinearMap:
        inner = self.inner.weighted_gram(weights)
        return lambda x: self._placed(inner(x[self.part, 0]))

    def diagonal(self, weights: Array) -> Array:
        return self._placed(self.inner.diagonal(weights))


class Redundant(StudentT, kind="Redundant"):
    """Student's t for rows that each hold only `share` of a dimension of x.

    Counting them in full would thin the tails, and make edges seem known when they are not.
    """

    share: float = 1.0

    def _penalty(self, moment: np.ndarray, size: np.ndarray) -> np.ndarray:
        return super()._penalty(moment, self.share * size)

    def _width(self, moment: np.ndarray, size: np.ndarray) -> np.ndarray:
        return super()._width(moment, self.share * size)


def _transforms(shape: Shape) -> list[Operator]:
    return [Difference(shape), Difference(shape, 2), Identity(shape)]


def transform(shape: Shape) -> Operator:
    """On an image held as (real and imaginary, 1, *shape)."""
    return Stack(list(map(OnPart, _transforms(shape), (0, 0, 1))))


def method(shape: Shape) -> Variational:
    """For data in units of their noise. The rows of a 2 × 2 patch share a potential."""
    potentials = []
    for each, (nu, floor, share) in zip(_transforms(shape), PRIOR, strict=True):
        row, column = np.divmod(positions(each), shape[1])
        patches = row // 2 * shape[1] + column // 2
        potentials.append(Redundant(nu, nu / floor, share, groups=patches))
    return Variational(potentials, variances="probes", rank=PROBES)
