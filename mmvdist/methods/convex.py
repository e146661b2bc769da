"""The steps that L21 and VBJS make of `linalg.splitting`, and when they stop."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mmvdist.errors import InputError
from mmvdist.linalg import splitting
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import conditional
from mmvdist.linalg.group import Group
from mmvdist.linalg.splitting import Search
from mmvdist.operators.base import squared
from mmvdist.protocol import State, Stopping, Summary

# Vectors that are solved apart need no driver, so a round makes this many steps with one ρ.
STEPS = 5


def refuse_std(summary: Summary, name: str) -> None:
    if summary.request.std:
        raise InputError(
            f"{name} finds the minimum of a penalty and has no posterior: leave out std, or use "
            "Evidence, Variational or sample for error bars"
        )


def stopping(summary: Summary) -> Stopping:
    return summary.stopping(
        1e-6 if summary.exact else 1e-5 if summary.dtype == float else 1e-4, 5000
    )


def accuracy(summary: Summary) -> Accuracy:
    return Accuracy((stopping(summary).tolerance or 0.0) / 100, 30, 0.2)


@jax.jit
def guess(group: Group, noise: Any) -> State:
    """The first state of each vector. "curvature" is the data's, along one row of R."""
    x, (data, rows) = group.backproject(), splitting.curvatures(group, noise)
    return {
        "x": x,
        "z": group.coefficients(x),
        "back": group.adjoint(group.y),
        "floor": 1e-6 * squared(x).reshape(len(x), -1).sum(1),
        "curvature": data / rows,
        "row_energy": rows,
    }


@partial(jax.jit, static_argnames="p")
def first_penalty(weights: Any, p: int, size: Array, curvature: Any) -> Array:
    return splitting.penalty(weights, p, size, curvature, 1.0, 0)


@partial(jax.jit, static_argnames="p")
def shrink(
    shared: State, weights: Any, p: int, size: Array, misfit: Any, number: Any
) -> tuple[State, Array]:
    """The driver's half of a step, for vectors that shrink together; and `Search.stalled`."""
    search, rho = Search.read(shared).advance(misfit), shared["rho"]
    weights = weights * search.strength
    factor = splitting.shrinkage(weights, p, size, rho)
    after = splitting.penalty(weights, p, factor * size, shared["curvature"], rho, number + 1)
    found = {"factor": factor, "before": rho, "rho": after}
    return shared | found | search._asdict(), search.stalled(factor)


@partial(jax.jit, static_argnames="p")
def solve_apart(
    group: Group, local: State, weights: Any, p: int, noise: Any, number: Any, goal: Accuracy
) -> tuple[State, State]:
    """One round for vectors that each have their own strength, ρ and multipliers."""
    search = Search.read(local)
    weights = jax.vmap(lambda strength: jnp.broadcast_to(strength * weights, group.rows))(
        search.strength
    )
    rho = jax.vmap(lambda w, z, h, rho: splitting.penalty(w, p, abs(z), h, rho, number))(
        weights, local["z"], local["curvature"], local["rho"]
    )
    gaussian = conditional(group, rho, noise)

    def advance(state: Any, _: None) -> Any:
        x, z, dual = state
        step = splitting.descend(gaussian, rho, local["back"], x, z, dual, goal)
        shrunk = splitting.shrinkage(weights, p, abs(step.unshrunk), rho) * step.unshrunk
        return (step.x, shrunk, rho * (step.unshrunk - shrunk)), step.residual

    state = local["x"], local["z"], local["dual"]
    (x, z, dual), residuals = jax.lax.scan(advance, state, length=STEPS)
    last = splitting.Step(x, group.coefficients(x), z, residuals[-1])
    misfit = group.misfit(x) / noise
    search = search.advance(misfit / group.counts)
    moved = splitting.distance(last, local["x"], z, local["floor"])
    return local | {"x": x, "z": z, "dual": dual, "rho": rho} | search._asdict(), {
        "objective": misfit.sum() / 2 + jnp.sum(weights * abs(last.coefficients) ** p) / p,
        "max_change": jnp.maximum(moved, jax.vmap(Search.stalled)(search, abs(z))).max(),
        "max_residual": last.residual,
    }
