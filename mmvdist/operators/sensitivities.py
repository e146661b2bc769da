"""Parallel MRI, where each coil sees the image through its own sensitivity map (SENSE)."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mmvdist.arrays import Array, LinearMap, add, squared
from mmvdist.backends.fourier import blurred_spectrum
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.parameters import as_numbers


class Sensitivities(Operator, kind="sensitivities"):
    """The SENSE model of parallel MRI: coil c measures sampling(Σ_s maps[s, c] · x[s]).

    x is (set, *grid), with one image for each set of maps. One set is usual, and a second one
    models an object that folds over. The output is (coil, *sampling.out_shape).

    Source: Pruessmann, Weiger, Scheidegger and Boesiger (1999), "SENSE: sensitivity encoding for
    fast MRI", Magn. Reson. Med. 42. Several sets of maps are from Uecker et al. (2014), "ESPIRiT",
    Magn. Reson. Med. 71.

    Args:
        maps: The coils' sensitivities, (set, coil, *grid). For one set, give `maps[None]`.
        sampling: The operator on arrays of `grid` by which each coil's image is measured, such as
            `Fourier` or `NUFFT`.

    Examples:
        Each of two coils sees one end of a three-pixel image best.

        >>> maps = np.array([[1.0, 0.5, 0.0], [0.0, 0.5, 1.0]])
        >>> coils = ops.Sensitivities(maps[None], ops.Identity(3))
        >>> coils @ np.array([[2.0, 4.0, 6.0]])
        array([[2., 2., 0.],
               [0., 2., 6.]])
    """

    maps: Array
    sampling: Operator

    def __init__(self, maps: ArrayLike, sampling: Operator):
        self.maps, self.sampling = as_numbers(maps, "maps"), sampling
        if self.maps.shape[2:] != sampling.in_shape:
            raise InputError(
                f"maps has shape {self.maps.shape} and the grid is {sampling.in_shape}: give the "
                "maps as (set, coil, *grid), with maps[None] for a single set"
            )
        self.in_shape = (len(self.maps), *sampling.in_shape)
        self.out_shape = (self.maps.shape[1], *sampling.out_shape)
        self.is_complex = sampling.is_complex or np.iscomplexobj(self.maps)

    def spread(self, x: Array) -> Array:
        """The coil images, (coil, *grid), before they are sampled."""
        return _coil_image(self.maps, x)

    def forward(self, x: Array) -> Array:
        return jax.vmap(self.sampling.forward)(self.spread(x))

    def adjoint(self, y: Array) -> Array:
        coils = jax.vmap(self.sampling.adjoint)(y)
        return jnp.stack([jnp.sum(maps.conj() * coils, 0) for maps in self.maps])

    def gram(self, real: bool = False) -> LinearMap:
        each = self.sampling.gram()

        def apply(x: Array) -> Array:
            # A loop keeps one coil in the cache, which is a third quicker.
            def add_coil(total: Array, maps: Array) -> tuple[Array, None]:
                return total + maps.conj() * each(_coil_image(maps, x)), None

            zeros: Array = jnp.zeros_like(jax.eval_shape(lambda: self.adjoint(self.forward(x))))
            return jax.lax.scan(add_coil, zeros, self.maps.swapaxes(0, 1))[0]

        return (lambda x: apply(x).real) if real else apply

    def diagonal(self, weights: Array) -> Array:
        return self.sampling.diagonal(jnp.mean(weights)) * squared(self.maps).sum(1)

    def spectrum(self) -> Array | None:
        """The spectrum of `sampling`, blurred by the maps, which mix neighbouring frequencies."""
        if (own := self.sampling.spectrum()) is None:
            return None
        maps = jnp.asarray(self.maps[0])
        return blurred_spectrum(jnp.broadcast_to(own, maps.shape[1:]), maps)

    def measured(self) -> Array:
        return self.sampling.measured()

    def gain(self) -> float:
        power = np.mean(squared(np.asarray(self.maps)).sum(0))
        return self.sampling.gain() * float(np.sqrt(power))


def _coil_image(maps: Array, x: Array) -> Array:
    """Σ_s maps[s] · x[s], for the maps of one coil or of all coils."""
    return add(one * image for one, image in zip(maps, x, strict=True))
