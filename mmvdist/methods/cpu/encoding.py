"""The data's side of the normal equations, with no more coils than the signal needs.

Where a scan has whole readouts, each position along them is a problem of its own, which few coils
see. So each gets virtual coils of its own (Zhang, Pauly, Vasanawala and Lustig, 2013, "Coil
compression for accelerated imaging with Cartesian sampling", Magn. Reson. Med. 69). They are
orthonormal mixtures, so the model stays exact for them, and only what the others saw is lost.
"""

import math
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.kernels import coils as kernels
from mmvdist.kernels import threads
from mmvdist.linalg import Group
from mmvdist.methods.cpu import sampling
from mmvdist.operators.base import squared

# The coils that are left out hold at most this share of the maps' power, and of the signal at most
# this many times the power of one coil's noise.
MOST_LOST, MOST_SIGNAL_LOST = 1e-3, 2.0


class Encoding:
    """The SENSE model of a group's vectors, which share their maps."""

    def __init__(self, group: Group):
        forward = jax.tree.map(np.asarray, getattr(group.forward, "inner", group.forward))

        def own(place: int) -> Any:
            return jax.tree.map(lambda v: v[place], forward) if group.own_forward else forward

        y, maps = np.asarray(group.y), own(0).maps
        self.shape, self.noise_variance = group.shape, float(np.asarray(group.noise_variance)[0])
        self.samplings = [sampling.of(own(place).sampling) for place in range(len(y))]
        self.energy = float(sum(squared(one).sum(dtype=float) for one in y))
        signal_to_noise = self.energy * y.shape[1] / np.sum(np.asarray(group.counts))
        most_lost = min(MOST_LOST, MOST_SIGNAL_LOST * self.noise_variance / signal_to_noise)
        shares = np.array([each.spectrum.mean() for each in self.samplings], np.float32)
        # To unfold the pixels that alias onto each other takes more coils than there are pixels.
        least = len(maps) * (math.ceil(1 / max(shares.min(), 1 / len(y[0]))) + 1)
        self.mixing = _strongest_coils(maps, -2 not in self.samplings[0].axes, most_lost, least)
        fewer = np.stack([self._mixed(one) for one in maps])
        self.maps = as_parts(fewer)  # (set, coil, part, pixel)
        images = [each.adjoint(one) for each, one in zip(self.samplings, y, strict=True)]
        self.back = self._gathered(self.maps, [self._mixed(one) for one in images])
        self.back_of_all_coils = self._gathered(as_parts(maps), images)
        power = squared(fewer).sum(1).reshape(len(maps), 1, 1, -1)
        self.diagonal = power * shares[:, None, None]  # (set, vector, 1, pixel)
        self._first_maps = fewer[0]

    def _mixed(self, coils: NDArray) -> NDArray:
        """Images (coil, row, column) in the virtual coils."""
        return np.ascontiguousarray((self.mixing @ coils.swapaxes(0, 1)).swapaxes(0, 1))

    def _gathered(self, maps: NDArray, images: list[NDArray]) -> NDArray:
        total = np.zeros((len(maps), len(images), *maps.shape[2:]), np.float32)
        for vector, coils in enumerate(images):
            for own, image in zip(maps, total[:, vector], strict=True):
                kernels.gather(own, as_numbers(coils), image)
        return total

    def adjoint(self, y: NDArray) -> NDArray:
        """Fᴴ y, for data in all coils."""
        images = threads.each(lambda n: self._mixed(self.samplings[n].adjoint(y[n])), range(len(y)))
        return self._gathered(self.maps, images)

    def add_gram(self, x: NDArray, vector: int, out: NDArray) -> None:
        """Add FᴴF x to `out`, for one of their vectors."""
        coils = np.empty((self.maps.shape[1], *self.shape), np.complex64)
        for number, maps in enumerate(self.maps):
            kernels.spread(maps, x[number, vector], number > 0, as_numbers(coils))
        coils = self.samplings[vector].gram(coils)
        for number, maps in enumerate(self.maps):
            kernels.gather(maps, as_numbers(coils), out[number, vector])

    def gram(self, x: NDArray) -> NDArray:
        out = np.zeros_like(x)
        threads.each(lambda vector: self.add_gram(x, vector, out), range(x.shape[1]))
        return out

    def back_projection(self) -> NDArray:
        """As `Group.backproject`."""
        back = self.back
        top, bottom = (np.einsum("svip,svip->v", back, each) for each in (back, self.gram(back)))
        factors = np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
        return back * factors[:, None, None]

    def misfit(self, x: NDArray, fitted: float) -> float:
        """‖y − F x‖² over the noise variance in all coils, from `fitted` = ‖F x‖² in ours.

        The coils that were left out are taken to be fitted well.
        """
        explained = inner_product(x, self.back) + inner_product(x, self.back_of_all_coils)
        return max(self.energy - explained + fitted, 0.0) / self.noise_variance

    @cached_property
    def spectrum(self) -> NDArray:
        """As `Sensitivities.spectrum`, for the first vector."""
        own, axes = self.samplings[0].spectrum, self.samplings[0].axes
        blur = squared(fft.fftn(self._first_maps, axes=axes, norm="forward")).sum(0)
        blur = blur.mean(tuple({-2, -1} - set(axes)), keepdims=True)
        product = fft.fftn(blur, axes=axes).conj() * fft.fftn(own, axes=axes)
        return np.maximum(fft.ifftn(product, axes=axes).real, 0)


def _strongest_coils(maps: NDArray, by_row: bool, most_lost: float, least: int) -> NDArray:
    """(row or 1, virtual, coil): the fewest that lose only that share of the maps' power."""
    rows = maps.swapaxes(1, 2)
    covariances = np.sum(rows @ rows.conj().mT, 0)
    powers, bases = np.linalg.eigh(covariances if by_row else covariances.sum(0, keepdims=True))
    needed = np.count_nonzero(powers.sum(0).cumsum() > most_lost * powers.sum())
    return bases[..., -max(needed, least) :].conj().mT


def as_parts(images: NDArray) -> NDArray:
    """Complex images as (..., part, pixel)."""
    flat = images.reshape(*images.shape[:-2], -1)
    return np.stack([flat.real, flat.imag], -2)


def as_numbers(coils: NDArray) -> NDArray:
    return coils.view(np.float32).reshape(len(coils), -1)


def inner_product(one: NDArray, other: NDArray) -> float:
    """In double precision, for sums that will nearly cancel."""
    return float(np.einsum("i,i", one.ravel(), other.ravel(), dtype=float))
