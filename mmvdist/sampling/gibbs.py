"""The Gibbs sampler for problems small enough to factorise, as a NumPyro kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer.mcmc import MCMCKernel

from mmvdist.arrays import DENSE_LIMIT, Array
from mmvdist.errors import InputError
from mmvdist.linalg.gaussian import is_direct
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.joint import on_device
from mmvdist.sampling.posterior.numpyro_model import Model
from mmvdist.sampling.solvers.dense import DenseSolver
from mmvdist.sampling.solvers.sweep import GibbsState, compiled_sweep, first_state

_first = jax.jit(partial(first_state, DenseSolver()))


class Gibbs(MCMCKernel):
    """A kernel for `numpyro.infer.MCMC` that samples a model from `mmvdist.sampling.model`.

    A draw moves θ, the scale and the noise level with x integrated out, swapping the θ of rows
    that the data confuse. It then draws x exactly, and the others again given x. The warm-up tunes
    the steps of the levels. It needs `jax.enable_x64()`, and at most 1024 unknowns in a vector.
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
                "use mmvdist.sample, which has other solvers for larger ones"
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
        return _each_chain(lambda key: _first(self._model, key, num_warmup), key)(key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        sweep = partial(compiled_sweep, DenseSolver(), self._model)
        return _each_chain(sweep, state.rng_key)(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Draw], Named]:
        model = on_device(self._model)
        return lambda draw: model.named(draw) | model.latent(draw)

    @property
    def model(self) -> Model:
        return self._model


def _each_chain(function: Any, key: Array) -> Any:
    """NumPyro's vectorised chains come as a batch of keys."""
    return jax.vmap(function) if key.ndim > 1 else function
