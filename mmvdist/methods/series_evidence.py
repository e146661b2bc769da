"""Expectation-maximisation under `ImagePrior` with a local covariance across the vectors.

The covariance couples the vectors of a group, which is a window of the series. A round learns a
window's prior from its last mean and probe, and solves for both again, so no weights are stored or
sent. Windows share only the noise level.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.linalg import Accuracy, Gaussian, Group, change, variances
from mmvdist.methods import results
from mmvdist.methods.evidence.expectation import Moments
from mmvdist.methods.held_out import Misses
from mmvdist.methods.image_evidence import DRAW_ACCURACY, ImageEvidence, Local, Pace, Statistics
from mmvdist.methods.presenter import presenter_of
from mmvdist.operators.across import EachVector
from mmvdist.operators.real_imag import RealImag
from mmvdist.priors import image, local_covariance
from mmvdist.priors.local_covariance import LEAST_TRUST, Learned, Levels
from mmvdist.protocol import Output, ProblemInfo, Reply, Result, Round, Same, Sum
from mmvdist.uncertainty.spread import Spread, widened

# At first each vector's artefacts hide what they share, so the covariance gets at least this
# weight, which fades by this factor in each round.
FIRST_TRUST, FADING = 0.8, 0.8

# The constants below apply to problems other than scans.

# The rounds that learn the noise. Before them the variances still hold it, so that its level would
# fall to nothing. After them, noise and faint texture would only trade places.
NOISE_ROUNDS = range(5, 13)
# After a smooth start x moves slowly at first, before the variances and the noise have settled.
LEAST_ROUNDS = 9
# The prior's gain first clears the noise away. From this round on it is eased, or faint texture
# would go too.
EASING_ROUND, EASING = 10, 0.87


class Theta(NamedTuple):
    values: Sum[Any]  # (band, *image), over the vectors
    dims: Same[Any]  # of the image


class SeriesEvidence(ImageEvidence, kind="ImageEvidence"):
    """What `solve` runs for `ImagePrior` if it learns a covariance across several vectors."""

    state_version = 2
    _couples = True
    # The gaps in one vector's data are filled from the others, which takes more steps.
    _pace = Pace((14, 2), 0.1, 0.6, 3e-3)
    _pace_of_scans = Pace((9, 2), 0.1, 0.75, 3e-3)

    class Shared(NamedTuple):
        noise_factor: float
        misses: Misses | None = None

    def prepare(self, info: ProblemInfo, group: Group) -> Group:
        group = image.on_framelet(group)
        return replace(group, joint=_as_one(group))

    def init_local(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Reply:
        x, bound = self._start(info, group)
        return Local(x, x, np.zeros_like(x)[:, None]), Statistics(None, None, bound)

    def init_global(self, info: ProblemInfo, shared: Any, statistics: Statistics) -> Shared:
        return self.Shared(self._first_noise_factor(info, statistics))

    def _step(self, info: ProblemInfo, group: Group, local: Local, shared: Shared) -> Reply:
        first_variance = 0.0 if info.round else (info.noise_variance or shared.noise_factor)
        trust = max(FIRST_TRUST * FADING**info.round, LEAST_TRUST)
        easing = 1.0 if info.noise_is_bound or info.round < EASING_ROUND else EASING
        levels = Levels(self._floor(info), first_variance, trust, easing)
        local, moments = self._step_under(info, group, local, levels, shared.noise_factor)
        return local, Statistics(moments, None)

    def _step_under(
        self, info: ProblemInfo, group: Group, local: Local, levels: Levels, noise_factor: float
    ) -> tuple[Local, Moments]:
        learned = _learn(group, local, levels)
        return _step(
            group, local, learned, noise_factor, self._momentum(info), self._accuracy(info)
        )

    def global_step(self, info: ProblemInfo, shared: Shared, statistics: Any) -> tuple[Any, Round]:
        last = shared.noise_factor
        factor = self._next_noise_factor(info, last, statistics.moments)
        is_plunging = info.round >= NOISE_ROUNDS.stop and factor <= last / 2  # as for exact data
        if not (info.noise_is_bound or info.round in NOISE_ROUNDS or is_plunging):
            factor = last
        record = self._record(statistics)
        if not info.noise_is_bound and info.round < LEAST_ROUNDS - 1:
            record = record._replace(change=max(record.change, 2 * info.tolerance))
        return self.Shared(factor), record

    def _spread(self, info: ProblemInfo, group: Group, local: Local, shared: Any) -> Spread:
        frame, weights, _ = _learn(group, local, Levels(self._floor(info)))
        joint, widening = replace(group.joint, transform=frame), self._widening(shared)
        return JointSpread(joint, group, weights / image.GAIN, shared.noise_factor, widening)

    def _theta(self, info: ProblemInfo, group: Group, local: Local) -> Any:
        return _learn(group, local, Levels(self._floor(info))).theta

    def _result(self, info: ProblemInfo, group: Group, local: Local, shared: Any) -> Result:
        spread = self._spread(info, group, local, shared) if info.options.std else None
        plain, signal = replace(group, joint=None), group.signal(local.x)
        result = results.presented(info, plain, signal, shared.noise_factor, spread)
        theta, presenter = self._theta(info, group, local), presenter_of(group)
        bands = results.as_variance(info, theta).reshape(9, -1, *group.shape).sum(1)
        dims, values, _ = presenter.on_grid(info, ("theta_band",), bands / info.group_vectors)
        return result._replace(statistics=Theta(values, dims[1:]))

    def global_result(self, info: ProblemInfo, shared: Any, theta: Any) -> Result:
        general = super().global_result(info, shared, None)
        return general.adding(
            group_covariance="learn",
            theta=Output(("theta_band", *theta.dims), theta.values),
            theta_image=Output(theta.dims, theta.values[1:].sum(0)),
        )


class JointSpread(Spread):
    """Draws of a window as one vector, given as those of the group that holds them `apart`."""

    def __init__(
        self, joint: Group, apart: Group, weights: Any, noise_factor: float, widening: Any
    ):
        super().__init__(joint, weights, noise_factor, DRAW_ACCURACY, widening)
        self.apart = apart

    def widened(self, deviation: Any) -> np.ndarray:
        shape = (self.apart.count, *self.apart.forward.in_shape)
        return widened(self.apart, deviation.reshape(shape), self.widening)


def _as_one(group: Group) -> Group:
    """All vectors as one, (vector, part, ..., *shape), with one noise level and one probe.

    Its transform is missing, since each round learns a new one.
    """
    shape, levels = group.forward.in_shape, np.asarray(group.noise_variance)
    shape = shape if isinstance(group.forward, RealImag) else (1, *shape)
    scales = np.sqrt(levels.mean() / levels)
    forward = EachVector(group.forward, group.own_forward, scales, shape)
    back = (group.back.T * scales**2).T.reshape(forward.in_shape)
    # The data enter through `back` alone.
    single = {"y": np.zeros((1, 0), group.y.dtype), "back": back[None], "index": group.index[:1]}
    single |= {"noise_variance": levels.mean(keepdims=True), "counts": None, "probes": None}
    frame = jax.eval_shape(local_covariance.learn, back, back, Levels(0.0)).frame
    joint = replace(group, **single, forward=forward, own_forward=False, rotation=None)
    probes = variances.random_probes(replace(joint, transform=frame, presenter=None), [0])
    missing: Any = None
    return jax.device_put(replace(joint, transform=missing, presenter=None, probes=probes))


@jax.jit
def _learn(group: Group, local: Local, levels: Levels) -> Learned:
    shape = group.joint.forward.in_shape
    return local_covariance.learn(local.x.reshape(shape), local.draws.reshape(shape), levels)


@jax.jit
def _step(
    group: Group, local: Local, learned: Learned, noise_factor: Any, momentum: Any, limit: Accuracy
) -> tuple[Local, Moments]:
    joint = replace(group.joint, transform=learned.frame)
    gaussian, shape = Gaussian.of(joint, learned.weights, noise_factor), joint.back.shape
    ahead = (local.x + momentum * (local.x - local.last_x)).reshape(shape)
    start = ahead, local.draws.reshape(shape)[None]
    x, draws, residual = variances.solve_with_probes(gaussian, gaussian.data_term(), *start, limit)
    x, draws = x.reshape(local.x.shape), draws.reshape(local.draws.shape)
    fit = replace(group, y=jnp.zeros_like(group.y)).misfit(draws[:, 0]).sum()
    moved = change(x[None], local.x[None])
    return Local(x, local.x, draws), Moments(None, group.misfit(x).sum(), moved, residual, fit=fit)
