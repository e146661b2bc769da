"""A NumPyro kernel on the engine: one worker holds the whole problem, and a round is many draws."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from mmvdist.engine.job import Failure
from mmvdist.linalg.blas_threads import one_thread
from mmvdist.linalg.compiled import guess
from mmvdist.linalg.group import Group
from mmvdist.protocol import Output, State, Stopping, Summary
from mmvdist.sampling.gibbs import Gibbs, uniforms
from mmvdist.sampling.models import Model, split
from mmvdist.sampling.sampler import Sampler, Target, rough_variance

# NumPyro has one stack of effect handlers for all threads.
_TRACING = threading.RLock()


@dataclass(frozen=True, eq=False)
class KernelChain(Sampler):
    """The kernel's state passes through the driver as flat arrays, which checkpoints can hold."""

    target: Target
    nuts: bool

    def _block(self, summary: Summary) -> int:
        """Kept draws in a round: few enough for checkpoints and Ctrl-C to come in good time."""
        size = max(math.prod(summary.shape), math.prod(summary.rows))
        return int(np.clip((2e3 / size if self.nuts else 2e8 / size**3), 5, 500))

    def _warming(self, summary: Summary) -> int:
        return math.ceil(self.plan.warmup / self._block(summary))

    def stopping(self, summary: Summary) -> Stopping:
        sampling = math.ceil(self.plan.kept / self._block(summary))
        return Stopping(None, self._warming(summary) + sampling)

    def _model(self, summary: Summary, group: Group, variance: float) -> Model:
        return Model(group, self.target.hierarchy(summary, variance), type(self.target.prior))

    def _kernel(self) -> "_Kernel":
        return _Nuts(self.plan.warmup) if self.nuts else _Kernel()

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        variance = rough_variance(summary, np.asarray(guess(group).energy))
        model = self._model(summary, group, variance)
        leaves = compiled(_first, 0)(self._kernel(), model, self.plan.key(summary.entry))
        return {}, {"variance": variance} | _numbered(leaves)

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        return statistics

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        plan, block = self.plan, self._block(summary)
        start = (message["round"] - self._warming(summary)) * block
        count, thin = min(block, plan.kept - start), plan.thin
        if start < 0:
            count, thin = min(block, plan.warmup - message["round"] * block), 1
        leaves = [message[f"state_{n}"] for n in range(sum("state_" in name for name in message))]
        model = self._model(summary, group, message["variance"])
        advance = compiled(_advance, 0, 1)
        with one_thread():
            leaves, *found = advance(self._kernel(), block, model, leaves, count, thin)
            named, extra = jax.tree.map(lambda values: np.asarray(values)[:count], found)
        if not np.isfinite(named["x"]).all():
            raise Failure(
                "a chain left the range of floating point: check that the prior's parameters "
                "suit the data's units (or leave them out), and that its posterior is proper"
            )
        statistics = _numbered(leaves)
        if start >= 0:
            for name, variable in self.target.variables(summary, named).items():
                statistics[f"posterior/{name}"] = plan.placed(variable, start)
            for name, values in extra.items():
                statistics[f"sample_stats/{name}"] = plan.placed(Output((), values), start)
        return local, statistics

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        return shared | {name: statistics[name] for name in shared if name != "variance"}, {}

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        method = {"method": "NUTS" if self.nuts else "Gibbs"}
        return method | self.target.attributes(summary) | self.plan.attributes()


@dataclass(frozen=True)
class _Kernel:
    """`Gibbs`, as the functions below need it. It is a static argument of theirs."""

    def first(self, model: Model, key: Array) -> tuple[Any, Any]:
        kernel = Gibbs(model)
        return kernel, kernel.init(key, 0)

    def observe(self, model: Model, state: Any) -> tuple[State, State]:
        return model.named(state.z), {}


@dataclass(frozen=True)
class _Nuts(_Kernel):
    warmup: int

    def first(self, model: Model, key: Array) -> tuple[Any, Any]:
        def potential(sites: State) -> Array:
            with _TRACING:
                return potential_energy(model, (), {}, sites)

        x, hierarchy = model.group.backproject(), model.hierarchy
        key, (start,) = uniforms(key, (math.prod(model.group.rows) + 2,))
        state = hierarchy.first(model.group.energy(x), start)
        sites = {"unknowns": split(x), "relative_variance": state["local"]}
        sites |= {} if hierarchy.scale_known else {"log_scale": state["scale"]}
        sites |= {} if hierarchy.noise_known else {"log_noise": state["noise"]}
        kernel = NUTS(potential_fn=potential)
        return kernel, kernel.init(key, self.warmup, sites, (), {})

    def observe(self, model: Model, state: Any) -> tuple[State, State]:
        z = state.z
        values = {"x": model.joined(z["unknowns"]), "local": z["relative_variance"]}
        values |= {name: z.get(f"log_{name}", 0.0) for name in ("scale", "noise")}
        return model.named(values), {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }


def _numbered(leaves: list[Array]) -> State:
    return {f"state_{number}": leaf for number, leaf in enumerate(leaves)}


def _flat(state: Any) -> list[Array]:
    return [jnp.ravel(leaf) for leaf in jax.tree.leaves(state)]


@cache
def compiled(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit`, by the code generator that is twice as quick over small loops, if XLA has it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(function, static_argnums=static, compiler_options=options)


def _first(kind: _Kernel, model: Model, key: Array) -> list[Array]:
    return _flat(kind.first(model, key)[1])


def _advance(
    kind: _Kernel, block: int, model: Model, leaves: list[Array], count: Any, thin: Any
) -> tuple[list[Array], State, State]:
    """`count` kept draws, at the front of arrays for `block` of them."""
    kernel, like = kind.first(model, jnp.zeros(2, jnp.uint32))
    shapes, tree = jax.tree.flatten(like)
    leaves = [leaf.reshape(jnp.shape(like)) for leaf, like in zip(leaves, shapes, strict=True)]
    state = jax.tree.unflatten(tree, leaves)

    def keep(state: Any, number: Array) -> Any:
        steps = jnp.where(number < count, thin, 0)
        state = jax.lax.fori_loop(0, steps, lambda _, s: kernel.sample(s, (), {}), state)
        return state, kind.observe(model, state)

    state, (named, extra) = jax.lax.scan(keep, state, jnp.arange(block))
    return _flat(state), named, extra
