"""What the engine runs on: a batch of independent problems that workers read for themselves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from mmvdist.arrays import DENSE_LIMIT, Shape
from mmvdist.errors import InputError
from mmvdist.messages import VECTOR, ParameterPrior
from mmvdist.outputs import AnyGroup
from mmvdist.problem.helpers import Division, Helpers

MEASUREMENT = "measurement"  # our name for the data's dimension; several are numbered from 0
VECTOR_DIMS = "vector_dims"  # the attribute of a result that has several of those, or none
NO_DATA = "y holds only NaN, or too few numbers in every vector: check that it is the right array"
# Names in a posterior, which the input's dimensions and coordinates cannot take.
POSTERIOR_NAMES = {"chain", "draw", "part", "posterior", "summary", "moments", "sample_stats"}
POSTERIOR_NAMES |= {"observed_data", "posterior_predictive"}


class Units(NamedTuple):
    """Those of x, of R x, of the noise and of y. None means not known."""

    signal: str | None = None
    rows: str | None = None
    noise: str | None = None
    data: str | None = None


@dataclass(frozen=True)
class Labels:
    """The names of dimensions, the coordinates and the attributes that a result inherits."""

    batch: Mapping[str, int] = field(default_factory=dict)  # one problem for each combination
    rename: Mapping[str, str] = field(default_factory=dict)  # our dimensions' names to the user's
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # For each dimension with a MultiIndex, those of `coords` that are its levels.
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # The dimensions that count the vectors in C order, if there are several or none.
    vector_sizes: Mapping[str, int] | None = None
    # Coordinates that a result gets only if its variables have their dimensions.
    spare_coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    units: Units = field(default_factory=Units)

    @property
    def names(self) -> set[str]:
        """The user's dimensions and coordinates that any result has."""
        renamed = [name for ours, name in self.rename.items() if not ours.startswith(MEASUREMENT)]
        return {*self.batch, *(self.vector_sizes or ()), *renamed, *self.coords}

    def vector_dims(self, vectors: int) -> Mapping[str, int]:
        """The sizes of the dimensions that count so many vectors."""
        if self.vector_sizes is None:
            return {self.rename.get(VECTOR, VECTOR): vectors}
        return self.vector_sizes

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

    def with_helpers(self, helpers: Helpers) -> "Vectors":
        """The same vectors, with their operator divided as `Batch.division` says."""
        return self

    def centred(self) -> "Vectors":
        """The same vectors, with any part in the transform's null space moved to `Group.offset`."""
        return self

    @abstractmethod
    def groups(self, data: list[np.ndarray]) -> Sequence[AnyGroup]:
        """The vectors in order, in the data's units. Raises `InputError` if they are unusable."""

    def rim(self, data: list[np.ndarray]) -> Any:
        """The `Rim` of `checks.boundary`, summed over the vectors, if their operators have one."""
        return None

    def empty(self, data: list[np.ndarray]) -> tuple[int, ...]:
        """The numbers of the vectors that have no data, and can be left out."""
        return ()

    def groups_without(self, empty: tuple[int, ...], data: list[np.ndarray]) -> Sequence[AnyGroup]:
        """`groups`, of all but the vectors that are `empty`."""
        return self.groups(data)


class Batch(ABC):
    """Independent problems that all have the same number of vectors."""

    labels: Labels
    vectors: int
    splits: bool = True  # whether one problem's vectors may go to different workers
    copies: int = 1  # of each problem, along the first dimension of the batch
    parameter_prior: ParameterPrior | None = None  # if the forward operator has any to learn
    large: tuple[str, ...] = ("x", "theta", "std", "x_draws")  # the variables that `keep` is about
    noun = "problems"  # what the user calls them
    no_data = NO_DATA  # the error if no problem has any
    # Whether a problem without data is one of zeros, and so is its result. Otherwise both are NaN.
    empty_is_zero = False

    def cuts(self) -> Sequence[int]:
        """The places among a problem's vectors at which it may be divided, with both its ends."""
        return range(self.vectors + 1) if self.splits else (0, self.vectors)

    def division(self) -> Division | None:
        """How a problem that has no `cuts` may be divided all the same."""
        return None

    def with_shared_results(self, client: Any) -> Self:
        """The same batch, with what its problems' lazy data share computed, on any Dask client."""
        return self

    def left_out(self, keep: Sequence[str] | None, has_std: bool) -> frozenset[str]:
        """The `large` variables that a result lacks if it is to `keep` only these."""
        if keep is None:
            return frozenset()
        check_keep(keep, self.large, has_std)
        return frozenset(self.large) - set(keep)

    def used_sizes(self, attributes: Mapping[Any, Any]) -> dict[str, int]:
        """For dimensions that have spare room, how much a store with these `attributes` needs."""
        return {}

    def without_corrections(self) -> Self:
        """This batch with its forward operators taken as they are stated."""
        return self

    def with_white_noise(self) -> Self:
        """The same batch, without any choice of the noise's model: for a run that began so."""
        return self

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


def check_keep(keep: Sequence[str], large: Sequence[str], has_std: bool) -> None:
    if not keep or not set(keep) <= set(large):
        raise InputError(f"--keep is {','.join(keep)!r}: choose one or more of {', '.join(large)}")
    if not has_std and (bars := [name for name in keep if name.endswith(("std", "draws"))]):
        raise InputError(f"only a run with error bars has {bars[0]}: add --std (std=True)")


def boxes(span: range, shape: Shape) -> Iterator[tuple[slice, ...]]:
    """The few boxes of an array of `shape` that hold its flat entries `span`, in C order."""
    if not shape:
        yield ()
        return
    row, start = math.prod(shape[1:]), span.start
    while start < span.stop:
        first, offset = divmod(start, row)
        if not offset and (rows := (span.stop - start) // row):
            yield slice(first, first + rows), *(slice(0, size) for size in shape[1:])
            start += rows * row
        else:
            part = range(offset, min(row, span.stop - first * row))
            yield from ((slice(first, first + 1), *box) for box in boxes(part, shape[1:]))
            start += len(part)


def footprint(unknowns: int, data: int, rows: int, dtype: DTypeLike) -> tuple[int, int]:
    """`Batch.footprint` from the sizes of one vector: a solver's scratch space, and its state."""
    size = np.dtype(dtype).itemsize
    factors = 4 * 16 * unknowns**2 if unknowns <= DENSE_LIMIT else 0
    scratch = size * (12 * unknowns + 6 * rows) + factors
    return scratch, size * (5 * unknowns + 3 * data) + 4 * rows
