"""Draws of x by conjugate gradients, for any operators."""

import math
from dataclasses import dataclass

from jax.scipy.special import ndtri

from mmvdist.arrays import Array, Scalar, Shape
from mmvdist.linalg.gaussian import IterativeGaussian
from mmvdist.linalg.prepared import WhiteNoise
from mmvdist.operators.algebra import unflatten
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.solvers.base import Solver


@dataclass(frozen=True)
class IterativeSolver(Solver):
    def _shapes(self, posterior: Posterior) -> list[Shape]:
        return [(posterior.group.count, *shape) for shape in WhiteNoise.shapes(posterior.group)]

    def shape_for_x(self, posterior: Posterior) -> Shape:
        return (sum(map(math.prod, self._shapes(posterior))),)

    def draw_x(self, posterior: Posterior, draw: Draw, uniform: Array) -> tuple[Array, Scalar]:
        given = posterior.conditioned(draw)
        white = WhiteNoise.of(given.group, *unflatten(ndtri(uniform), self._shapes(posterior)))
        gaussian = IterativeGaussian(given.group, given.weights, given.noise_factor)
        x, steps = gaussian.draw(white, given.own(draw.x))
        return given.posed(x), steps
