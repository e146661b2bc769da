"""The kernels of a chain that holds its whole problem: how it starts, and how it takes its draws.

A small problem's draws are compiled as one loop. Any other's are made one by one, with the moves
that run on the host in between.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar
from mmvdist.linalg.group import Group
from mmvdist.messages import ProblemInfo
from mmvdist.sampling.moves import edges
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.solvers.base import Solver
from mmvdist.sampling.solvers.data_space import DataSpaceSolver
from mmvdist.sampling.solvers.dense import DenseSolver
from mmvdist.sampling.solvers.iterative import IterativeSolver
from mmvdist.sampling.solvers.sweep import (
    GibbsState,
    Sweep,
    compiled_sweep,
    first_state,
)

FEW_UNKNOWNS = 128  # in a vector, up to which dense algebra is the quickest for any operator


class Report(NamedTuple):
    """What a chain stores of a draw."""

    named: Named
    noise_factor: Scalar
    statistics: Named
    log_likelihood: Array
    outlier_probability: Array | None


class Kernel(ABC):
    """A state is any tree of arrays."""

    @abstractmethod
    def first(self, posterior: Posterior, key: Array, warmup: int) -> Any: ...

    @abstractmethod
    def stepper(self, posterior: Posterior) -> Callable[[Any], Any]:
        """The function from a state to the next."""

    @abstractmethod
    def observe(self, posterior: Posterior, state: Any) -> tuple[Draw, Named]:
        """The draw, and the statistics of the sampler."""

    def report(self, posterior: Posterior, state: Any) -> Report:
        draw, statistics = self.observe(posterior, state)
        return _report(posterior, draw)._replace(statistics=statistics)

    def advance(
        self, posterior: Posterior, state: Any, count: int, thin: int, most: int
    ) -> tuple[Any, Report]:
        """The state after `count` times `thin` draws, and the reports of those that are kept.

        The reports' first axis may be longer, up to `most`, which is the same in every call.
        """
        return jit_small_loops(_advance, 0, 1)(self, most, posterior, state, count, thin)


@jax.jit
def _report(posterior: Posterior, draw: Draw) -> Report:
    pointwise = posterior.pointwise_log_likelihood(draw), posterior.outlier_probability(draw)
    return Report(posterior.named(draw), jnp.exp(draw.log_noise), {}, *pointwise)


@cache
def jit_small_loops(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit`, by the code generator that is twice as quick over small loops, if XLA has it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(function, static_argnums=static, compiler_options=options)


def _advance(
    kernel: Kernel, most: int, posterior: Posterior, state: Any, count: Scalar, thin: Scalar
) -> tuple[Any, Report]:
    step = kernel.stepper(posterior)

    def keep(state: Any, number: Array) -> Any:
        state = jax.lax.fori_loop(
            0, jnp.where(number < count, thin, 0), lambda _, s: step(s), state
        )
        return state, kernel.report(posterior, state)

    return jax.lax.scan(keep, state, jnp.arange(most))


@dataclass(frozen=True)
class CompiledGibbs(Kernel):
    solver: Solver

    def first(self, posterior: Posterior, key: Array, warmup: int) -> GibbsState:
        return jit_small_loops(first_state, 0)(self.solver, posterior, key, warmup)

    def stepper(self, posterior: Posterior) -> Callable[[Any], Any]:
        return Sweep(self.solver, posterior)

    def observe(self, posterior: Posterior, state: GibbsState) -> tuple[Draw, Named]:
        return state.z, {}


class HostGibbs(Kernel):
    """For one posterior. A state is that of a sweep, and the tries of the moves of `edges`."""

    def __init__(self, sweep: Callable[..., Any], solver: Solver, moves: edges.Edges | None):
        self.sweep, self.solver, self.moves = sweep, solver, moves

    def first(self, posterior: Posterior, key: Array, warmup: int) -> tuple[GibbsState, float]:
        return _first_state(self.solver, posterior, key, warmup), edges.FIRST_TRIES

    def stepper(self, posterior: Posterior) -> Callable[[Any], Any]:
        def step(both: tuple[GibbsState, float]) -> tuple[GibbsState, float]:
            state, tries = both
            state = jax.tree.map(np.asarray, self.sweep(state))
            if self.moves is None:
                return state, tries
            random = np.random.default_rng([*state.rng_key, 1])
            draw, better = self.moves.move(state.z, float(tries), random)
            return state._replace(z=draw), better if state.number < state.warmup else tries

        return step

    def observe(self, posterior: Posterior, state: Any) -> tuple[Draw, Named]:
        return state[0].z, {"n_steps": state[0].solver_steps}

    def advance(
        self, posterior: Posterior, state: Any, count: int, thin: int, most: int
    ) -> tuple[Any, Report]:
        step, reports = self.stepper(posterior), []
        for _ in range(count):
            for _ in range(thin):
                state = step(state)
            reports.append(self.report(posterior, state))
        return state, stacked(reports)


def stacked(reports: list[Report]) -> Report:
    return jax.tree.map(lambda *each: np.stack(each), *reports)


_first_state = jax.jit(first_state, static_argnums=0)


def is_dense(info: ProblemInfo, group: Group) -> bool:
    """Whether the precision of x is best factorised as a dense matrix."""
    return group.small and (math.prod(group.forward.in_shape) <= FEW_UNKNOWNS or not info.banded)


def gibbs_kernel(info: ProblemInfo, posterior: Posterior) -> Kernel:
    """With the solver that suits the problem."""
    group, solver = posterior.group, _solver(info, posterior)
    if solver is None:
        return banded_kernel(posterior)
    # The dense solver's own swaps move the edges of a signal, but those of an image only slowly.
    is_image = len(info.shape) > 1 and math.prod(info.shape) > FEW_UNKNOWNS
    moves = edges.Edges.of(posterior) if is_image or not group.small else None
    if group.small and moves is None:
        return CompiledGibbs(solver)
    return compiled_on_host(solver, posterior, moves)


def _solver(info: ProblemInfo, posterior: Posterior) -> Solver | None:
    """One that can be compiled, or None for the banded one."""
    if is_dense(info, posterior.group):
        # With groups, only the solver in the data's space has swaps.
        is_grouped = posterior.hierarchy.owners is not None
        return DataSpaceSolver() if is_grouped and info.in_data_space else DenseSolver()
    if info.banded:
        return None
    return DataSpaceSolver() if info.in_data_space else IterativeSolver()


def compiled_on_host(solver: Solver, posterior: Posterior, moves: edges.Edges | None) -> Kernel:
    return HostGibbs(partial(compiled_sweep, solver, posterior), solver, moves)


def banded_kernel(posterior: Posterior) -> Kernel:
    from mmvdist.sampling.solvers.banded import BandedSolver  # Numba loads only for these

    solver = BandedSolver.of(posterior)
    # Of a solver, the start needs only the rivals, and this one has none.
    return HostGibbs(Sweep(solver, posterior), IterativeSolver(), None)
