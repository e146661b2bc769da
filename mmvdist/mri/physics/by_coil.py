"""The SENSE model of a volume off the grid, coil by coil: on threads, or on a cluster's workers.

Nearly all of such a round goes into the coils' FFTs, on a grid with eight times the voxels. The
sums over the coils are taken in double precision. Their order then hardly changes a bit of them, so
the rounds, which amplify rounding errors, give the same image however the coils are divided.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist import backends
from mmvdist.arrays import Array, LinearMap, Shape
from mmvdist.backends import threads
from mmvdist.mri.physics.encoding import Encoding
from mmvdist.mri.physics.sampling import Sampling
from mmvdist.precision import precision
from mmvdist.problem.helpers import Helpers
from mmvdist.reductions import Concatenated, Sum


class Total(NamedTuple):
    images: Sum[Array]


class Data(NamedTuple):
    coils: Concatenated[NDArray]  # (coil, *sampled)


@dataclass(frozen=True)
class EncodingByCoil(Encoding):
    helpers: Helpers | None = field(default=None, kw_only=True)

    def _shares(self) -> list[tuple[slice, NDArray]]:
        """The coils of each worker, and their maps."""
        maps = np.asarray(self.maps)
        count = min(maps.shape[1], self.helpers.count if self.helpers else 1)
        runs = np.array_split(np.arange(maps.shape[1]), count)
        return [(own := slice(run[0], run[-1] + 1), maps[:, own]) for run in runs]

    def _combined(self, parts: Sequence[Callable], is_timed: bool = False) -> Callable[..., Any]:
        return self.helpers.combined(parts, is_timed) if self.helpers else parts[0]

    def forward_of(self, place: int, stack: NDArray) -> NDArray:
        sampling = _bare(self.samplings[place])
        parts = [partial(_forward, sampling, maps) for _, maps in self._shares()]
        return self._combined(parts)(stack).coils

    def adjoint_of(self, place: int, y: NDArray) -> NDArray:
        sampling = _bare(self.samplings[place])
        parts = [partial(_adjoint, sampling, maps, y[own]) for own, maps in self._shares()]
        return self._combined(parts)().images.astype(y.dtype)

    def gram(self, backend: ModuleType) -> LinearMap:
        spectra = np.stack([sampling.spectra[0] for sampling in self.samplings])
        parts = [_Gram(spectra, self.samplings[0].shape, maps) for _, maps in self._shares()]
        if self.helpers is None:
            return lambda x: backend.asarray(parts[0].total(x).astype(x.dtype))
        total = self._combined(parts, is_timed=True)
        return lambda x: backend.asarray(total(np.asarray(x)).images.astype(x.dtype))


def _bare(sampling: Any) -> Sampling:
    """A copy without the spectra that it has cached, which a worker does not need."""
    return replace(sampling)  # type: ignore[no-any-return]


def _each_coil(sampling: Sampling, maps: NDArray) -> list[Encoding]:
    return [Encoding([sampling], maps[:, coil, None]) for coil in range(maps.shape[1])]


def _forward(sampling: Sampling, maps: NDArray, stack: NDArray) -> Data:
    coils = threads.each(lambda one: one.forward_of(0, stack), _each_coil(sampling, maps))
    return Data(np.concatenate(coils))


def _adjoint(sampling: Sampling, maps: NDArray, y: NDArray) -> Total:
    pairs = zip(_each_coil(sampling, maps), y[:, None], strict=True)
    return Total(_exact_sum(threads.each(lambda pair: pair[0].adjoint_of(0, pair[1]), pairs)))


def _exact_sum(terms: Sequence[Array]) -> Array:
    """On a GPU sums have no fixed order anyway, and stay in single precision."""
    is_numpy = isinstance(terms[0], np.ndarray)
    total = terms[0].astype(np.result_type(terms[0], float) if is_numpy else terms[0].dtype)
    for term in terms[1:]:
        total += term
    return total


@dataclass
class _Gram:
    """FᴴF of some coils, on the backend of the process that holds them."""

    spectra: NDArray
    shape: Shape
    maps: NDArray

    @cached_property
    def _products(self) -> list[LinearMap]:
        backend = backends.default()
        spectra, by_coil = backend.asarray(self.spectra), self.maps.swapaxes(0, 1)[:, :, None]
        return [backend.circulant(spectra, self.shape, backend.asarray(own)) for own in by_coil]

    def total(self, x: Array) -> Array:
        return _exact_sum(threads.each(lambda product: product(x), self._products))

    def __call__(self, x: NDArray) -> Total:
        with precision(x.dtype):
            return Total(np.asarray(self.total(backends.default().asarray(x))))
