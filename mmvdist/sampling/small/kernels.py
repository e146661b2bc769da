"""A NumPyro kernel on the engine: one worker holds the whole problem, and a round is many draws."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from mmvdist.arrays import Array, Scalar
from mmvdist.backends.blas import one_thread
from mmvdist.checks import residuals
from mmvdist.engine.job import ProblemError
from mmvdist.linalg.group import Group
from mmvdist.messages import Output, ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.methods.method import Method
from mmvdist.methods.reweighting import guess, mean_square
from mmvdist.reductions import Same
from mmvdist.sampling.hierarchy import Draw, Target, estimated_noise, estimating_stages
from mmvdist.sampling.sampler import Sampler
from mmvdist.sampling.small.distributions import data_distribution, joined, measured_entries, split
from mmvdist.sampling.small.gibbs import Gibbs, uniforms
from mmvdist.sampling.small.models import Model

Named = dict[str, Array]  # variables by the names that users see

MOST_LOG_LIKELIHOODS = 2e6  # that one chain stores

# NumPyro has one stack of effect handlers for all threads.
_TRACING = threading.RLock()


class KernelState(NamedTuple):
    """It passes from the worker through the driver, whose checkpoints hold it."""

    variance: Same[float]  # as in `Hierarchy`
    leaves: Same[tuple[Array, ...]]  # of the kernel's own state, each flattened
    noise: Same[float | None] = None  # as in `Hierarchy.of`


class KernelChain(Sampler, Method, kind="NumPyro kernel"):
    """A chain of `Gibbs`, or with `nuts` of NumPyro's NUTS."""

    Shared = KernelState

    target: Target
    nuts: bool

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return [*estimating_stages(info), *super().stages(info)]

    def _block(self, info: ProblemInfo) -> int:
        """Kept draws in a round: few enough for checkpoints and Ctrl-C to come in good time."""
        size = max(math.prod(info.shape), math.prod(info.rows))
        return int(np.clip((2e3 / size if self.nuts else 2e8 / size**3), 5, 500))

    def _warmup_rounds(self, info: ProblemInfo) -> int:
        return math.ceil(self.plan.warmup / self._block(info))

    def _rounds(self, info: ProblemInfo) -> int:
        return self._warmup_rounds(info) + math.ceil(self.plan.kept / self._block(info))

    def _kernel(self) -> "_Kernel":
        return _Nuts(self.plan.warmup) if self.nuts else _Kernel()

    def init_local(self, info: ProblemInfo, group: Group, local: None, shared: State) -> Reply:
        variance, noise = mean_square(info, guess(group)[1]), estimated_noise(info, shared)
        model = Model(group, self.target.hierarchy(info, variance, noise))
        leaves = jit_small_loops(_first, 0)(self._kernel(), model, self.plan.key(info.entry))
        return None, KernelState(variance, leaves, noise)

    def init_global(self, info: ProblemInfo, shared: State, state: KernelState) -> KernelState:
        return state

    def local_step(self, info: ProblemInfo, group: Group, local: None, shared: State) -> Reply:
        plan, block = self.plan, self._block(info)
        # The number of this round's first kept draw, which is negative during the warm-up.
        start = (info.round - self._warmup_rounds(info)) * block
        count, thin = min(block, plan.kept - start), plan.thin
        if start < 0:
            count, thin = min(block, plan.warmup - info.round * block), 1
        model = Model(group, self.target.hierarchy(info, shared.variance, shared.noise))
        advance = jit_small_loops(_advance, 0, 1)
        with one_thread():
            leaves, *draws = advance(self._kernel(), block, model, shared.leaves, count, thin)
            named, extra = jax.tree.map(lambda values: np.asarray(values)[:count], draws)
        if not np.isfinite(named["x"]).all():
            raise ProblemError(
                "a chain left the range of floating point: check that the prior's parameters "
                "suit the data's units (or leave them out), and that its posterior is proper"
            )
        outputs, log_likelihood = {}, named.pop("log_likelihood")
        if start >= 0:
            if pointwise := self._pointwise(info, group, log_likelihood):
                outputs["log_likelihood/y"] = plan.placed(pointwise, start)
            for name, variable in self.target.variables(info, named).items():
                outputs[f"posterior/{name}"] = plan.placed(variable, start)
            for name, values in extra.items():
                outputs[f"sample_stats/{name}"] = plan.placed(Output((), values), start)
        is_last = info.round == self._rounds(info) - 1
        sums = _residuals(group, named["x"][-1]) if is_last else None
        return None, Result(outputs, statistics=shared._replace(leaves=leaves), residuals=sums)

    def _pointwise(self, info: ProblemInfo, group: Group, values: np.ndarray) -> Output | None:
        """The log likelihood of each entry of the data, for ArviZ's `loo`, in the data's units."""
        if self.plan.kept * group.y.size > MOST_LOG_LIKELIHOODS:
            return None
        measured = np.asarray(measured_entries(group)).ravel()
        parts = 2 if np.iscomplexobj(group.y) else 1
        values = values.reshape(len(values), -1) - parts * math.log(info.y_scale) * measured
        # The problems of a batch may have different gaps, so there a gap stays in place as 0.
        return Output(("observation",), values if self.plan.batch else values[:, measured])

    def global_step(
        self, info: ProblemInfo, shared: State, state: KernelState
    ) -> tuple[State, Round]:
        return state, Round()

    def local_result(self, info: ProblemInfo, group: Group, local: None, shared: State) -> Result:
        return Result()

    def global_result(self, info: ProblemInfo, shared: State, statistics: None) -> Result:
        attributes = self.target.attributes(info) | self.plan.attributes()
        return Result().adding(method="NUTS" if self.nuts else "Gibbs", **attributes)


