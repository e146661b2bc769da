"""One draw of the Gibbs sampler for a problem that is held whole.

An exact solver first moves θ, the levels and the latent unknowns with x integrated out. Then x is
drawn, and all else moves again given x. The sweep is compiled as a whole if its solver can be.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.arrays import Array, Scalar, Shape, namespace
from mmvdist.operators.algebra import unflatten
from mmvdist.reductions import ABSENT
from mmvdist.sampling.moves import given_x, metropolis, relocation, rescaling, spikes
from mmvdist.sampling.posterior.draw import Draw
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.posterior.noise import Student
from mmvdist.sampling.solvers.base import ExactSolver, Solver

# Under a noise model, θ starts small and waits for so many draws. A flexible x would take the
# outliers or the noise's slow swings for signal before the model has seen them.
STIFF_DRAWS, STIFFNESS = 10, 0.03
ADAPTING_DRAWS = 50  # after so many, the steps of Metropolis adapt half as fast as at first


class GibbsState(NamedTuple):
    z: Draw
    rivals: Array
    marginal_steps: tuple[Array, ...]  # of each walk with x integrated out
    data_steps: Array  # of Metropolis on the unknowns of the likelihood, given x
    log_pivot: Scalar  # as in `rescaling`
    number: Scalar  # of the draws so far
    warmup: Scalar
    solver_steps: Scalar  # that the last draw of x took
    rng_key: Array


class Uniform(NamedTuple):
    """The random numbers for each part of a sweep."""

    variances: Array
    marginal: Array  # for all walks, one after another
    x: Array
    variances_given_x: Array
    levels: Array
    data: Array
    relocation: Array
    spikes: Array
    weights: Array
    covariance: Array
    stride: Array  # of the levels, in the warm-up
    coin: Array  # which samples `spikes` moves


def uniforms(key: Array, *shapes: Shape) -> tuple[Array, list[Array]]:
    """The next key, and arrays of numbers in (0, 1), by one call: each is slow to compile."""
    count = 1 + sum(map(math.prod, shapes))
    bits: Array
    if (xp := namespace(key)) is np:
        bits = np.random.default_rng(key).bit_generator.random_raw(count)
    else:
        bits = jax.random.bits(key, (count,), jnp.uint64)
    numbers = ((bits[1:] >> 12).astype(float) + 0.5) / 2**52
    return xp.asarray(bits[:1]).view(np.uint32), unflatten(numbers, shapes)


def _marginal_unknowns(posterior: Posterior) -> list[list[str]]:
    """Those of each walk with x integrated out. A covariance has so many that it gets its own.

    Given the weights, the outliers' own unknowns have nothing to do with x.
    """
    few = [name for name in _effects_on_data(posterior) if name != "latent_outliers"]
    many = posterior.covariance.latent_names if posterior.covariance else ()
    return [names for names in ([*posterior.hierarchy.levels, *few], list(many)) if names]


def _effects_on_data(posterior: Posterior) -> list[str]:
    effects = filter(None, (posterior.noise, posterior.parameters))
    return [name for effect in effects for name in effect.latent_names]


def _data_unknowns(posterior: Posterior) -> list[str]:
    """Those of the walk given x."""
    latent = _effects_on_data(posterior)
    return ["log_noise", *latent] if latent and posterior.hierarchy.noise else latent


def first_draw(posterior: Posterior, key: Array) -> tuple[Draw, Array]:
    """A start that is scattered by `key`, and the next key."""
    group, hierarchy, priors = posterior.group, posterior.hierarchy, posterior.latent_priors()
    shapes = [law.shape() for law in priors.values()]
    key, (start, *scatters) = uniforms(key, (math.prod(hierarchy.shape) + 2,), *shapes)
    x = group.backproject()
    wanted = hierarchy.wide_enough(group.energy(x))
    if posterior.noise.latent_names:
        wanted = jnp.full(hierarchy.shape, STIFFNESS * hierarchy.variance)
    latent = {name: scatter - 0.5 for name, scatter in zip(priors, scatters, strict=True)}
    draw = hierarchy.first(wanted, start)._replace(x=x, latent=latent)
    if isinstance(posterior.noise, Student):
        draw = draw._replace(weights=jnp.ones(group.y.shape))
    return draw, key


def first_state(solver: Solver, posterior: Posterior, key: Array, warmup: Scalar) -> GibbsState:
    draw, key = first_draw(posterior, key)
    measurements = posterior.hierarchy.measurements
    return GibbsState(
        z=draw,
        rivals=solver.rivals(posterior, draw),
        marginal_steps=tuple(
            metropolis.first_steps(draw, names, measurements)
            for names in _marginal_unknowns(posterior)
        ),
        data_steps=metropolis.first_steps(draw, _data_unknowns(posterior), measurements),
        log_pivot=rescaling.log_pivot(posterior.hierarchy, draw),
        number=jnp.zeros((), int),
        warmup=jnp.asarray(warmup, int),
        solver_steps=jnp.zeros((), int),
        rng_key=key,
    )


class Sweep:
    """The function from a state to the next."""

    def __init__(self, solver: Solver, posterior: Posterior):
        self.solver, self.posterior = solver, posterior
        self.walks = _marginal_unknowns(posterior)
        self.repeats = solver.repeats(posterior) if isinstance(solver, ExactSolver) else 0
        self.starts_stiff = bool(posterior.noise.latent_names)
        self.shapes: list[Shape] = []

    def __call__(self, state: GibbsState) -> GibbsState:
        solver, posterior, before = self.solver, self.posterior, state.z
        for_walks = [metropolis.random_shape(own, self.repeats) for own in state.marginal_steps]
        self.shapes = self.shapes or _shapes(solver, posterior, state, for_walks)
        key, arrays = uniforms(state.rng_key, *self.shapes)
        xp, uniform = namespace(key), Uniform(*arrays)
        gain = (state.number < state.warmup) / (1 + state.number / ADAPTING_DRAWS)

        def unless_stiff(moved: Draw) -> Draw:
            if not self.starts_stiff:
                return moved
            waits = state.number < xp.minimum(STIFF_DRAWS, state.warmup // 2)
            log_t = xp.where(waits, before.log_t, moved.log_t)
            log_scale = xp.where(waits, before.log_scale, moved.log_scale)
            return moved._replace(log_t=log_t, log_scale=log_scale)

        if isinstance(solver, ExactSolver):
            draw = solver.move_variances(posterior, before, state.rivals, uniform.variances)
            state = state._replace(z=unless_stiff(draw))
            for number, own in enumerate(unflatten(uniform.marginal, for_walks)):
                state = self._walk(solver, state, number, gain, own)
        x, solver_steps = solver.draw_x(posterior, state.z, uniform.x)
        rest = uniform._replace(variances=ABSENT, marginal=ABSENT, x=ABSENT)
        moved = _given_x(posterior, state.z._replace(x=x), state.data_steps, gain, rest)
        draw, data_steps, log_pivot = jax.tree.map(xp.asarray, moved)
        return state._replace(
            z=unless_stiff(draw),
            data_steps=data_steps,
            log_pivot=xp.where(gain > 0, log_pivot, state.log_pivot),
            number=state.number + 1,
            solver_steps=xp.asarray(solver_steps, int),
            rng_key=key,
        )

    def _walk(
        self, solver: ExactSolver, state: GibbsState, number: int, gain: Scalar, uniform: Array
    ) -> GibbsState:
        """The walk of this `number`, with x integrated out."""
        names, steps = self.walks[number], list(state.marginal_steps)

        def followed(draw: Draw) -> tuple[Draw, Scalar]:
            if "log_scale" not in names:
                return draw, 0.0
            return rescaling.followed(state.z, draw, state.log_pivot)

        def log_density(draw: Draw) -> Scalar:
            draw, log_jacobian = followed(draw)
            return solver.log_marginal(self.posterior, draw) + log_jacobian

        draw, steps[number] = metropolis.walk(
            log_density, state.z, names, steps[number], gain, uniform
        )
        return state._replace(z=followed(draw)[0], marginal_steps=tuple(steps))


@partial(jax.jit, static_argnums=0)
def compiled_sweep(solver: Solver, posterior: Posterior, state: GibbsState) -> GibbsState:
    return Sweep(solver, posterior)(state)


def _shapes(
    solver: Solver, posterior: Posterior, state: GibbsState, for_walks: list[Shape]
) -> list[Shape]:
    """Those of the fields of `Uniform`."""
    return [
        solver.shape_for_variances(posterior) if isinstance(solver, ExactSolver) else (0,),
        (sum(map(math.prod, for_walks)),),
        solver.shape_for_x(posterior),
        (3, *posterior.hierarchy.shape),
        (3, 3),
        metropolis.random_shape(state.data_steps),
        relocation.random_shape(posterior),
        spikes.random_shape(posterior),
        posterior.noise.weights_shape(posterior.group.y),
        (4,),
        (),
        (),
    ]


@jax.jit
def _given_x(
    posterior: Posterior, draw: Draw, steps: Array, gain: Scalar, uniform: Uniform
) -> tuple[Draw, Array, Scalar]:
    """The next draw and `data_steps`, and the pivot that suits that draw."""
    hierarchy, noise = posterior.hierarchy, posterior.noise
    if posterior.covariance:
        draw = given_x.move_covariance(posterior, posterior.covariance, draw, uniform.covariance)
    energy = hierarchy.pooled(posterior.energy(draw))
    misfit = noise.whitened(posterior.operated(draw.latent), draw).misfit(draw.x).sum()
    draw = given_x.move_variances(hierarchy, draw, energy, uniform.variances_given_x)
    # In the warm-up the levels may be thousands of standard deviations from where they belong.
    stride = (gain > 0) * uniform.stride * given_x.LONGEST_STRIDE
    draw = given_x.move_levels(hierarchy, draw, energy, misfit, uniform.levels, stride)
    if names := _data_unknowns(posterior):
        fixed = None if posterior.parameters else posterior.residuals(draw)

        def log_density(draw: Draw) -> Scalar:
            residuals = posterior.residuals(draw) if fixed is None else fixed
            return posterior.log_prior(draw) + posterior.log_likelihood(draw, residuals)

        draw, steps = metropolis.walk(log_density, draw, names, steps, gain, uniform.data)
    if relocation.applies(posterior):
        draw = relocation.move(posterior, draw, uniform.relocation)
    if spikes.applies(posterior):
        draw = spikes.move(posterior, draw, uniform.coin < 0.5, uniform.spikes)
    draw = noise.with_weights(draw, posterior.standard_noise(draw), uniform.weights)
    return draw, steps, rescaling.log_pivot(hierarchy, draw)
