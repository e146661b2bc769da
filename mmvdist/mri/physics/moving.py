"""The SENSE model of an object that changes from shot to shot, in front of coils that stay."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, LinearMap, add, as_parts, from_parts
from mmvdist.backends import threads
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.segments import SegmentedEncoding


class Movement(Protocol):
    """A linear map from the still object to what one shot saw. Both are (stack, *grid)."""

    def forward(self, stack: NDArray) -> NDArray: ...

    def adjoint(self, stack: NDArray) -> NDArray: ...


@dataclass(frozen=True, kw_only=True)
class MovingEncoding(SegmentedEncoding):
    """Each shot measures its own samples of the object as its `Movement` has left it.

    The maps hold some of the object's phase, and the images some of the coils' shading. That makes
    no difference until the object moves. An image divided by its `shading` is the object alone.
    """

    movements: Sequence[Sequence[Movement]]  # for each vector, one for each shot or else none
    shading: Sequence[NDArray | float]  # for each vector, (stack, *grid)

    def measures_image(self, place: int) -> bool:
        return not self.movements[place] and super().measures_image(place)

    @cached_property
    def _shots(self) -> list[list[tuple[Encoding, Movement]]]:
        """For each vector that moved, what each of its shots measures."""
        return [
            [
                (Encoding([part], self.maps), movement)
                for part, movement in zip(sampling.by_shot(len(own)), own, strict=True)
                if part.measured.any()
            ]
            for sampling, own in zip(self.samplings, self.movements, strict=True)
        ]

    def forward_of(self, place: int, stack: NDArray) -> NDArray:
        if not (shots := self._shots[place]):
            return super().forward_of(place, stack)
        shading = self.shading[place]
        alone = stack / shading
        return add(threads.each(lambda s: s[0].forward_of(0, shading * s[1].forward(alone)), shots))

    def adjoint_of(self, place: int, y: NDArray) -> NDArray:
        if not (shots := self._shots[place]):
            return super().adjoint_of(place, y)
        shading = np.conj(self.shading[place])
        parts = threads.each(lambda s: s[1].adjoint(shading * s[0].adjoint_of(0, y)), shots)
        return add(parts) / shading

    def gram(self, backend: ModuleType) -> LinearMap:
        def apply(x: Array) -> Array:
            images = from_parts(np.asarray(x), 1).reshape(len(x), -1, *self.samplings[0].shape)
            return backend.asarray(as_parts(self.adjoint(self.forward(images)), 1).reshape(x.shape))

        return apply
