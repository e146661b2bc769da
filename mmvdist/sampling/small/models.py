"""The hierarchical model of a problem, as a NumPyro model."""

from dataclasses import replace
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from mmvdist.arrays import Array, Scalar
from mmvdist.engine.run import run
from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.linalg.prepared import Prepared
from mmvdist.messages import SolveOptions
from mmvdist.methods.evidence.evidence import Evidence
from mmvdist.methods.reweighting import guess
from mmvdist.methods.selection.selecting import selects
from mmvdist.operators.base import common_shape, reshaped
from mmvdist.operators.conversion import as_operator
from mmvdist.precision import precision
from mmvdist.priors.base import Prior, checked_prior
from mmvdist.priors.generalized_gamma import GeneralizedGamma
from mmvdist.problem.definition import Problem, with_operators
from mmvdist.sampling.hierarchy import SPREAD, Draw, Hierarchy, needs_estimate
from mmvdist.sampling.propriety import redundancy
from mmvdist.sampling.small.distributions import RowGaussian, data_distribution, joined, split
from mmvdist.sampling.small.merging import merged


class Model(eqx.Module):
    """Call it under NumPyro's handlers. `mmvdist.sampling.model` builds one."""

    group: Group
    hierarchy: Hierarchy
    is_plain: bool = eqx.field(static=True, default=True)  # its data are neither mixed nor padded

    # NumPyro keeps models in dictionaries.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    def __call__(self, forward: Any = None, observed: bool = True) -> Array:
        """The prior, and the data at the site "y". Returns x.

        Args:
            forward: In place of the problem's: a matrix or an operator, which JAX may be tracing.
            observed: With False the data are drawn, as `Predictive` needs.
        """
        model = jax.tree.map(jnp.asarray, self)
        group, draw = model.group, model._sample_prior(with_noise=True)
        fitted = group.measure(draw.x) if forward is None else model._measure(forward, draw.x)
        data = data_distribution(group, fitted, jnp.exp(draw.log_noise))
        numpyro.sample("y", data, obs=split(group.y) if observed else None)
        return model.signal(draw.x)

    def prior(self) -> Array:
        """x under the prior alone, for a likelihood of your own."""
        model = jax.tree.map(jnp.asarray, self)
        return model.signal(model._sample_prior(with_noise=False).x)

    def _sample_prior(self, with_noise: bool) -> Draw:
        group, hierarchy = self.group, self.hierarchy
        log_scale = log_noise = cast(Any, 0.0)
        if not hierarchy.scale_known:
            log_scale = numpyro.sample("log_scale", dist.Normal(0.0, SPREAD))
            if hierarchy.is_redundant:  # ArviZ would take this site for data
                numpyro.factor("normalisation", hierarchy.redundancy / 2 * log_scale)
        if with_noise and not hierarchy.noise_known:
            law = dist.Normal(hierarchy.noise_centre, hierarchy.noise_spread)
            log_noise = numpyro.sample("log_noise", law)
        law = hierarchy.law._distribution()
        positive = law or dist.ImproperUniform(dist.constraints.positive, (), ())
        t = numpyro.sample("relative_variance", positive.expand(group.rows).to_event())
        if law is None:
            numpyro.factor("hyperprior", hierarchy.law.log_density(t).sum())
        draw = Draw(jnp.log(t), log_noise, log_scale)
        reals = numpyro.sample("unknowns", RowGaussian(group, hierarchy.variances(draw)))
        draw = draw._replace(x=joined(group, reals))
        for name, value in self.named(draw).items():
            if with_noise or name != "noise_variance":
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

    def latent(self, draw: Draw) -> dict[str, Scalar]:
        """The values of the model's latent sites."""
        sites = {"unknowns": split(draw.x), "relative_variance": jnp.exp(draw.log_t)}
        return sites | self.hierarchy.unknown_levels(draw)

    def signal(self, x: Array) -> Array:
        x, rotation = x.reshape(-1, *self.group.shape), self.group.rotation
        return self.group.with_offset(x if rotation is None else jnp.tensordot(rotation, x, 1))

    def named(self, draw: Draw) -> dict[str, Array]:
        """The variables that users see."""
        return {"x": split(self.signal(draw.x))} | self.hierarchy.named(draw)


def model(problem: Problem, prior: Prior | None = None) -> Model:
    """The posterior of `problem` as a NumPyro model, in the data's units.

    Calling it returns x as (vector, *shape), so a model of your own can call it and add to it.
    Its deterministic sites are those of `mmvdist.sample`: `x`, `theta` and, where they are
    unknown, `noise_variance` and the prior's `vartheta` or `tau`. Its latent sites are `unknowns`,
    `relative_variance`, `log_noise` and `log_scale`. The data are the site `y`. Run it under
    `jax.enable_x64()`.

    `model(forward=F)` measures x by a matrix or operator that may depend on unknowns of your own.
    `model(observed=False)` draws the data, and `model.prior()` leaves them out.

    Args:
        problem: One problem, not a batch.
        prior: `GeneralizedGamma` (the default), or any other `Prior` with a density of θ.
    """
    with jax.core.eval_context():  # a model of the caller's may build it while JAX traces that
        return _model(with_operators(problem), checked_prior(prior or GeneralizedGamma()))


def _model(problem: Problem, prior: Prior) -> Model:
    labels = problem.labels
    if labels.entries > 1:
        raise InputError(
            f"a model is of one problem, and y holds a batch {dict(labels.batch)}: select one "
            "entry, or give the batch to mmvdist.sample"
        )
    selected = problem.select(labels.index(0), range(problem.vectors))
    data, excess = selected.read(), redundancy(problem, prior)
    # The scales come from the data without their offset, and the model holds the data as they are.
    groups = selected.groups(data)
    group = _in_double(merged(groups))
    centred = _in_double(merged(selected.centred().groups(data)))
    with precision(float):
        info = centred.survey().info(problem.vectors, SolveOptions())
        mean_square, energy = info.y_scale**2, np.asarray(guess(centred)[1])
        variance = max(energy.mean(), 1e-12 * mean_square) / info.components
        group = jax.device_get(Prepared.build(group, direct=True)) if group.small else group
    noise = None
    if needs_estimate(info):
        method = Evidence(select=None if selects(info) else False)
        noise = run(problem.with_white_noise(), method, SolveOptions(1e-3)).attrs["noise_variance"]
    # The model works in the data's own units.
    noise_variance = info.noise_variance and info.noise_variance * mean_square
    info = replace(info, x_scale=1.0, noise_variance=noise_variance)
    is_plain = len(groups) == 1 and not problem._is_whitened and not info.coupled
    return Model(group, Hierarchy.of(prior, info, excess, variance, mean_square, noise), is_plain)


def _in_double(group: Group) -> Group:
    return replace(group, y=group.y.astype(np.result_type(group.y, float)))
