"""Chains on the engine whose worker holds the whole problem, and takes many draws in a round."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array
from mmvdist.backends.blas import one_thread
from mmvdist.checks.residuals import Residuals
from mmvdist.engine.job import ProblemError
from mmvdist.linalg.cg import MAX_DRAW_STEPS
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import Prepared
from mmvdist.messages import Output, ProblemInfo, Reply, Result, Round, State
from mmvdist.methods.reweighting import guess, mean_square
from mmvdist.outputs import Variables
from mmvdist.reductions import Same
from mmvdist.sampling import moments
from mmvdist.sampling.chains import kernels
from mmvdist.sampling.chains.kernels import Kernel, Report
from mmvdist.sampling.chains.observations import Observed
from mmvdist.sampling.chains.sampler import Sampler
from mmvdist.sampling.plan import RECORD
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Posterior, on_device
from mmvdist.sampling.posterior.noise import parts_of
from mmvdist.sampling.posterior.target import Target

MOST_IN_A_ROUND = 500  # kept draws


class ChainState(NamedTuple):
    """It passes from the worker through the driver, whose checkpoints hold it."""

    leaves: Same[tuple[Array, ...]]  # of the kernel's own state, each flattened
    outliers: Same[Array | None] = None  # the sum of their probabilities over the kept draws
    sums: Same[moments.Sums | None] = None
    unfinished: Same[int] = 0  # the draws whose solve did not settle


@dataclass
class Held:
    """What a worker holds of a chain."""

    posterior: Posterior
    kernel: Kernel
    outputs: Observed
    key: NDArray
    warmup: int

    @cached_property
    def first(self) -> Any:
        return self.kernel.first(self.posterior, self.key, self.warmup)

    def state(self, leaves: tuple[Array, ...]) -> Any:
        """The inverse of `_leaves`."""
        likes, tree = jax.tree.flatten(self.first)
        return jax.tree.unflatten(tree, map(np.reshape, leaves, map(np.shape, likes)))


def _leaves(state: Any) -> tuple[NDArray, ...]:
    return tuple(np.asarray(leaf).ravel() for leaf in jax.tree.leaves(state))


class WholeChain(Sampler):
    """Its summary comes from the draws that it keeps."""

    Shared: ClassVar[Any] = ChainState
    state_version = 3
    _learns_its_model = True
    _draws_group: ClassVar[str] = "posterior"

    target: Target

    def _kernel(self, info: ProblemInfo, posterior: Posterior) -> Kernel:
        return kernels.gibbs_kernel(info, posterior)

    def _block(self, info: ProblemInfo) -> int:
        """Kept draws in a round: few enough for checkpoints and Ctrl-C to come in good time."""
        size = max(math.prod(info.shape), math.prod(info.rows))
        return int(np.clip(min(2e8 / size**3, 2e6 / info.measurements), 5, MOST_IN_A_ROUND))

    def _warmup_rounds(self, info: ProblemInfo) -> int:
        return math.ceil(self.plan.warmup / self._block(info))

    def _rounds(self, info: ProblemInfo) -> int:
        return self._warmup_rounds(info) + math.ceil(self.plan.kept / self._block(info))

    def _amended(self, info: ProblemInfo) -> ProblemInfo:
        """Metropolis compares sums over all the data, which single precision would blur."""
        return replace(info, dtype=np.dtype(float))

    def prepare(self, info: ProblemInfo, group: Group) -> Held:
        outputs: Any = group.outputs
        hierarchy = self.target.hierarchy(info, mean_square(info, guess(group)[1]))
        prepared = Prepared.build(group, direct=True) if kernels.is_dense(info, group) else group
        posterior = on_device(self.target.posterior(info, prepared, hierarchy))
        key = self.plan.key(info.entry)
        return Held(posterior, self._kernel(info, posterior), outputs, key, self.plan.warmup)

    def init_local(self, info: ProblemInfo, held: Held, local: None, shared: State) -> Reply:
        return None, ChainState(_leaves(held.first))

    def init_global(self, info: ProblemInfo, shared: State, state: ChainState) -> ChainState:
        return state

    @one_thread()
    def local_step(self, info: ProblemInfo, held: Held, local: None, shared: ChainState) -> Reply:
        plan, block, state = self.plan, self._block(info), held.state(shared.leaves)
        # The number of this round's first kept draw, which is negative during the warm-up.
        start = (info.round - self._warmup_rounds(info)) * block
        if start < 0:
            draws = min(block, plan.warmup - info.round * block)
            state, reports = held.kernel.advance(held.posterior, state, 1, draws, block)
            _check_is_finite(reports.named["x"][0])
            return None, shared._replace(leaves=_leaves(state))
        count = min(block, plan.kept - start)
        state, shared, reports, outputs = self._sample(info, held, state, shared, start, count)
        _check_is_finite(reports.named["x"])
        outputs |= self._outputs(info, held, reports, start, count)
        if reports.outlier_probability is not None:
            earlier = 0 if shared.outliers is None else shared.outliers
            shared = shared._replace(outliers=earlier + reports.outlier_probability[:count].sum(0))
        result = Result(outputs, statistics=shared._replace(leaves=_leaves(state)))
        if start + count == plan.kept:
            result = self._concluded(info, held, state, result)
        return None, result

    def _sample(
        self, info: ProblemInfo, held: Held, state: Any, shared: ChainState, start: int, count: int
    ) -> tuple[Any, ChainState, Report, Variables]:
        """The round that keeps `count` draws from number `start` on, and any outputs of its own."""
        thin, most = self.plan.thin, self._block(info)
        state, reports = held.kernel.advance(held.posterior, state, count, thin, most)
        return state, shared, jax.tree.map(np.asarray, reports), {}

    def _outputs(
        self, info: ProblemInfo, held: Held, reports: Report, start: int, count: int
    ) -> Variables:
        """Those of the first `count` draws that are reported."""
        group, observed = self._draws_group, held.outputs
        variables = self.target.variables(info, reports.named)
        draws = {f"{group}/{name}": variable for name, variable in variables.items()}
        draws |= {f"sample_stats/{name}": Output((), v) for name, v in reports.statistics.items()}
        if observed.is_replicated:
            named = reports.named | {"x": variables["x"].values}
            new_data = observed.replicated(info, self.plan, named, np.asarray(reports.noise_factor))
            draws[f"{group}_predictive/y"] = new_data
        if observed.is_replicated and group == "posterior":
            draws["log_likelihood/y"] = self._pointwise(info, held.posterior, reports)
        kept = {name: each._replace(values=each.values[:count]) for name, each in draws.items()}
        return {name: self.plan.placed(each, start) for name, each in kept.items()}

    def _pointwise(self, info: ProblemInfo, posterior: Posterior, reports: Report) -> Output:
        """The log likelihood of each entry of the data, for ArviZ's `loo`, in the data's units."""
        y = posterior.group.y
        measured = np.broadcast_to(posterior.noise.measured, y.shape).ravel()
        units = parts_of(y) * math.log(info.y_scale) * measured
        values = reports.log_likelihood.reshape(-1, y.size) - units
        # The problems of a batch may have different gaps, so there a gap stays in place as 0.
        return Output(("observation",), values if self.plan.batch else values[:, measured])

    def _concluded(self, info: ProblemInfo, held: Held, state: Any, result: Result) -> Result:
        """The last round's `result`, with what concerns the whole chain."""
        observed = held.outputs
        result = result.adding(**observed.observed())
        if self._draws_group != "posterior":
            return result
        if (outliers := result.statistics.outliers) is not None:
            mean = observed.by_measurement(outliers.reshape(-1, *observed.shape) / self.plan.kept)
            result = result.adding(**{"moments/outlier_probability": mean})
        draw, _ = held.kernel.observe(held.posterior, state)
        random = self.plan.random(info.entry, RECORD)
        return result._replace(residuals=_residuals(held.posterior, draw, random))

    def global_step(
        self, info: ProblemInfo, shared: State, state: ChainState
    ) -> tuple[State, Round]:
        return state, Round()

    def global_result(self, info: ProblemInfo, shared: ChainState, statistics: None) -> Result:
        attributes = self.target.attributes(info) | self.plan.attributes()
        return Result().adding(method="Gibbs", **attributes)


