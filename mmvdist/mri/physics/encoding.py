"""The SENSE model of some frames: each coil's sensitivity, and then the frame's sampling.

Images are (vector, stack, *grid), and data are (vector, coil, *sampled).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import LinearMap, add
from mmvdist.backends import threads
from mmvdist.mri.physics.sampling import Sampling


@dataclass(frozen=True)
class Encoding:
    """The stack has an image for each set of `maps`, or without any maps one for each coil.

    It is the innermost link of every forward model. `Term` documents what all links have.
    """

    samplings: Sequence[Sampling]  # one for each vector
    maps: NDArray | None = None  # (set, coil, *grid)

    def spread(self, stack: NDArray) -> NDArray:
        """The coils' images, (coil, *grid), of one vector."""
        return stack if self.maps is None else add(map(np.multiply, self.maps, stack))

    def forward(self, images: NDArray) -> NDArray:
        def of_vector(place: int) -> NDArray:
            return self.samplings[place].forward(self.spread(images[place]))

        return np.stack(threads.each(of_vector, range(len(images))))

    def adjoint(self, y: NDArray) -> NDArray:
        conjugates = None if self.maps is None else self.maps.conj()

        def of_vector(place: int) -> NDArray:
            coils = self.samplings[place].adjoint(y[place])
            return coils if conjugates is None else np.einsum("sc...,c...->s...", conjugates, coils)

        return np.stack(threads.each(of_vector, range(len(y))))

    def gram(self, backend: ModuleType) -> LinearMap:
        spectra = backend.asarray(np.stack([sampling.spectra[0] for sampling in self.samplings]))
        maps = None if self.maps is None else backend.asarray(self.maps)
        return backend.circulant(spectra, self.samplings[0].shape, maps)

    def corrected(self, y: NDArray) -> NDArray:
        return y
