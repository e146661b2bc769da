"""The steps that L21 and VBJS make of `splitting`, and when they stop."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mmvdist.arrays import Array, Scalar, squared
from mmvdist.errors import InputError
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import Gaussian
from mmvdist.linalg.group import Group
from mmvdist.messages import ProblemInfo, Stage, State
from mmvdist.methods.convex import splitting
from mmvdist.methods.convex.splitting import Search
from mmvdist.methods.method import Method
from mmvdist.reductions import ABSENT, Max, Same, Sum

# Vectors that are solved apart need no driver, so a round makes this many steps with one ρ.
STEPS = 5


class Split(NamedTuple):
    """The local state of ADMM. Only vectors that are solved apart have the last three."""

    x: Array
    z: Array
    floor: Array  # an x with less energy counts as zero
    curvature: Array  # the data's, along one row of R
    row_energy: Array  # the mean squared norm of the rows of R
    dual: Array = ABSENT
    rho: Array = ABSENT
    search: Search | None = None


class Shrinkage(NamedTuple):
    """The shared state of ADMM, for vectors that shrink together."""

    search: Search
    factor: Array  # takes the rows of the last unshrunk z to the next z
    before: Scalar  # the ρ that `factor` was found with
    rho: Array
    curvature: float
    noise_factor: float

    @classmethod
    def at(
        cls,
        search: Search,
        weights: Scalar,
        p: int,
        size: Array,
        curvature: float,
        noise_factor: float,
    ) -> "Shrinkage":
        rho = _penalty(weights * search.strength, p, size, curvature, 1.0, 0)
        return cls(search, jnp.ones_like(rho), rho, rho, curvature, noise_factor)


class Apart(NamedTuple):
    """The statistics of `solve_apart`."""

    objective: Sum[Scalar]
    change: Max[Scalar]
    residual: Max[Scalar]
    search: Same[Search | None] = None  # where one vector alone is solved


_penalty = jax.jit(splitting.penalty, static_argnames="p")


def last_stage(info: ProblemInfo, method: Method) -> Stage:
    if info.options.std:
        raise InputError(
            f"{method._kind} finds the minimum of a penalty and has no posterior: leave out std, "
            "or use Evidence, Variational or sample for error bars"
        )
    tolerance = 1e-5 if info.dtype == float else 1e-4
    return info.stage(method, 1e-6 if info.exact else tolerance, 5000)


def accuracy(info: ProblemInfo) -> Accuracy:
    return Accuracy(info.tolerance / 100, 30, 0.2)


@jax.jit
def guess(group: Group, noise_factor: Scalar) -> Split:
    """The first state of each vector, at its back-projection."""
    x, (data, rows) = group.backproject(), splitting.curvatures(group, noise_factor)
    # Without its offset a flat x is zero, which is no reason to solve for it more exactly.
    floor = (1e-6 if group.offset is None else 1.0) * squared(x).reshape(len(x), -1).sum(1)
    return Split(x, group.coefficients(x), floor, data / rows, rows)


@partial(jax.jit, static_argnames="p")
def shrink(
    shared: Shrinkage, weights: Scalar, p: int, size: Array, misfit: Scalar, number: Scalar
) -> tuple[Shrinkage, Array]:
    """The driver's half of a step, and `Search.stalled`."""
    search, before = shared.search.advance(misfit), shared.rho
    weights = weights * search.strength
    factor = splitting.shrinkage(weights, p, size, before)
    rho = splitting.penalty(weights, p, factor * size, shared.curvature, before, number + 1)
    shared = shared._replace(search=search, factor=factor, before=before, rho=rho)
    return shared, search.stalled(factor)


@partial(jax.jit, static_argnames="p")
def solve_apart(
    group: Group,
    local: State,
    weights: Scalar,
    p: int,
    noise_factor: Scalar,
    number: Scalar,
    limit: Accuracy,
) -> tuple[Split, Apart]:
    """One round for vectors that each have their own strength, ρ and multipliers."""
    strengths = local.search.strength
    weights = jax.vmap(lambda strength: jnp.broadcast_to(strength * weights, group.rows))(strengths)
    penalties = jax.vmap(splitting.penalty, (0, None, 0, 0, 0, None))
    rho = penalties(weights, p, jnp.abs(local.z), local.curvature, local.rho, number)
    gaussian = Gaussian.of(group, rho, noise_factor)

    def advance(state: Any, _: None) -> Any:
        step = splitting.descend(gaussian, state[0], state[1], state[2], limit)
        shrunk = splitting.shrinkage(weights, p, jnp.abs(step.unshrunk), rho) * step.unshrunk
        return (step.x, shrunk, rho * (step.unshrunk - shrunk)), step.residual

    (x, z, dual), residuals = jax.lax.scan(advance, (local.x, local.z, local.dual), length=STEPS)
    last = splitting.Step(x, group.coefficients(x), z, residuals[-1])
    misfit = group.misfit(x) / noise_factor
    search = local.search.advance(misfit / group.counts)
    moved = splitting.distance(last, local.x, z, local.floor)
    objective = misfit.sum() / 2 + jnp.sum(weights * jnp.abs(last.coefficients) ** p) / p
    change = jnp.maximum(moved, jax.vmap(Search.stalled)(search, jnp.abs(z))).max()
    local = local._replace(x=x, z=z, dual=dual, rho=rho, search=search)
    return local, Apart(objective, change, last.residual)