class KernelChain(WholeChain, kind="NumPyro kernel"):
    """A chain of a small problem, or with `nuts` one of NumPyro's NUTS."""

    nuts: bool

    def _kernel(self, info: ProblemInfo, posterior: Posterior) -> Kernel:
        if not self.nuts:
            return super()._kernel(info, posterior)
        from mmvdist.sampling.chains.numpyro_kernels import Nuts  # NumPyro is slow to import

        return Nuts(self.plan.warmup)

    def _block(self, info: ProblemInfo) -> int:
        if not self.nuts:
            return super()._block(info)
        size = max(math.prod(info.shape), math.prod(info.rows))
        return int(np.clip(2e3 / size, 5, MOST_IN_A_ROUND))

    def global_result(self, info: ProblemInfo, shared: ChainState, statistics: None) -> Result:
        result = super().global_result(info, shared, None)
        return result.adding(method="NUTS") if self.nuts else result


class LargeChain(WholeChain, kind="matrix-free Gibbs"):
    """It keeps few of its draws, so its summary comes from running moments of all."""

    def _block(self, info: ProblemInfo) -> int:
        return int(np.clip(1e6 / (info.unknowns * self.plan.thin), 1, MOST_IN_A_ROUND))

    def _sample(
        self, info: ProblemInfo, held: Held, state: Any, shared: ChainState, start: int, count: int
    ) -> tuple[Any, ChainState, Report, Variables]:
        plan, posterior, kernel = self.plan, held.posterior, held.kernel
        is_last, step, reports = start + count == plan.kept, kernel.stepper(posterior), []
        sums, unfinished = shared.sums, shared.unfinished
        for number in range(
            start * plan.thin, plan.draws if is_last else (start + count) * plan.thin
        ):
            state = step(state)
            draw, statistics = kernel.observe(posterior, state)
            variables = self.target.variables(info, _named(posterior, draw))
            sums = moments.add(sums, moments.in_a_row(variables, 1), number)
            unfinished += int(statistics["n_steps"] >= MAX_DRAW_STEPS)
            if (number + 1) % plan.thin == 0:
                reports.append(kernel.report(posterior, state))
        outputs = moments.outputs(sums, variables, plan.draws) if sums and is_last else {}
        shared = shared._replace(sums=sums, unfinished=unfinished)
        return state, shared, kernels.stacked(reports), outputs

    def global_result(self, info: ProblemInfo, shared: ChainState, statistics: None) -> Result:
        return super().global_result(info, shared, None).adding(unfinished_solves=shared.unfinished)


_named = jax.jit(Posterior.named)


def _check_is_finite(x: Array) -> None:
    if not np.isfinite(x).all():
        raise ProblemError(
            "a chain left the range of floating point: check that the prior's parameters "
            "suit the data's units (or leave them out), and that its posterior is proper"
        )


def _residuals(posterior: Posterior, draw: Draw, random: np.random.Generator) -> Residuals:
    """Those of a draw, made white. Under the model they are the noise itself."""
    group, noise = posterior.operated(draw.latent), posterior.noise
    if noise.latent_names:
        uniform = random.random(noise.weights_shape(group.y))
        draw = noise.with_weights(draw, posterior.standard_noise(draw), uniform)
    white = noise.whitened(group, draw)
    return white.residuals(white.signal(draw.x))
