"""The unknown parameters of a `Parametric` forward operator."""

from typing import TYPE_CHECKING

import jax.numpy as jnp

from mmvdist.arrays import Array, ratio
from mmvdist.sampling.posterior.draw import Named
from mmvdist.sampling.posterior.effect import Effect, standard_normal

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Parameters(Effect):
    """The tables are those of `ParameterPrior`. The latent one counts prior standard deviations."""

    guess: Array
    std: Array

    latent_names = ("latent_parameters",)
    variable_names = ("forward_parameters",)

    def priors(self) -> dict[str, "Distribution"]:
        return {"latent_parameters": standard_normal(self.guess.shape)}

    def named(self, latent: Named) -> Named:
        return {"forward_parameters": self.guess + self.std * latent["latent_parameters"]}

    def latent_of(self, named: Named) -> Named:
        offsets = named["forward_parameters"].reshape(self.guess.shape) - self.guess
        return {"latent_parameters": ratio(offsets, self.std)}

    def table(self, latent: Named) -> Array:
        """For `Group.with_parameters`."""
        return jnp.nan_to_num(self.named(latent)["forward_parameters"])
