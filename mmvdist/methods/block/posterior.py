"""The posterior under a prior made of blocks, through the dense covariance of the data.

The coefficients c = R x have the covariance Σ₀ = Σ_i γ_i E_i B E_iᵀ, where E_i places block i;
blocks may overlap. With Φ = F Rᴴ, the data have Σ_y = λ I + Φ Σ₀ Φᴴ. That needs no inverse of Σ₀ or
of λ, so it holds for pruned blocks and for data without noise.

Rounds call BLAS directly, in double precision: its symmetric products halve the work, and the
matrices can shrink as blocks are pruned, which under `jit` would compile each time.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import get_blas_funcs

from mmvdist.arrays import Array, signs, squared
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group, keep_on_host
from mmvdist.linalg.prepared import dense
from mmvdist.operators.base import Operator, apply_each
from mmvdist.uncertainty.spread import Spread

# The noise is taken to be at least this part of the data's variance, or Σ_y could not be factored.
JITTER = 1e-12
# How many blocks' columns are held at once while variances are summed.
AT_ONCE = 32


@dataclass(frozen=True)
class Blocks:
    """Where the blocks lie among the flattened coefficients. Short ones are padded to `width`."""

    starts: np.ndarray
    sizes: np.ndarray

    @cached_property
    def width(self) -> int:
        return int(self.sizes.max())

    @property
    def length(self) -> int:
        return int(self.starts[-1] + self.sizes[-1])

    @cached_property
    def inside(self) -> np.ndarray:
        """Which places, as (block, width), are not padding."""
        return np.arange(self.width) < self.sizes[:, None]

    @cached_property
    def places(self) -> np.ndarray:
        """The coefficient at each place, and for padding one past the last."""
        return np.where(self.inside, self.starts[:, None] + np.arange(self.width), self.length)


class BlockPrior(NamedTuple):
    blocks: Blocks
    gamma: np.ndarray  # one a block
    correlation: np.ndarray  # B
    noise_factor: float  # on the group's noise variances


class BlockMoments(NamedTuple):
    """Sums over all real components of some vectors."""

    objective: float  # minus the log evidence, up to a constant
    seen: np.ndarray  # for each block, Φ_iᴴ Σ_y⁻¹ y times its own adjoint
    expected: np.ndarray  # the expectation of `seen`
    spread: float  # Σ_i tr(Σ_x^i Φ_iᴴ Φ_i), if the noise is unknown
    misfit: float  # ‖y − Φ mean‖², likewise


class DenseSystem(NamedTuple):
    """Vectors that share one Σ_y."""

    adjoint: np.ndarray  # Φᴴ, and a last row of zeros for padding
    y: np.ndarray  # (measurement, vector)
    noise_variance: float
    measured: float  # the real numbers that were measured for each vector
    outside: float  # the energy of the data that no column of Φ reaches


class Systems(list[DenseSystem]):
    """One for all vectors of a group if they are alike, and otherwise one for each."""


keep_on_host(Systems)


class DenseGroup(Group):
    systems: Systems = eqx.field(kw_only=True)

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        """The signals Rᴴ c, from each vector's flattened coefficients c."""
        return self.signal(_synthesise(self, coefficients))

    def spread(self, prior: BlockPrior) -> Spread:
        posteriors = [Posterior(system, prior) for system in self.systems]

        def draw(number: int) -> tuple[np.ndarray, float]:
            pairs = zip(cycle(posteriors), np.asarray(self.index))
            draws = [
                one.deviation(np.random.default_rng((vector, number))) for one, vector in pairs
            ]
            return self.synthesise(np.stack(draws)), 0.0

        def variance() -> np.ndarray:
            each = [one.variance(self.single(n).transform) for n, one in enumerate(posteriors)]
            return self.signal_variance(np.broadcast_to(each, (self.count, *each[0].shape)))

        return Spread(draw, variance)


@jax.jit
def _synthesise(group: Group, coefficients: Array) -> Array:
    return group.map(lambda _, transform, c: transform.adjoint(c.reshape(group.rows)), coefficients)


