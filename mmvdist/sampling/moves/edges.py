"""Moves that shift the edges of signals and images: `backends.numba.edges` explains them."""

import math

import jax
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, along_axis
from mmvdist.linalg.group import Group
from mmvdist.operators import Difference, PolynomialAnnihilation
from mmvdist.operators.base import Operator
from mmvdist.sampling.moves.stencil import stencil_of
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Posterior

LEAST_JUMP = 5.0  # its energy, over that of a typical row. The other moves see to smaller ones
WORK = 20.0  # tries in a sweep, for each pixel of the image
FIRST_TRIES, MOST_TRIES = 1.0, 1000.0  # at each pixel that lies at an edge
# The most products with FᴴF that may go into finding its entries: once, or else for every draw.
PROBES_ONCE, PROBES_EACH_DRAW = 3000, 9


def differences_in(transform: Operator) -> Difference | None:
    """The transform, if its rows are the differences between neighbours."""
    inner = transform.inner if type(transform) is PolynomialAnnihilation else transform
    is_first = type(inner) is Difference and inner.order == 1 and len(inner.in_shape) <= 3
    return inner if is_first else None  # type: ignore[return-value]


class Edges:
    """The moves for one posterior, whose transform is the `difference`."""

    def __init__(self, posterior: Posterior, difference: Difference):
        from mmvdist.backends.numba import edges
        from mmvdist.sampling.moves import tabulated

        self.kernels, self.tabulated = edges, tabulated
        self.posterior, self.hierarchy = posterior, jax.device_get(posterior.hierarchy)
        neighbours, rows = _neighbours(difference)
        owners = rows if self.hierarchy.owners is None else self.hierarchy.owners[rows]
        self.grid = edges.Grid((1, 1, *difference.in_shape)[-3:], neighbours, owners)
        self.is_fixed = not posterior.latent_names  # whether FᴴF is the same in every draw
        self.stencil: NDArray | None = None
        self.applies = True  # until FᴴF turns out to have no stencil

    @classmethod
    def of(cls, posterior: Posterior) -> "Edges | None":
        group = posterior.group
        difference = differences_in(group.transform)
        if difference is None or group.own_transform or posterior.covariance:
            return None
        return cls(posterior, difference)

    def move(self, draw: Draw, tries: float, random: np.random.Generator) -> tuple[Draw, float]:
        """The next draw, and the `tries` at which a sweep would have done the usual `WORK`."""
        if not self.applies:
            return draw, tries
        white, gradient, energies = _around(self.posterior, draw)
        if self.stencil is None or not self.is_fixed:
            self.stencil = self._stencil(white)
        if self.stencil is None:
            self.applies = not self.is_fixed
            return draw, tries
        x, gradient = (np.array(each).reshape(white.count, -1) for each in (draw.x, gradient))
        precisions = np.exp(-float(draw.log_noise)) / np.asarray(white.noise_variance, float)
        data = self.kernels.Data(gradient, self.stencil.astype(x.dtype, copy=False), precisions)
        variances = self.tabulated.for_kernels(self.hierarchy, draw)
        widths, energies = self.tabulated.widths_of(self.hierarchy), np.array(energies).clip(1e-300)
        typical = np.median(variances.units * variances.counts) * math.exp(self.hierarchy.typical)
        work = self.kernels.sweep(
            x, self.grid, data, variances, widths, energies, LEAST_JUMP * typical, tries, random
        )
        moved = draw._replace(x=x.reshape(draw.x.shape), log_t=variances.log_t)
        return moved, min(tries * WORK * x.shape[1] / max(work, 1.0), 2 * tries, MOST_TRIES)

    def _stencil(self, white: Group) -> NDArray | None:
        def gram(image: NDArray) -> NDArray:
            return np.asarray(_gram(white, image))

        probes = PROBES_ONCE if self.is_fixed else PROBES_EACH_DRAW
        if (boxes := stencil_of(gram, white.shape, probes)) is None:
            return None
        on_three_axes = (*boxes.shape[:2], *(1, 1, *boxes.shape[2:])[-3:])
        return np.ascontiguousarray(boxes.reshape(on_three_axes))


def _neighbours(difference: Difference) -> tuple[NDArray, NDArray]:
    """Each pixel's neighbours, or −1, and the rows that join them to it, as (pixel, direction)."""
    shape = difference.in_shape
    pixels = np.arange(math.prod(shape)).reshape(shape)
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    neighbours, rows = np.full((2, pixels.size, 2 * len(axes)), -1)
    by_axis = difference.split(np.arange(difference.out_shape[0]))
    for number, (axis, own) in enumerate(zip(axes, by_axis, strict=True)):
        earlier, later = np.delete(pixels, -1, axis), np.delete(pixels, 0, axis)
        neighbours[earlier, 2 * number], rows[earlier, 2 * number] = later, own
        neighbours[later, 2 * number + 1], rows[later, 2 * number + 1] = earlier, own
    return neighbours, rows


@jax.jit
def _around(posterior: Posterior, draw: Draw) -> tuple[Group, Array, Array]:
    """The group with white noise, the gradient of its log likelihood, and each owner's energy."""
    group, _, noise_factor, _ = posterior.conditioned(draw)
    variances = along_axis(noise_factor * group.noise_variance, 0, draw.x.ndim)
    gradient = group.adjoint(group.y - group.measure(draw.x)) / variances
    return group, gradient, posterior.hierarchy.pooled(group.energy(draw.x))


@jax.jit
def _gram(group: Group, image: Array) -> Array:
    distinct, image = group if group.own_forward else group.single(0), group.project(image)
    return distinct.map(lambda forward, *_: forward.gram(group.real)(image), distinct.index)
