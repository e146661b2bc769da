"""What the engine runs on: a batch of independent problems that workers read for themselves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.linalg.group import Group
from mmvdist.operators.base import DENSE_LIMIT, Shape

VECTOR = "vector"


@dataclass(frozen=True)
class Labels:
    """The names that go from the input to the result."""

    batch: Mapping[str, int] = field(default_factory=dict)  # one problem for each combination
    rename: Mapping[str, str] = field(default_factory=dict)  # our dimensions' names to the user's
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def entries(self) -> int:
        return math.prod(self.batch.values())

    def index(self, entry: int) -> dict[str, int]:
        """Where along each batch dimension the problem numbered `entry` lies."""
        places = np.unravel_index(entry, tuple(self.batch.values())) if self.batch else ()
        return dict(zip(self.batch, map(int, places), strict=True))

    def name(self, entry: int) -> str:
        """Such as "slice=3, echo=0", with the coordinates' values where there are any."""
        return ", ".join(
            f"{dim}={self.coords[dim].values[place] if dim in self.coords else place}"
            for dim, place in self.index(entry).items()
        )


class Part(ABC):
    """Some vectors of one problem. It is pickled to a worker, so lazy data must stay lazy."""

    @abstractmethod
    def read(self) -> list[np.ndarray]:
        """The data, one array a vector. A resumed run checks that these have not changed."""

    @abstractmethod
    def groups(self, data: list[np.ndarray]) -> list[Group]:
        """The vectors in order, in the data's units. Raises `InputError` if they are unusable."""


class Source(ABC):
    """A batch of problems with the same number of vectors."""

    labels: Labels
    vectors: int
    splits: bool = True  # whether one problem's vectors may go to different workers

    @abstractmethod
    def part(self, index: Mapping[str, int], vectors: range) -> Part:
        """These vectors of the problem at `index`, without reading them."""

    @abstractmethod
    def footprint(self) -> tuple[int, int]:
        """The bytes that a worker needs for one problem: once, and again for each vector."""

    @abstractmethod
    def settings(self) -> Any:
        """All but the data that decides the result, as arrays, operators and plain values."""


def footprint(unknowns: int, data: int, rows: int, dtype: Any) -> tuple[int, int]:
    """`Source.footprint` from the sizes of one vector: a solver's scratch space, and its state."""
    size = np.dtype(dtype).itemsize
    factors = 4 * 16 * unknowns**2 if unknowns <= DENSE_LIMIT else 0
    return size * (12 * unknowns + 6 * rows) + factors, size * (5 * unknowns + 3 * data) + 4 * rows


def signal_dims(shape: Shape) -> tuple[str, ...]:
    """Our names for the dimensions of one vector of x."""
    if len(shape) > 3:
        return tuple(f"axis_{axis}" for axis in range(len(shape)))
    return ("position",) if len(shape) == 1 else ("depth", "row", "column")[-len(shape) :]