@dataclass(frozen=True)
class _Kernel:
    """How to start `Gibbs` and read its draws: a static argument of `_first` and `_advance`."""

    def first(self, model: Model, key: Array) -> tuple[Any, Any]:
        kernel = Gibbs(model)
        return kernel, kernel.init(key, 0)

    def observe(self, model: Model, state: Any) -> tuple[Named, Named]:
        return _observed(model, state.z), {}


@dataclass(frozen=True)
class _Nuts(_Kernel):
    """The same for NUTS, which adapts its steps during `warmup` draws."""

    warmup: int

    def first(self, model: Model, key: Array) -> tuple[Any, Any]:
        def potential(sites: Named) -> Array:
            with _TRACING:
                return potential_energy(model, (), {}, sites)

        x, hierarchy = model.group.backproject(), model.hierarchy
        key, (start,) = uniforms(key, (math.prod(model.group.rows) + 2,))
        draw = hierarchy.first(model.group.energy(x), start)
        sites: dict[str, Scalar] = {"unknowns": split(x), "relative_variance": draw.log_t}
        sites |= hierarchy.unknown_levels(draw)
        kernel = NUTS(potential_fn=potential)
        return kernel, kernel.init(key, self.warmup, sites, (), {})

    def observe(self, model: Model, state: Any) -> tuple[Named, Named]:
        sites, x = state.z, joined(model.group, state.z["unknowns"])
        levels = sites.get("log_noise", 0.0), sites.get("log_scale", 0.0)
        extra = {"diverging": state.diverging, "energy": state.energy}
        extra |= {"n_steps": state.num_steps, "acceptance_rate": state.accept_prob}
        return _observed(model, Draw(sites["relative_variance"], *levels, x)), extra


def _residuals(group: Group, x: np.ndarray) -> residuals.Residuals:
    """The residuals of a recorded draw of x. Under the model they are the noise itself."""
    offset = 0 if group.offset is None else np.asarray(group.offset)
    return group.residuals(np.asarray(joined(group, x)) - offset)


def _observed(model: Model, draw: Draw) -> Named:
    group = model.group
    data = data_distribution(group, group.measure(draw.x), jnp.exp(draw.log_noise))
    return model.named(draw) | {"log_likelihood": data.log_prob(split(group.y))}


def _flat(state: Any) -> tuple[Array, ...]:
    return tuple(jnp.ravel(leaf) for leaf in jax.tree.leaves(state))


@cache
def jit_small_loops(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit`, by the code generator that is twice as quick over small loops, if XLA has it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(function, static_argnums=static, compiler_options=options)


def _first(kind: _Kernel, model: Model, key: Array) -> tuple[Array, ...]:
    return _flat(kind.first(model, key)[1])


def _advance(
    kind: _Kernel, block: int, model: Model, leaves: tuple[Array, ...], count: Any, thin: Any
) -> tuple[tuple[Array, ...], Named, Named]:
    """`count` kept draws, at the front of arrays for `block` of them."""
    kernel, like = kind.first(model, jnp.zeros(2, jnp.uint32))
    shapes, tree = jax.tree.flatten(like)
    state = jax.tree.unflatten(tree, map(jnp.reshape, leaves, map(jnp.shape, shapes)))

    def keep(state: Any, number: Array) -> Any:
        steps = jnp.where(number < count, thin, 0)
        state = jax.lax.fori_loop(0, steps, lambda _, s: kernel.sample(s, (), {}), state)
        return state, kind.observe(model, state)

    state, (named, extra) = jax.lax.scan(keep, state, jnp.arange(block))
    return _flat(state), named, extra