def densify(group: Group) -> DenseGroup:
    """The group with its dense systems.

    Rows that were not measured are dropped, and a QR factorisation leaves no more rows than there
    are unknowns.
    """
    adjoints, flaw = map(np.asarray, _adjoints(group))
    if not flaw < 1e-4:
        raise InputError(
            "block methods need an orthonormal transform (the identity, a full DCT or a Wavelet): "
            "for a dictionary D, give forward @ D and no transform; for differences, use Evidence"
        )
    distinct = 1 if group.alike else group.count
    y = np.asarray(group.y).reshape(distinct, group.count // distinct, -1).mT
    y = y.astype(np.result_type(y, float))
    if group.real and np.iscomplexobj(y):
        adjoints = np.concatenate([adjoints.real, -adjoints.imag], 2)
        y = np.hstack([y.real, y.imag])
    energy, seen = squared(y).sum((1, 2)), adjoints.any((0, 1))
    if not seen.all():
        adjoints, y = adjoints[:, :, seen], y[:, seen]
    if adjoints.shape[2] > adjoints.shape[1]:
        basis, triangle = np.linalg.qr(adjoints.conj().mT)
        adjoints, y = triangle.conj().mT, basis.conj().mT @ y
    outside = np.maximum(energy - squared(y).sum((1, 2)), 0)
    padded = np.zeros((len(adjoints), adjoints.shape[1] + 1, adjoints.shape[2]), y.dtype)
    padded[:, :-1] = adjoints
    variances, counts = np.asarray(group.noise_variance).tolist(), np.asarray(group.counts).tolist()
    systems = Systems(map(DenseSystem, cycle(padded), y, variances, counts, outside))
    return group.extended(DenseGroup, systems=systems)


@jax.jit
def _adjoints(group: Group) -> tuple[Array, Array]:
    """Φᴴ for each distinct operator, and how far any transform is from orthonormal."""

    def one(forward: Operator, transform: Operator, *_: Array) -> tuple[Array, Array]:
        if math.prod(forward.out_shape) <= math.prod(forward.in_shape):
            adjoint = dense(lambda y: transform.forward(forward.adjoint(y)), forward.out_shape)
        else:
            adjoint = dense(lambda c: forward.forward(transform.adjoint(c)), group.rows).conj().T
        probe = jnp.asarray(signs(transform.in_shape) * np.cos(np.arange(transform.in_shape[-1])))
        return adjoint, abs(transform.adjoint(transform.forward(probe)) - probe).max()

    if not group.own_forward and not group.own_transform:
        adjoint, flaw = one(group.forward, group.transform)
        return adjoint[None], flaw
    adjoints, flaws = group.map(one, group.index)
    return adjoints, flaws.max()


class Posterior:
    """The Gaussian of one system's coefficients. Only blocks with a variance take part."""

    def __init__(self, system: DenseSystem, prior: BlockPrior):
        self.system, self.prior, self.active = system, prior, prior.gamma > 0
        self.places, gamma = prior.blocks.places[self.active], prior.gamma[self.active, None, None]
        self.covariances = gamma * prior.correlation
        self.roots = np.sqrt(gamma) * np.linalg.cholesky(prior.correlation)
        self.rows = system.adjoint[self.places]
        half = (self.roots.conj().mT @ self.rows).reshape(-1, len(system.y))
        covariance = half.conj().T @ half
        least = JITTER * covariance.diagonal().real.max()
        self.level = max(prior.noise_factor * system.noise_variance, least)
        covariance.flat[:: len(covariance) + 1] += self.level
        self.factor = np.linalg.cholesky(covariance)
        self.white = self._white_rows()

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        (solve,) = get_blas_funcs(["trsm"], [self.factor])
        return solve(1, self.factor.T, columns, trans_a=1)  # BLAS wants Fortran's order

    def _white_rows(self) -> np.ndarray:
        """W_i with W_i W_iᴴ = Φ_iᴴ Σ_y⁻¹ Φ_i, as (block, width, measurement)."""
        rows = self.rows.reshape(-1, len(self.factor))
        in_blocks: slice | np.ndarray = slice(None)
        if len(rows) > len(self.system.adjoint):  # the blocks overlap
            rows, in_blocks = self.system.adjoint, self.places.ravel()
        return self._whiten(rows.conj().T).conj().T[in_blocks].reshape(self.rows.shape)

    def _join(self, pieces: np.ndarray) -> np.ndarray:
        """Σ_i E_i pieces_i."""
        total = np.zeros((len(self.system.adjoint), pieces.shape[-1]), pieces.dtype)
        np.add.at(total, self.places, pieces)
        return total[:-1]

    def moments(self, noise_unknown: bool) -> tuple[np.ndarray, BlockMoments]:
        """The mean as (vector, coefficient), and the sums from which the prior is learned."""
        system, (rows, vectors) = self.system, self.system.y.shape
        reals = 2 if np.iscomplexobj(system.y) else 1
        data = self._whiten(system.y)
        back, expected = self.white @ data, _outer(self.white)
        mean = self._join(self.covariances @ back)
        logs = 2 * reals * np.log(self.factor.diagonal().real).sum()
        logs += (system.measured - reals * rows) * math.log(self.level)
        objective = (np.vdot(data, data).real + system.outside / self.level + vectors * logs) / 2
        by_block = np.zeros((2, len(self.active), *expected.shape[1:]), expected.dtype)
        by_block[:, self.active] = _outer(back), reals * vectors * expected
        spread = misfit = 0.0
        if noise_unknown:
            after = self.covariances - self.covariances @ expected @ self.covariances
            spread = reals * vectors * np.vdot(after, _outer(self.rows)).real
            residual = system.y - (mean.conj().T @ system.adjoint[:-1]).conj().T
            misfit = np.vdot(residual, residual).real + system.outside
        return mean.T, BlockMoments(objective, by_block[0], by_block[1], spread, misfit)

    def deviation(self, random: np.random.Generator) -> np.ndarray:
        """A draw of the coefficients less their mean: the mean's error for data from the model."""
        parts = np.array([1, 1j] if np.iscomplexobj(self.system.y) else [1])
        on_blocks = random.normal(size=(*self.places.shape, 1, len(parts)))
        on_data = random.normal(size=(len(self.factor), 1, len(parts)))
        drawn = self._join(self.roots @ (on_blocks @ parts))
        noise = math.sqrt(self.level) * on_data @ parts
        data = self.system.adjoint[:-1].conj().T @ drawn + noise
        return (drawn - self._join(self.covariances @ self.white @ self._whiten(data)))[:, 0]

    def variance(self, transform: Operator) -> np.ndarray:
        """The variance of one real component of x = Rᴴ c: the prior's, less the data's share."""

        def energy(coefficients: np.ndarray) -> np.ndarray:
            signals = apply_each(transform.H, coefficients.reshape(-1, *transform.out_shape))
            return squared(signals).sum(0)

        total, width = -energy(self._join(self.covariances @ self.white).T), self.places.shape[1]
        for first in range(0, len(self.places), AT_ONCE):
            columns = np.zeros((AT_ONCE, len(self.system.adjoint), width), self.roots.dtype)
            places = self.places[first : first + AT_ONCE]
            columns[np.arange(len(places))[:, None], places] = self.roots[first : first + AT_ONCE]
            total += energy(columns[:, :-1].mT)
        return total.clip(0)


def _outer(pieces: np.ndarray) -> np.ndarray:
    return pieces @ pieces.conj().mT
