"""Records that vary all the time, as an ECG does, and so have no sparse differences.

Under differences alone, a vector in its gap can only follow the others' steps, and its errors add
up. But the levels of such records are related too. The model that knows this is a vector
autoregression in error-correction form. For differences of order p, row k of all vectors is

    z_k = Π u_k + e_k,    e_k ~ N(0, θ C),

where u_k holds the vectors' levels at sample k, and their differences of the orders below p. One θ
serves all rows. Under a transform of another form Π is empty, and the rows are simply dense.

A round finds the exact posterior of x, and then Π and C by regression on its second moments. The
first rounds leave Π out, and so find the noise level. The evidence decides between this model and
a selection of rows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array
from mmvdist.linalg.banded import Banded, BandedGaussian
from mmvdist.linalg.group import Group
from mmvdist.linalg.moments import Moments
from mmvdist.messages import ProblemInfo, Reply, Result, Round, State
from mmvdist.methods import reweighting
from mmvdist.methods.base import Rounds
from mmvdist.methods.evidence.process import Process, Products, learned
from mmvdist.methods.reweighting import gaussian_spread, mean_square
from mmvdist.methods.selection.expectation import objective
from mmvdist.operators.difference import Difference
from mmvdist.operators.sparse import Sparse, identity, mixed, one_above_another, repeated
from mmvdist.outputs import signal_result
from mmvdist.reductions import ABSENT, Same, Sum

FIRST_NOISE = 0.5  # of the data's power. From a low level, the walk would follow the noise.
SAMPLES_PER_UNKNOWN = 5  # the usual least for a regression


class Start(NamedTuple):
    energy: Sum[Array] = ABSENT
    order: Same[int] = 0


class Statistics(NamedTuple):
    moments: Moments
    products: Products


class Stationary(Rounds):
    """The rounds for stacked, banded signals. They go on from a `StationaryTrial` that has won."""

    Local, Shared = reweighting.Local, Process

    def _is_needed(self, info: ProblemInfo, shared: Process) -> bool:
        return shared.lead > 0

    def prepare(self, info: ProblemInfo, group: Group) -> Banded:
        return Banded.laid_out(group)

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> Process:
        return shared._replace(cost=math.inf, rival=ABSENT)

    def local_step(self, info: ProblemInfo, group: Banded, local: State, shared: Process) -> Reply:
        rows, centre = _rows_and_levels(group, shared.order), _centre(local.x, shared.order)
        centred = replace(
            _whitened(group, shared, rows), y=np.asarray(group.y) - group.fitted(centre)
        )
        gaussian = BandedGaussian(centred, 1 / shared.theta, shared.noise_factor)
        x, moments = gaussian.solve(local.x - centre)
        z = (rows @ x.ravel()).reshape(-1, shared.theta.size)
        products = Products(gaussian.second_moments(x, np.ones(info.rows), rows), z @ z.conj().T)
        x = (x + centre).astype(local.x.dtype)
        return self.Local(x), Statistics(gaussian.with_variances(moments), products)

    def global_step(
        self, info: ProblemInfo, shared: Process, statistics: Statistics
    ) -> tuple[Process, Round]:
        moments, products = statistics
        cost = objective(info, shared, moments) + cost_of_covariance(info, shared.covariance)
        cost, used = cost + shared.price, moments.used(shared.noise_factor)
        judged = shared._replace(cost=cost, used=used / info.measurements)
        # Rounds end once they gain no evidence. After that, Π only grows by fitting chance.
        record = Round(max(shared.cost - cost, 0.0) / info.measurements, cost)
        if record.change <= info.tolerance:
            return judged, record
        factor = info.noise.learn(shared.noise_factor, moments.misfit, info.measurements - used)
        updated = learned(info, judged, products)
        return updated._replace(noise_factor=max(factor, shared.least_noise)), record


class StationaryTrial(Stationary):
    """Rounds that let Π join a `RandomWalk`, until their cost can be set against a selection."""

    def _is_needed(self, info: ProblemInfo, shared: State) -> bool:
        return True

    def init_local(self, info: ProblemInfo, group: Banded, local: State, shared: State) -> Reply:
        return local, Start(order=_order(group))

    def init_global(self, info: ProblemInfo, shared: Process, start: Start) -> Process:
        coefficients = np.zeros((info.vectors, start.order * info.vectors))
        least = shared.noise_factor if start.order else 0.0
        return shared._replace(coefficients=coefficients, least_noise=least, cost=math.inf)


class RandomWalk(StationaryTrial):
    """The first rounds, without Π, which could pass white noise off as a signal with no memory."""

    def init_local(self, info: ProblemInfo, group: Banded, local: State, shared: State) -> Reply:
        x, energy = group.guess()
        return self.Local(x), Start(energy)

    def init_global(self, info: ProblemInfo, shared: State, start: Start) -> Process:
        theta = np.full(info.rows, mean_square(info, start.energy))
        independent = np.eye(info.vectors, dtype=float if info.real else complex)
        noise_factor = FIRST_NOISE if info.noise.is_learned else 1.0
        return Process(theta, noise_factor, independent, independent[:, :0], rival=shared)


def result(info: ProblemInfo, group: Banded, x: NDArray, process: Process) -> Result:
    white = _whitened(group, process, _rows_and_levels(group, process.order))
    # Π and the centre were fitted too, and each of their unknowns adds as much error as one of x.
    fitted = process.spent + process.order * info.components
    wider = 1 + fitted / (process.used * info.measurements)
    spread = gaussian_spread(white, 1 / (wider * process.theta), wider * process.noise_factor)
    found = signal_result(info, white, white.signal(x), process.noise_factor, spread)
    return found._replace(doubts=(*found.doubts, *_doubts(info, group, process)))


def _doubts(info: ProblemInfo, group: Banded, process: Process) -> tuple[str, ...]:
    """Error bars spread the doubt about Π over all vectors, though it may all lie with one."""
    rows, columns = group.layout.forward.nonzero()
    pairs = np.unique(rows.astype(int) * info.vectors + columns // math.prod(group.shape))
    counts = np.bincount(pairs % info.vectors, minlength=info.vectors)
    # A vector's own unknowns are its rows of Π and C, and its centre.
    needed = SAMPLES_PER_UNKNOWN * (info.vectors * (process.order + 1) + process.order)
    if counts.min() >= needed:
        return ()
    return (
        f"vector {info.vector_numbers[counts.argmin()]} has {counts.min()} measurements, and about "
        f"{needed} are needed to learn how it follows the others, so its gaps may be wrong beyond "
        "their error bars: leave it out, take fewer vectors, or give group_covariance as a matrix",
    )


def cost_of_covariance(info: ProblemInfo, covariance: NDArray) -> float:
    """What C adds to minus the log evidence of stacked signals."""
    numbers = math.prod(info.rows) * info.components / info.vectors
    return numbers * float(np.linalg.slogdet(covariance)[1]) / 2


def _order(group: Banded) -> int:
    """p, if row k of each signal's transform takes just its samples k to k + p. Otherwise 0."""
    if len(group.shape) > 1 or len(group.rows) > 1:
        return 0
    (length,), (rows,), transform = group.shape, group.rows, group.layout.transform
    order = length - rows
    if order < 1 or (np.diff(transform.indptr) != order + 1).any():
        return 0
    firsts = np.arange(transform.shape[1]).reshape(-1, length)[:, :rows].reshape(-1, 1)
    expected = (firsts + np.arange(order + 1)).ravel()
    return order if np.array_equal(transform.sorted_indices().indices, expected) else 0


def _rows_and_levels(group: Banded, order: int) -> Sparse:
    """The matrix that gives every z_k above every u_k."""
    signals, length = group.forward.in_shape[0], math.prod(group.shape)
    levels, matrix = [], identity(length)
    for _ in range(order):
        levels.append(repeated(matrix[: length - order], signals))
        matrix = matrix[1:] - matrix[:-1]
    return one_above_another(group.layout.transform, *levels)


def _centre(x: NDArray, order: int) -> NDArray:
    """What the levels are measured from: the polynomial below this order that fits each signal.

    The group's offset will not do. Each vector's was fitted to other samples, those that it has.
    """
    if not order:
        return np.zeros_like(x)
    basis, _ = np.linalg.qr(Difference(x.shape[-1], order).kernel().T)
    return x @ basis @ basis.T


def _whitened(group: Banded, process: Process, rows_and_levels: Sparse) -> Banded:
    """With the transform whose rows are the e_k, made independent."""
    return group.with_transform(mixed(process.root() @ process.innovations(), rows_and_levels))
