"""The hierarchical model of a problem, as a NumPyro model."""

from dataclasses import fields, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.constraints import real
from numpyro.distributions.transforms import Transform
from numpyro.primitives import _PYRO_STACK

from mmvdist.arrays import Array
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import Prepared
from mmvdist.messages import SolveOptions
from mmvdist.methods.reweighting import guess
from mmvdist.operators.base import common_shape, reshaped
from mmvdist.operators.conversion import as_operator
from mmvdist.precision import precision
from mmvdist.priors.base import Prior
from mmvdist.problem.definition import Problem, with_operators
from mmvdist.sampling.posterior import distributions
from mmvdist.sampling.posterior.distributions import joined, split
from mmvdist.sampling.posterior.draw import Draw, Named
from mmvdist.sampling.posterior.joint import Posterior, on_device
from mmvdist.sampling.posterior.merging import merged
from mmvdist.sampling.posterior.noise import White
from mmvdist.sampling.posterior.target import Target


class Model(Posterior):
    """Call it under NumPyro's handlers. `mmvdist.sampling.model` builds one."""

    is_plain: bool = eqx.field(static=True, default=True)  # its data are neither mixed nor padded

    # NumPyro keeps models in dictionaries.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    @classmethod
    def of(cls, posterior: Posterior, is_plain: bool = True) -> "Model":
        return cls(*(getattr(posterior, each.name) for each in fields(Posterior)), is_plain)  # type: ignore[call-arg]

    def __call__(self, forward: Any = None, observed: bool = True) -> Array:
        """The prior, and the data at the site "y". Returns x.

        Args:
            forward: In place of the problem's: a matrix or an operator, which JAX may be tracing.
            observed: With False the data are drawn, as `Predictive` needs.
        """
        model = on_device(self)
        draw, y = model.sample_prior(), model.group.y
        if forward is None:
            fitted = model.operated(draw.latent).measure(draw.x)
        else:
            fitted = model._measure(forward, draw.x)
        deviations = model.deviations(draw.log_noise)
        data = distributions.Data(model.noise, draw.latent, fitted.astype(y.dtype), deviations)
        numpyro.sample("y", data, obs=split(y) if observed else None)
        return model.signal(draw.x)

    def prior(self) -> Array:
        """x under the prior alone, for a likelihood of your own."""
        hierarchy, noise = replace(self.hierarchy, noise=None), White(self.noise.measured)
        model = on_device(replace(self, hierarchy=hierarchy, noise=noise, parameters=None))
        return model.signal(model.sample_prior().x)

    def _laws(self) -> dict[str, Distribution]:
        """Those of all latent sites but "unknowns"."""
        levels = {level.site: level.distribution() for level in self.hierarchy.levels.values()}
        variances = {"relative_variance": distributions.relative_variances(self.hierarchy)}
        return levels | self.latent_priors() | variances

    def transforms(self) -> dict[str, Transform]:
        """For each latent site, that from all real numbers to its support."""
        supports = {name: law.support for name, law in self._laws().items()}
        return {name: biject_to(own) for name, own in (supports | {"unknowns": real}).items()}

    def sample_prior(self) -> Draw:
        hierarchy, laws = self.hierarchy, self._laws()
        with handlers.substitute(data=self._sites_of_supplied()):
            sites = {name: numpyro.sample(name, law) for name, law in laws.items()}
            draw = self.draw_of(sites)
            sites["unknowns"] = numpyro.sample("unknowns", distributions.RowGaussian(self, draw))
        if hierarchy.scale and hierarchy.is_redundant:  # ArviZ would take this site for data
            numpyro.factor("normalisation", hierarchy.redundancy / 2 * draw.log_scale)
        draw = self.draw_of(sites)
        for name, value in self.named(draw).items():
            if name not in sites:
                numpyro.deterministic(name, value)
        return draw

    def _measure(self, forward: Any, x: Array) -> Array:
        operator, posed = as_operator(forward), self.group.forward
        if not self.is_plain:
            raise InputError(
                "forward= needs vectors of one size and no covariance of the noise: whiten the "
                "data yourself, and write the likelihood after model.prior()"
            )
        shapes = (operator.in_shape, posed.in_shape), (operator.out_shape, posed.out_shape)
        if None in map(common_shape, shapes):
            raise InputError(
                f"forward= maps shape {operator.in_shape} to {operator.out_shape}, and the "
                f"problem's maps {posed.in_shape} to {posed.out_shape}: give one of that size"
            )
        return jax.vmap(reshaped(operator, posed.in_shape, posed.out_shape).forward)(x)

    def latent(self, draw: Draw) -> Named:
        """The values of the model's latent sites."""
        levels = self.hierarchy.levels.items()
        sites = {level.site: level.as_site(getattr(draw, name)) for name, level in levels}
        own = {"unknowns": split(draw.x), "relative_variance": jnp.exp(draw.log_t)}
        return own | sites | draw.latent

    def draw_of(self, sites: Named) -> Draw:
        """The inverse of `latent`. Without "unknowns" it has no x."""
        levels = self.hierarchy.levels.items()
        logs: Named = {name: level.from_site(sites[level.site]) for name, level in levels}
        latent = {name: sites[name] for name in self.latent_names}
        draw = Draw(jnp.log(sites["relative_variance"]), 0.0, 0.0, latent=latent)._replace(**logs)
        return (
            draw._replace(x=joined(self.group, sites["unknowns"])) if "unknowns" in sites else draw
        )

    def _sites_of_supplied(self) -> Named:
        """The latent sites behind those of the posterior's variables that the caller supplies.

        `Predictive` and `log_likelihood` pass over values for deterministic sites, and would draw
        from the prior instead. A value that is supplied for a latent site itself comes first.
        """
        hierarchy = self.hierarchy
        sites: Named = {}
        if (x := _supplied("x")) is not None:
            sites["unknowns"] = split(self.unknowns(joined(self.group, x)))
        if hierarchy.noise and (variance := _supplied("noise_variance")) is not None:
            sites[hierarchy.noise.site] = hierarchy.noise.as_site(jnp.log(variance))
        log_scale: Any = None if hierarchy.scale else 0.0
        if hierarchy.scale and (scale := _supplied(hierarchy.law._scale_name)) is not None:
            log_scale = hierarchy.log_scale_of(scale)
            sites[hierarchy.scale.site] = hierarchy.scale.as_site(log_scale)
        if log_scale is not None and (theta := _supplied("theta")) is not None:
            sites["relative_variance"] = jnp.exp(hierarchy.log_t_of(theta, log_scale))
        for effect in self.effects:
            named = {name: _supplied(name) for name in effect.variable_names}
            if all(value is not None for value in named.values()):
                sites |= effect.latent_of(named)
        return sites


