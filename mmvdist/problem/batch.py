"""What the engine runs on: a batch of independent problems that workers read for themselves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from mmvdist.arrays import DENSE_LIMIT
from mmvdist.outputs import AnyGroup


@dataclass(frozen=True)
class Labels:
    """The names of dimensions, the coordinates and the attributes that a result inherits."""

    batch: Mapping[str, int] = field(default_factory=dict)  # one problem for each combination
    rename: Mapping[str, str] = field(default_factory=dict)  # our dimensions' names to the user's
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # For each dimension with a MultiIndex, those of `coords` that are its levels.
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def entries(self) -> int:
        return math.prod(self.batch.values())

    def index(self, entry: int) -> dict[str, int]:
        """Where along each batch dimension the problem numbered `entry` lies."""
        places = np.unravel_index(entry, tuple(self.batch.values())) if self.batch else ()
        return dict(zip(self.batch, map(int, places), strict=True))

    def name(self, entry: int) -> str:
        """A problem's name, such as "slice=3, echo=0". It uses coordinates where there are any."""
        return ", ".join(
            f"{name}={self.coords[name].values[place] if name in self.coords else place}"
            for dim, place in self.index(entry).items()
            for name in self.levels.get(dim, [dim])
        )


class Vectors(ABC):
    """Some vectors of one problem. This is pickled to a worker, so lazy data must stay lazy."""

    @abstractmethod
    def read(self) -> list[np.ndarray]:
        """The data, one array for each vector."""

    def other_inputs(self) -> Iterator[tuple[str, int, np.ndarray]]:
        """All other arrays that these vectors read, each with its name and its vector's number.

        A store keeps their hashes beside that of the data, and a resumed run compares them.
        """
        return iter(())

    def centred(self) -> "Vectors":
        """The same vectors, with any part in the transform's null space moved to `Group.offset`."""
        return self

    @abstractmethod
    def groups(self, data: list[np.ndarray]) -> Sequence[AnyGroup]:
        """The vectors in order, in the data's units. Raises `InputError` if they are unusable."""


class Batch(ABC):
    """Independent problems that all have the same number of vectors."""

    labels: Labels
    vectors: int
    splits: bool = True  # whether one problem's vectors may go to different workers

    @abstractmethod
    def select(self, index: Mapping[str, int], vectors: range) -> Vectors:
        """These vectors of the problem at `index`, without reading them."""

    @abstractmethod
    def footprint(self) -> tuple[int, int]:
        """The bytes that a worker needs for one problem: once, and again for each vector."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What decides the result, beside what `Vectors` read: arrays, operators and values."""

    def settings_in_0_1(self) -> Any:
        """The settings as release 0.1 hashed them: see `engine.storage.release_0_1`."""
        return None


def footprint(unknowns: int, data: int, rows: int, dtype: DTypeLike) -> tuple[int, int]:
    """`Batch.footprint` from the sizes of one vector: a solver's scratch space, and its state."""
    size = np.dtype(dtype).itemsize
    factors = 4 * 16 * unknowns**2 if unknowns <= DENSE_LIMIT else 0
    scratch = size * (12 * unknowns + 6 * rows) + factors
    return scratch, size * (5 * unknowns + 3 * data) + 4 * rows
