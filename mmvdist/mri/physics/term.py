"""`Term`: one physical effect in a scan's forward model, such as a phase for each shot."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, LinearMap, as_parts, from_parts
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.sampling import Sampling


@dataclass(frozen=True)
class Term(ABC):
    """The forward model `inner`, with one more effect before it, after it or both.

    A subclass writes `forward` and `adjoint` in NumPy, on the arrays that `Encoding` describes and
    for any number of coils. Its `parameters` have the vectors on their first axis. They are part of
    a run's state, so checkpoints hold what `learn` has made of them.
    """

    inner: "Model"
    parameters: NDArray

    @property
    def samplings(self) -> Sequence[Sampling]:
        return self.inner.samplings

    @abstractmethod
    def forward(self, images: NDArray) -> NDArray:
        """F `images`."""

    @abstractmethod
    def adjoint(self, y: NDArray) -> NDArray:
        """Fᴴ y."""

    def gram(self, backend: ModuleType) -> LinearMap:
        """FᴴF on the unknowns of `Images`. For a phase on the data, that of `inner` serves."""

        def apply(x: Array) -> Array:
            images = from_parts(np.asarray(x), 1).reshape(len(x), -1, *self.samplings[0].shape)
            return backend.asarray(as_parts(self.adjoint(self.forward(images)), 1).reshape(x.shape))

        return apply

    def corrected(self, y: NDArray) -> NDArray:
        """The data without the effects that can be undone. The maps are found from these."""
        return self.inner.corrected(y)

    def learn(self, images: NDArray, y: NDArray) -> NDArray:
        """The `parameters` for the next round, given the present `images` and the data."""
        return self.parameters


Model = Encoding | Term
AddTerm = Callable[[Model, NDArray], Term]  # takes the model so far, and the numbers of its vectors


def links(model: Model) -> tuple[Encoding, list[Term]]:
    """The innermost link of `model`, and its terms from there outwards."""
    if isinstance(model, Encoding):
        return model, []
    encoding, terms = links(model.inner)
    return encoding, [*terms, model]


def linked(encoding: Encoding, terms: Sequence[Term]) -> Model:
    """The inverse of `links`."""
    return replace(terms[-1], inner=linked(encoding, terms[:-1])) if terms else encoding