def _supplied(name: str) -> Any:
    """The value that an enclosing `substitute` has for this name, or None."""
    message: dict[str, Any] = {"type": "param", "name": name, "value": None, "kwargs": {}}
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.substitute):
            handler.process_message(message)
    return None if message["value"] is None else jnp.asarray(message["value"], float)


def model(
    problem: Problem,
    prior: Prior | None = None,
    *,
    groups: ArrayLike | None = None,
    group_covariance: ArrayLike | None = None,
) -> Model:
    """The posterior of `problem` as a NumPyro model, in the data's units.

    Calling it returns x as (vector, *shape), so a model of your own can call it and add to it.
    It has a site for each variable of `mmvdist.sample`, such as `x` and `theta`, and `Predictive`
    takes those draws as they are. Its latent sites are `unknowns`, `relative_variance`, `log_noise`
    and `log_scale`, and any others begin with `latent_`. A level whose distribution you gave is
    latent under its own name. The data are the site `y`. Run it under `jax.enable_x64()`.

    `model(forward=F)` measures x by a matrix or operator that may depend on unknowns of your own.
    `model(observed=False)` draws the data, and `model.prior()` leaves them out.

    Args:
        problem: One problem, not a batch.
        prior: `GeneralizedGamma` (the default), or any other `Prior` with a density of θ.
        groups: As for `mmvdist.sample`.
        group_covariance: As for `mmvdist.sample`.
    """
    with jax.core.eval_context():  # a model of the caller's may build it while JAX traces that
        return _model(*Target.posed(with_operators(problem), prior, groups, group_covariance))


def _model(problem: Problem, target: Target) -> Model:
    labels = problem.labels
    if labels.entries > 1:
        raise InputError(
            f"a model is of one problem, and y holds a batch {dict(labels.batch)}: select one "
            "entry, or give the batch to mmvdist.sample"
        )
    selected = problem.select(labels.index(0), range(problem.vectors))
    data = selected.read()
    # The scales come from the data without their offset, and the model holds the data as they are.
    groups = selected.groups(data)
    group = _in_double(merged(groups))
    centred = _in_double(merged(selected.centred().groups(data)))
    with precision(float):
        info = centred.survey().info(problem.vectors, SolveOptions())
        mean_square, energy = info.y_scale**2, np.asarray(guess(centred)[1])
        variance = max(energy.mean(), 1e-12 * mean_square) / info.components
        group = jax.device_get(Prepared.build(group, direct=True)) if group.small else group
    # The model works in the data's own units.
    info = replace(
        info,
        x_scale=1.0,
        y_scale=1.0,
        noise_variance=info.noise_variance and info.noise_variance * mean_square,
        parameter_prior=problem.parameter_prior,
    )
    posterior = target.posterior(info, group, target.hierarchy(info, variance, mean_square))
    return Model.of(posterior, len(groups) == 1 and not problem._is_whitened and not info.coupled)


def _in_double(group: Group) -> Group:
    return replace(group, y=group.y.astype(np.result_type(group.y, float)))
