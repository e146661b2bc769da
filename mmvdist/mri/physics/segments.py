"""The SENSE model of an image whose phase changes during the scan.

The data are a sum over segments. Each sees the image times a factor of its own, and has a real
weight on each sample. A shot with a phase of its own is one segment, with the weights 0 and 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, LinearMap, add, as_parts, from_parts, namespace
from mmvdist.backends import threads
from mmvdist.mri.physics.encoding import Encoding


class Segments(NamedTuple):
    """Those of one frame. FᴴF must be the sum of each segment's own, under its `weights`."""

    weights: NDArray  # (segment, *sampled), in the order of the scan's k-space
    factors: NDArray  # (segment, *grid)

    def times(self, other: "Segments") -> "Segments":
        """Both effects at once."""
        pairs = (a[:, None] * b for a, b in zip(self, other, strict=True))
        return Segments(*(pair.reshape(-1, *pair.shape[2:]) for pair in pairs))


STEADY = Segments(np.ones((1, 1), np.float32), np.ones((1, 1), np.complex64))


@dataclass(frozen=True, kw_only=True)
class SegmentedEncoding(Encoding):
    segments: Sequence[Segments | None]  # for each vector

    def measures_image(self, place: int) -> bool:
        return self.segments[place] is None and super().measures_image(place)

    def _each(self, place: int) -> list[tuple[NDArray, NDArray]]:
        """The weights and the factor of each segment. The weights are in the data's order."""
        weights, factors = self.segments[place] or STEADY
        return list(zip(map(self.samplings[place].arranged, weights), factors, strict=True))

    def forward_of(self, place: int, stack: NDArray) -> NDArray:
        plain = super().forward_of
        return add(threads.each(lambda s: s[0] * plain(place, s[1] * stack), self._each(place)))

    def adjoint_of(self, place: int, y: NDArray) -> NDArray:
        plain = super().adjoint_of
        return add(threads.each(lambda s: s[1].conj() * plain(place, s[0] * y), self._each(place)))

    def gram(self, backend: ModuleType) -> LinearMap:
        """The backend takes each segment for a vector of its own."""
        shape, spectra, factors, owners = self.samplings[0].shape, [], [], []
        for place, sampling in enumerate(self.samplings):
            for weights, factor in self._each(place):
                spectra.append(sampling.weighted_spectrum(weights))
                factors.append(np.broadcast_to(factor, shape).reshape(1, -1))
                owners.append(place)
        maps = None if self.maps is None else backend.asarray(self.maps)
        circulant = backend.circulant(backend.asarray(np.stack(spectra)), shape, maps)
        turns, owner = backend.asarray(np.stack(factors)), np.array(owners)

        def apply(x: Array) -> Array:
            seen = circulant(as_parts(turns * from_parts(x, 1)[owner], 1))
            back = turns.conj() * from_parts(seen, 1)
            sums = [back[owner == place].sum(0) for place in range(len(x))]
            return as_parts(namespace(x).stack(sums), 1)

        return apply
