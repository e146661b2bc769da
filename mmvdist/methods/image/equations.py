"""The normal equations of a window under `ImagePrior`, and the state that they are built from."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mmvdist import backends
from mmvdist.arrays import Array, random_signs
from mmvdist.linalg.cg import Known, System
from mmvdist.priors.image.pyramid import Pyramid
from mmvdist.problem.images import Images, Likelihood, White


class Solution(NamedTuple):
    """The local state."""

    x: Array
    last_x: Array
    draw: Array  # of x − mean, for the probe
    # FᴴF of those three. The noise level needs them, and they save the next round as many products.
    grams: tuple[Array, ...]

    def on(self, backend: ModuleType) -> "Solution":
        """With the backend's arrays, where a checkpoint has left NumPy's."""
        x, last_x, draw, *grams = map(backend.asarray, (*self[:3], *self.grams))
        return Solution(x, last_x, draw, tuple(grams))

    def ahead(self, momentum: float) -> tuple[Array, Array]:
        """x moved on by this share of its last move, and FᴴF of that."""
        gram, last_gram, _ = self.grams
        return self.x + momentum * (self.x - self.last_x), gram + momentum * (gram - last_gram)


class WhiteNoise(NamedTuple):
    """The random numbers behind a draw."""

    back: Array  # Fᴴ of those on the data
    rows: tuple[Array, ...]  # those on the frame's coefficients


@dataclass
class Window:
    """`Images` as a stage prepares them. Each part is computed when it is first needed."""

    images: Images
    backend: ModuleType = field(default_factory=backends.default)
    probe: WhiteNoise | None = None  # the same in every round, so each draw starts from the last

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.images.likelihood(self.backend)

    def white_noise(self, frame: Pyramid, on_data: White, on_rows: White) -> WhiteNoise:
        rows = tuple(self.backend.asarray(on_rows(weights.shape)) for weights in frame.weights)
        return WhiteNoise(self.likelihood.noise(on_data), rows)

    def signs(self, frame: Pyramid) -> WhiteNoise:
        """The probe: random signs that depend on the window alone."""
        if self.probe is None:
            on_data, on_rows = (partial(random_signs, self._random(0, n)) for n in (0, 1))
            self.probe = self.white_noise(frame, on_data, on_rows)
        return self.probe

    def on_data(self, number: int) -> White:
        """The noise behind a draw for the error bars. Each plane of a volume has its own."""
        neighbours = self.images.neighbours
        place = [neighbours.place] if neighbours else []
        return partial(random_signs, self._random(1 + number, 0, *place))

    def on_rows(self, number: int) -> White:
        """The same for the prior's side of that draw."""
        neighbours = self.images.neighbours
        return partial(
            neighbours.normal if neighbours else random_signs, self._random(1 + number, 1)
        )

    def systematic_errors(self, posterior: "Equations", x: Array, number: int) -> Array | None:
        """As in `Images`. All windows and planes draw these from the same random numbers."""
        x, random = self.backend.asarray(x), np.random.default_rng(number)
        pull, noise_factor = posterior.frame.gram(x), 1 / posterior.of_data
        right = self.images.systematic_errors(x, pull, noise_factor, random)
        return None if right is None else self.backend.asarray(right)

    def _random(self, *numbers: int) -> np.random.Generator:
        return np.random.default_rng((int(self.images.index[0]), *numbers))


class Equations:
    """The Gaussian of x, whose precision is A = FᴴF/σ² + Rᵀ diag(weights) R."""

    def __init__(self, likelihood: Likelihood, frame: Pyramid, noise_factor: float):
        of_data = 1 / noise_factor
        self.frame, self.of_data = frame, of_data

        # A reference to `self` would make a cycle, and keep every round's weights in memory.
        def matrix(x: Array) -> Array:
            return frame.gram(x) + of_data * likelihood.gram(x)

        diagonal, spectra = of_data * likelihood.diagonal, of_data * likelihood.spectra
        self.system = System(matrix, frame.preconditioner(diagonal, spectra))
        self.for_mean = of_data * likelihood.back  # the right-hand side that gives the mean

    def at(self, x: Array, gram: Array) -> Known:
        """x with its product, given its `gram` FᴴF x."""
        return Known(x, self.frame.gram(x) + self.of_data * gram)

    def for_deviation(self, white: WhiteNoise) -> Array:
        """The right-hand side that gives a draw of x − mean (Papandreou and Yuille, 2010)."""
        of_prior = self.frame.noise(white.rows).reshape(white.back.shape)
        return self.of_data**0.5 * white.back + of_prior
