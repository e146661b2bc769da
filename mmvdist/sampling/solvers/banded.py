"""The solver for records whose operators are banded. It runs on the host, in linear time."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from mmvdist.arrays import Array, Scalar, Shape, from_parts
from mmvdist.backends.numba import windows
from mmvdist.linalg.banded import Banded, BandedGaussian
from mmvdist.linalg.layout import WIDEST, Layout
from mmvdist.linalg.least_squares import spans
from mmvdist.reductions import ABSENT
from mmvdist.sampling.moves.tabulated import for_kernels
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.hierarchy import row_weights
from mmvdist.sampling.posterior.joint import Conditioned, Posterior, Solved
from mmvdist.sampling.posterior.noise import Autoregressive
from mmvdist.sampling.solvers.base import ExactSolver

MOST_ENTRIES = 2**25  # in the windows of a sweep


class _Factorised(NamedTuple):
    given: Conditioned
    gaussian: BandedGaussian
    mean: NDArray
    solved: Solved


@dataclass(frozen=True)
class BandedSolver(ExactSolver):
    """For one posterior, of which it keeps what the sweeps have in common."""

    hierarchy: Any  # with NumPy's arrays
    layout: Layout | None  # if the entries of F and R are the same in every draw
    # What this sweep has built for its proposals. One of them is accepted, and then needed again.
    groups: dict[bytes, Conditioned] = field(default_factory=dict)
    factors: dict[bytes, _Factorised] = field(default_factory=dict)

    @classmethod
    def of(cls, posterior: Posterior) -> "BandedSolver":
        group, layout = jax.device_get(posterior.group), None
        mixes_rows = posterior.covariance is not None and group.stacked
        if not (posterior.parameters or isinstance(posterior.noise, Autoregressive) or mixes_rows):
            layout = Layout.of(replace(group, alike=posterior.distinct == 1))
        return cls(jax.device_get(posterior.hierarchy), layout)

    def _laid_out(self, posterior: Posterior, draw: Draw) -> Conditioned:
        """The problem given the draw's weights and latent unknowns, whatever its levels."""
        if (key := _key(draw.latent)) not in self.groups:
            given = jax.tree.map(np.asarray, _conditioned(posterior, draw._replace(x=ABSENT)))
            layout = self.layout or Layout.of(given.group)
            group = given.group.extended(Banded, back=ABSENT, layout=layout)
            self.groups[key] = given._replace(group=group)
        return self.groups[key]

    def _factorised(self, posterior: Posterior, draw: Draw) -> _Factorised:
        if (key := _key(draw.log_scale, draw.log_noise, draw.latent)) not in self.factors:
            given, weights = self._laid_out(posterior, draw), row_weights(self.hierarchy, draw)
            scales = None if self.layout is None or draw.weights is None else np.sqrt(draw.weights)
            gaussian = BandedGaussian(given.group, weights, np.exp(draw.log_noise), scales)  # type: ignore[arg-type]
            mean, moments = gaussian.mean()
            log_determinant = gaussian.sharing * gaussian.system.log_determinant()
            solved = Solved(moments.energy, moments.misfit, log_determinant)
            self.factors[key] = _Factorised(given, gaussian, mean, solved)
        return self.factors[key]

    def log_marginal(self, posterior: Posterior, draw: Draw) -> Scalar:
        solved = self._factorised(posterior, draw).solved
        return float(_log_marginal(posterior, draw._replace(x=ABSENT, weights=ABSENT), solved))

    def shape_for_x(self, posterior: Posterior) -> Shape:
        group = posterior.group
        return 1 if group.real else 2, group.count, math.prod(group.forward.in_shape)

    def draw_x(self, posterior: Posterior, draw: Draw, uniform: Array) -> tuple[Array, Scalar]:
        given, gaussian, mean, _ = self._factorised(posterior, draw)
        self.groups.clear()
        self.factors.clear()
        return given.posed(mean + gaussian.coloured(from_parts(ndtri(uniform)))), 0

    def shape_for_variances(self, posterior: Posterior) -> Shape:
        return math.prod(posterior.hierarchy.shape), 3, 2

    def move_variances(
        self, posterior: Posterior, draw: Draw, rivals: Array, uniform: Array
    ) -> Draw:
        if posterior.group.own_transform:
            return draw
        _, gaussian, mean, _ = self._factorised(posterior, draw)
        rows, size = _rows(gaussian, mean, self.hierarchy.members)
        if size > 3 * WIDEST or len(gaussian.system.triangle) * size**2 > MOST_ENTRIES:
            return draw
        self.factors.clear()
        variances, width = for_kernels(self.hierarchy, draw), float(self.hierarchy.width)
        ahead = _ahead(gaussian, len(rows.means), size)
        windows.sweep(ahead, rows, variances, width, gaussian.sharing, uniform)
        return draw._replace(log_t=variances.log_t.reshape(self.hierarchy.shape))


_conditioned = jax.jit(Posterior.conditioned)
_log_marginal = jax.jit(Posterior.log_marginal)


def _key(*few: Any) -> bytes:
    return b"".join(np.asarray(each).tobytes() for each in jax.tree.leaves(few))


def _rows(gaussian: BandedGaussian, mean: NDArray, members: NDArray) -> tuple[windows.Rows, int]:
    """The transform's rows, and the size of a window that holds those of any one variance.

    With at most half as much again, it holds the next one's too.
    """
    group, layout, band = gaussian.group, gaussian.group.layout, gaussian.group.layout.band
    count, owned = math.prod(group.transform.out_shape), math.prod(group.rows)
    ranks = band.ranks[gaussian.measurements :][:count]
    filled, _, stops = spans(layout.transform, layout.places)
    first, stop = band.first[ranks], np.ones(layout.transform.shape[0], int)
    stop[filled] = stops
    # Vectors that are stacked have a copy of each row, and all share its variance.
    copies = members[..., None] + np.arange(0, count, owned)
    members = np.where(members[..., None] < 0, -1, copies).reshape(len(members), -1)
    known = np.where(members < 0, members[:, :1], members)
    starts, stops = first[known].min(1), stop[known].max(1)
    order, own = np.argsort(starts, kind="stable"), int((stops - starts).max())
    with_next = int((stops[order[1:]] - starts[order[:-1]]).max(initial=0))
    size = max(band.values.shape[1], own, min(with_next, math.ceil(1.5 * own)))
    means = np.ascontiguousarray(gaussian.coefficients(mean)).view(band.values.dtype)
    means = means.reshape(-1, count, means.shape[1])
    return windows.Rows(band.values[ranks], first, means, members, order, starts, stops), size


def _ahead(gaussian: BandedGaussian, blocks: int, size: int) -> NDArray:
    """The windows of `windows.eliminate_ahead`. Unknowns with the precision 1 fill up the last."""
    band = gaussian.system.band
    columns, width = gaussian.system.triangle.shape
    flat = np.zeros((columns + width, width), band.values.dtype)
    windows.add_normal_equations(band.values, band.first, gaussian.system.scales, flat)
    padded = np.zeros((blocks, columns // blocks + size - 1, width), flat.dtype)
    padded[:, :, 0] = 1
    padded[:, : columns // blocks] = flat[:columns].reshape(blocks, -1, width)
    ahead = np.zeros((columns // blocks, blocks, size, size), flat.dtype)
    windows.eliminate_ahead(padded, ahead)
    return ahead
