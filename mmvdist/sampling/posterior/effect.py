"""What the noise models, an unknown operator and a learned covariance have in common."""

from typing import TYPE_CHECKING, ClassVar

import equinox as eqx

from mmvdist.arrays import Shape
from mmvdist.sampling.posterior.draw import Named

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Effect(eqx.Module):
    """A part of the model that brings a few unknowns of its own, in `Draw.latent`."""

    latent_names: ClassVar[tuple[str, ...]] = ()
    variable_names: ClassVar[tuple[str, ...]] = ()

    def priors(self) -> dict[str, "Distribution"]:
        """The prior of each of its latent arrays, which has all real numbers as its support."""
        return {}

    def named(self, latent: Named) -> Named:
        """Its variables as users know them."""
        return {}

    def latent_of(self, named: Named) -> Named:
        """The inverse of `named`."""
        return {}


def standard_normal(shape: Shape = ()) -> "Distribution":
    from numpyro.distributions import Normal

    return Normal().expand(shape).to_event()
