"""The SENSE model of some frames: each coil's sensitivity, and then the frame's sampling.

Images are (vector, stack, *grid), and data are (vector, coil, *sampled).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import LinearMap, add
from mmvdist.backends import threads
from mmvdist.mri.physics.sampling import Sampling


@dataclass(frozen=True)
class Encoding:
    """The stack has an image for each set of `maps`, or without any maps one for each coil."""

    samplings: Sequence[Sampling]  # one for each vector
    maps: NDArray | None = None  # (set, coil, *grid)
    others: int = 0  # so many of the last sets are those of slices that overlap this one

    def measures_image(self, place: int) -> bool:
        """Whether the data of the vector at `place` are plain samples of its image's k-space."""
        return not self.others

    def own(self, stack: NDArray) -> NDArray:
        """The images of one vector, or the sets of maps, without those of `others`."""
        return stack[: len(stack) - self.others]

    def shown(self, stack: NDArray) -> NDArray:
        """The coils' images (coil, *grid) of one vector, without `others`."""
        return stack if self.maps is None else add(map(np.multiply, self.maps, self.own(stack)))

    def spread(self, stack: NDArray) -> NDArray:
        """All that the coils see of one vector, as (coil, *grid)."""
        return stack if self.maps is None else add(map(np.multiply, self.maps, stack))

    def forward(self, images: NDArray) -> NDArray:
        places = range(len(images))
        return np.stack(threads.each(lambda at: self.forward_of(at, images[at]), places))

    def adjoint(self, y: NDArray) -> NDArray:
        return np.stack(threads.each(lambda at: self.adjoint_of(at, y[at]), range(len(y))))

    def forward_of(self, place: int, stack: NDArray) -> NDArray:
        """`forward` for the one vector at `place`."""
        return self.samplings[place].forward(self.spread(stack))

    def adjoint_of(self, place: int, y: NDArray) -> NDArray:
        coils = self.samplings[place].adjoint(y)
        return (
            coils if self.maps is None else np.einsum("sc...,c...->s...", self._conjugates, coils)
        )

    @cached_property
    def _conjugates(self) -> NDArray:
        return np.conj(np.asarray(self.maps))

    def gram(self, backend: ModuleType) -> LinearMap:
        """FᴴF on the unknowns of `Images`."""
        spectra = backend.asarray(np.stack([sampling.spectra[0] for sampling in self.samplings]))
        maps = None if self.maps is None else backend.asarray(self.maps)
        return backend.circulant(spectra, self.samplings[0].shape, maps)
