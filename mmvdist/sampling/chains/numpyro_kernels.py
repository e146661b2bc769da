"""The kernels that run the NumPyro model of a posterior: NUTS, and draws from its prior."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.handlers import seed
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from mmvdist.arrays import Array
from mmvdist.sampling.chains.kernels import Kernel, jit_small_loops
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.posterior.numpyro_model import Model
from mmvdist.sampling.solvers.sweep import first_draw

# NumPyro has one stack of effect handlers for all threads.
_TRACING = threading.RLock()


@dataclass(frozen=True)
class Nuts(Kernel):
    """NumPyro's, which adapts its steps during `warmup` draws."""

    warmup: int

    def _started(self, posterior: Posterior, key: Array) -> tuple[Any, Any]:
        model = Model.of(posterior)

        def potential(sites: Named) -> Array:
            with _TRACING:
                return potential_energy(model, (), {}, sites)

        draw, key = first_draw(posterior, key)
        sites, transforms = model.latent(draw), model.transforms()
        free = {name: transforms[name].inv(value) for name, value in sites.items()}
        kernel = NUTS(potential_fn=potential)
        return kernel, kernel.init(key, self.warmup, free, (), {})

    def _first(self, posterior: Posterior, key: Array) -> Any:
        return self._started(posterior, key)[1]

    def first(self, posterior: Posterior, key: Array, warmup: int) -> Any:
        return jit_small_loops(Nuts._first, 0)(self, posterior, key)

    def stepper(self, posterior: Posterior) -> Callable[[Any], Any]:
        kernel, _ = self._started(posterior, jnp.zeros(2, jnp.uint32))
        return lambda state: kernel.sample(state, (), {})

    def observe(self, posterior: Posterior, state: Any) -> tuple[Draw, Named]:
        model = Model.of(posterior)
        sites = {name: transform(state.z[name]) for name, transform in model.transforms().items()}
        statistics = {"diverging": state.diverging, "energy": state.energy}
        statistics |= {"n_steps": state.num_steps, "acceptance_rate": state.accept_prob}
        return model.draw_of(sites), statistics


@dataclass(frozen=True)
class FromPrior(Kernel):
    """Independent draws that ignore the data. A state is the key of its draw."""

    def first(self, posterior: Posterior, key: Array, warmup: int) -> Array:
        return key

    def stepper(self, posterior: Posterior) -> Callable[[Any], Any]:
        return lambda key: jax.random.split(key)[0]

    def observe(self, posterior: Posterior, state: Array) -> tuple[Draw, Named]:
        with _TRACING:
            return seed(Model.of(posterior).sample_prior, jax.random.split(state)[1])(), {}
