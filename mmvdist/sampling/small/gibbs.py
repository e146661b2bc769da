"""The Gibbs sampler for problems small enough to factorise, as a NumPyro kernel."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from numpyro.infer.mcmc import MCMCKernel

from mmvdist.arrays import DENSE_LIMIT, Array, Shape, from_parts
from mmvdist.errors import InputError
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import CholeskyGaussian, is_direct
from mmvdist.operators.algebra import unflatten
from mmvdist.sampling.hierarchy import Draw
from mmvdist.sampling.small import collapsed
from mmvdist.sampling.small.models import Model


class GibbsState(NamedTuple):
    z: Draw
    rivals: Array
    rng_key: Array


class Gibbs(MCMCKernel):
    """A kernel for `numpyro.infer.MCMC` that samples a model from `mmvdist.sampling.model`.

    A draw moves θ, the scale and the noise level with x integrated out, swapping the θ of rows
    that the data confuse. It then draws x exactly, and the others again given x. Nothing is tuned
    during warm-up. It needs `jax.enable_x64()`, and at most 1024 unknowns in a vector.
    """

    sample_field = "z"

    def __init__(self, model: Model):
        if not isinstance(model, Model):
            raise InputError(
                "Gibbs knows the conditionals of mmvdist.sampling.model(problem, prior) alone: "
                "give it that, or use numpyro.infer.NUTS for a model of your own"
            )
        if not is_direct(model.group):
            raise InputError(
                f"the Gibbs kernel takes at most {DENSE_LIMIT} unknowns in a vector: "
                "use mmvdist.sample, which draws larger ones by conjugate gradients"
            )
        self._model = model

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> GibbsState:
        if jnp.result_type(float) != jnp.float64:
            raise InputError("Gibbs needs double precision: run it under `with jax.enable_x64():`")
        if model_args or model_kwargs:
            raise InputError(
                "Gibbs samples the problem as it was posed: use NUTS for other arguments"
            )
        if init_params is not None:
            raise InputError("Gibbs chooses its own scattered starts: leave out init_params")
        key = jax.random.key_data(rng_key)[..., :2]
        return _each_chain(_first, key)(self._model, key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        return _each_chain(_next, state.rng_key)(self._model, state)

    def postprocess_fn(
        self, model_args: Any, model_kwargs: Any
    ) -> Callable[[Draw], dict[str, Array]]:
        model = jax.tree.map(jnp.asarray, self._model)
        return lambda draw: model.named(draw) | model.latent(draw)

    @property
    def model(self) -> Model:
        return self._model


def _each_chain(function: Any, key: Array) -> Any:
    """NumPyro's vectorised chains come as a batch of keys."""
    return jax.vmap(function, (None, 0)) if key.ndim > 1 else function


def uniforms(key: Array, *shapes: Shape) -> tuple[Array, list[Array]]:
    """The next key, and arrays of numbers in (0, 1), by one call: each is slow to compile."""
    bits = jax.random.bits(key, (1 + sum(map(math.prod, shapes)),), jnp.uint64)
    numbers = ((bits[1:] >> 12).astype(float) + 0.5) / 2**52
    return jax.lax.bitcast_convert_type(bits[0], jnp.uint32), unflatten(numbers, shapes)


@jax.jit
def _first(model: Model, key: Array) -> GibbsState:
    group, hierarchy = model.group, model.hierarchy
    key, (start,) = uniforms(key, (math.prod(group.rows) + 2,))
    x = group.backproject()
    rivals: Array = jnp.zeros((0, 0), int)
    if collapsed.fits(group):
        even = jnp.full(group.rows, 1 / hierarchy.variance)
        rivals = collapsed.rivals(CholeskyGaussian(group, even, jnp.exp(hierarchy.noise_centre)))
    return GibbsState(hierarchy.first(group.energy(x), start)._replace(x=x), rivals, key)


@jax.jit
def _next(model: Model, state: GibbsState) -> GibbsState:
    group, hierarchy = model.group, model.hierarchy
    z = state.z
    key, (for_sweeps, for_marginal, for_x, for_rows, for_levels) = uniforms(
        state.rng_key,
        (_sweeps(model), *collapsed.random_shape(group)),
        (1 + 2 * _sweeps(model), 3),
        (1 if group.real else 2, *z.x.shape),
        (3, *group.rows),
        (3, 3),
    )
    if collapsed.fits(group):

        def sweep(z: Draw, uniform: Array) -> tuple[Draw, None]:
            return collapsed.sweep(hierarchy, *_given(model, z), z, state.rivals, uniform), None

        z, _ = jax.lax.scan(sweep, z, for_sweeps)
    if not (hierarchy.scale_known and hierarchy.noise_known):
        z = _move_levels(model, z, for_marginal)
    gaussian, mean = _given(model, z)
    x = mean + gaussian.deviation(from_parts(ndtri(for_x)))
    energy = group.energy(x)
    z = hierarchy.draw_local(z, energy, for_rows)
    z = hierarchy.draw_levels(z, energy, group.misfit(x).sum(), for_levels)
    return GibbsState(z._replace(x=x), state.rivals, key)


def _sweeps(model: Model) -> int:
    """Where sweeps cost little, several make one draw that is better worth storing."""
    return 2 if math.prod(model.group.rows) <= 64 else 1


def _given(model: Model, z: Draw) -> tuple[CholeskyGaussian, Array]:
    """The Gaussian of x, and its mean."""
    gaussian = CholeskyGaussian(model.group, 1 / model.hierarchy.variances(z), jnp.exp(z.log_noise))
    return gaussian, gaussian.solve(gaussian.data_term(), z.x, Accuracy())[0]


def _move_levels(model: Model, z: Draw, uniform: Array) -> Draw:
    """Metropolis on the scale and the noise level with x integrated out, by steps of many sizes."""
    group, hierarchy = model.group, model.hierarchy

    def log_marginal(z: Draw) -> Array:
        gaussian, mean = _given(model, z)
        joint = hierarchy.log_rows(z, group.energy(mean)).sum()
        joint += hierarchy.log_data(z.log_noise, group.misfit(mean).sum())
        levels = hierarchy.log_scale_prior(z.log_scale) + hierarchy.log_noise_prior(z.log_noise)
        return joint + levels - gaussian.log_determinant().sum() / 2

    def attempt(carried: Any, inputs: Any) -> Any:
        (z, density), (direction, uniform) = carried, inputs
        step = (2 * uniform[0] - 1) * 10 * 0.03 ** uniform[1] * direction
        trial = z._replace(log_scale=z.log_scale + step[0], log_noise=z.log_noise + step[1])
        found = log_marginal(trial)
        accept = jnp.log(uniform[2]) < found - density
        return jax.tree.map(partial(jnp.where, accept), (trial, found), carried), None

    unknown = []  # directions in the plane of the scale and the noise level
    if not hierarchy.scale_known:
        unknown.append((1, 0))
    if not hierarchy.noise_known:
        unknown.append((0, 1))
    # The first attempt stays in place, and only finds the density there.
    directions = [(0, 0), *unknown * _sweeps(model)]
    inputs = jnp.array(directions), uniform[: len(directions)]
    (z, _), _ = jax.lax.scan(attempt, (z, jnp.array(-jnp.inf)), inputs)
    return z
