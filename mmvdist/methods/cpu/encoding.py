"""The data's side of the normal equations, with no more coils than the signal needs.

Where a scan has whole readouts, each position along them is a problem of its own, which few coils
see. So each gets virtual coils of its own (Zhang, Pauly, Vasanawala and Lustig, 2013, "Coil
compression for accelerated imaging with Cartesian sampling", Magn. Reson. Med. 69). They are
orthonormal mixtures, so the model stays exact for them, and only what the others saw is lost.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mmvdist.kernels import pixels, threads
from mmvdist.linalg import Group
from mmvdist.methods.cpu.sampling import Sampling
from mmvdist.operators.base import squared

# The coils that are left out hold at most this share of the maps' power, and of the signal at most
# this many times the power of one coil's noise.
MOST_LOST, MOST_SIGNAL_LOST = 1e-3, 2.0


class Encoding:
    """The SENSE model F of a group's vectors, which share their maps.

    Attributes:
        back: Fᴴ y, the right-hand side of the normal equations.
        diagonal: The diagonal of FᴴF, as (set, vector, 1, pixel).
        energy: ‖y‖², over all coils.
    """

    def __init__(self, group: Group):
        forward = jax.tree.map(np.asarray, getattr(group.forward, "inner", group.forward))

        def own(place: int) -> Any:
            return jax.tree.map(lambda v: v[place], forward) if group.own_forward else forward

        y, maps = np.asarray(group.y), own(0).maps
        self.shape, self.noise_variance = group.shape, float(np.asarray(group.noise_variance)[0])
        self.samplings = [Sampling.of(own(place).sampling) for place in range(len(y))]
        self.energy = sum(inner_product(one, one) for one in y.view(np.float32))
        shares = np.array([each.spectrum.mean() for each in self.samplings], np.float32)
        self.mixing = self._strongest_coils(maps, shares.min(), np.sum(np.asarray(group.counts)))
        self.maps = np.stack([self._mixed(one) for one in maps])  # (set, coil, row, column)
        parts = as_parts(self.maps)
        packed = self.samplings[0].gram.packed(parts.reshape(-1, parts.shape[-1]))
        self._packed_maps = packed.reshape(*parts.shape[:3], -1)
        images = [each.adjoint(one) for each, one in zip(self.samplings, y, strict=True)]
        self.back = _combined(self.maps, map(self._mixed, images))
        self._back_of_all_coils = _combined(maps, images)
        power = squared(self.maps).sum(1).reshape(len(maps), 1, 1, -1)
        self.diagonal = power * shares[:, None, None]

    def _strongest_coils(self, maps: NDArray, measured_share: float, count: float) -> NDArray:
        """The mixing matrices (row or 1, virtual, coil), for data of `count` real numbers."""
        sets, coils = maps.shape[:2]
        noise_over_signal = self.noise_variance * count / (coils * self.energy)
        most_lost = min(MOST_LOST, MOST_SIGNAL_LOST * noise_over_signal)
        # To unfold the pixels that alias onto each other takes more coils than there are pixels.
        least = sets * (math.ceil(1 / max(measured_share, 1 / coils)) + 1)
        rows = maps.swapaxes(1, 2)
        covariances = np.sum(rows @ rows.conj().mT, 0)
        if not self.samplings[0].gram.by_rows:
            covariances = covariances.sum(0, keepdims=True)
        powers, bases = np.linalg.eigh(covariances)
        needed = np.count_nonzero(powers.sum(0).cumsum() > most_lost * powers.sum())
        return bases[..., -max(needed, least) :].conj().mT

    def _mixed(self, coils: NDArray) -> NDArray:
        """Images (coil, row, column) in the virtual coils."""
        return (self.mixing @ coils.swapaxes(0, 1)).swapaxes(0, 1)

    def adjoint(self, y: NDArray) -> NDArray:
        """Fᴴ y, for data in all coils."""
        images = threads.each(lambda n: self._mixed(self.samplings[n].adjoint(y[n])), range(len(y)))
        return _combined(self.maps, images)

    def add_gram(self, x: NDArray, vector: int, out: NDArray) -> None:
        """Add FᴴF x to `out`, for one vector of both."""
        sampling = self.samplings[vector].gram
        images = [sampling.packed(image) for image in x[:, vector]]
        coil, totals = np.empty_like(images[0]), [np.empty_like(image) for image in images]
        for number, maps in enumerate(self._packed_maps.swapaxes(0, 1)):
            for which, image in enumerate(images):
                pixels.multiply(maps[which], False, image, which > 0, coil)
            sampling.apply(coil)
            for which, total in enumerate(totals):
                pixels.multiply(maps[which], True, coil, number > 0, total)
        for which, total in enumerate(totals):
            out[which, vector] += sampling.unpacked(total)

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
        explained = inner_product(x, self.back) + inner_product(x, self._back_of_all_coils)
        return max(self.energy - explained + fitted, 0.0) / self.noise_variance

    def spectrum(self) -> NDArray:
        """As `Sensitivities.spectrum`, for the first vector."""
        own = self.samplings[0].spectrum
        axes = (-1,) if len(own) == 1 else (-2, -1)
        blur = squared(fft.fftn(self.maps[0], axes=axes, norm="forward")).sum(0)
        blur = blur.mean(0, keepdims=True) if len(own) == 1 else blur
        return np.maximum(fft.ifft2(fft.fft2(blur).conj() * fft.fft2(own)).real, 0)


def _combined(maps: NDArray, by_vector: Iterable[NDArray]) -> NDArray:
    """Σ conj(maps) · the coils' images, as unknowns."""
    conjugates = maps.conj()
    images = [np.einsum("sc...,c...->s...", conjugates, coils) for coils in by_vector]
    return as_parts(np.stack(images, 1))


def as_parts(images: NDArray) -> NDArray:
    """Complex images as (..., part, pixel)."""
    flat = images.reshape(*images.shape[:-2], -1)
    return np.stack([flat.real, flat.imag], -2)


def inner_product(one: NDArray, other: NDArray) -> float:
    """The inner product in double precision, for sums that will nearly cancel."""
    return float(np.einsum("i,i", one.ravel(), other.ravel(), dtype=float))
