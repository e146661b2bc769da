"""The hierarchical model of a problem, as a NumPyro model."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist

from mmvdist.errors import InputError
from mmvdist.linalg.compiled import guess
from mmvdist.linalg.conditional import dense_gram
from mmvdist.linalg.group import Group
from mmvdist.operators.base import squared
from mmvdist.precision import precision
from mmvdist.priors.hyperprior import Hyperprior
from mmvdist.problem.definition import Problem
from mmvdist.problem.grouping import ProblemSource
from mmvdist.protocol import State
from mmvdist.sampling.chains import merged
from mmvdist.sampling.hierarchy import SPREAD, Hierarchy, Sizes
from mmvdist.sampling.propriety import checked_prior, redundancy


class Model(eqx.Module):
    """Call it under NumPyro's handlers. `mmvdist.sampling.model` builds one."""

    group: Group
    hierarchy: Hierarchy
    family: type[Hyperprior] = eqx.field(static=True)

    # NumPyro keeps models in dictionaries.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    def __call__(self) -> Array:
        group, hierarchy = jax.tree.map(jnp.asarray, (self.group, self.hierarchy))
        state: State = {"scale": 0.0, "noise": 0.0}
        if not hierarchy.scale_known:
            state["scale"] = numpyro.sample("log_scale", dist.Normal(0.0, SPREAD))
            numpyro.factor("normalisation", hierarchy.redundancy / 2 * state["scale"])
        if not hierarchy.noise_known:
            state["noise"] = numpyro.sample(
                "log_noise", dist.Normal(hierarchy.noise_centre, SPREAD)
            )
        law = hierarchy.law.distribution().expand(group.rows).to_event()
        state["local"] = jnp.log(numpyro.sample("relative_variance", law))
        shape = (group.count, *group.forward.in_shape, *[2] * (not group.real))
        parts = numpyro.sample("unknowns", dist.ImproperUniform(dist.constraints.real, (), shape))
        x = self.joined(parts)
        numpyro.factor("prior", hierarchy.log_rows(state, group.energy(x)).sum())
        numpyro.factor("likelihood", hierarchy.log_data(state["noise"], group.misfit(x).sum()))
        for name, value in self.named(state | {"x": x}).items():
            numpyro.deterministic(name, value)
        return self.signal(x)

    def joined(self, parts: Any) -> Array:
        return parts if self.group.real else jax.lax.complex(parts[..., 0], parts[..., 1])

    def signal(self, x: Array) -> Array:
        x, rotation = x.reshape(-1, *self.group.shape), self.group.rotation
        return x if rotation is None else jnp.tensordot(rotation, x, 1)

    def named(self, state: State) -> State:
        """The variables that users see."""
        return {"x": split(self.signal(state["x"]))} | self.hierarchy.named(state, self.family)


def split(x: Any) -> Any:
    """Complex numbers as real and imaginary parts on a last axis: diagnostics need real ones."""
    if not np.iscomplexobj(x):
        return x
    return x.__array_namespace__().stack([x.real, x.imag], axis=-1)


def model(problem: Problem, prior: Hyperprior | None = None) -> Model:
    """The posterior of `problem` as a NumPyro model without arguments, in the data's units.

    Calling it returns x as (vector, *shape), so a model of your own can call it and add to it.
    Its deterministic sites are those of `mmvdist.sample`: `x`, `theta` and, where they are
    unknown, `noise_variance` and the prior's `vartheta` or `tau`. Its latent sites are `unknowns`,
    `relative_variance`, `log_noise` and `log_scale`. Run it under `jax.enable_x64()`.

    Args:
        problem: One problem, not a batch.
        prior: `GeneralizedGamma` (the default), `GammaPrecision` or `Horseshoe`.
    """
    source, prior = ProblemSource(problem), checked_prior(prior)
    if source.labels.entries > 1:
        raise InputError(
            f"a model is of one problem, and y holds a batch {dict(source.labels.batch)}: select "
            "one entry, or give the batch to mmvdist.sample"
        )
    part = source.part(source.labels.index(0), range(source.vectors))
    group, excess = merged(part.groups(part.read())), redundancy(problem, prior)
    group = replace(group, y=group.y.astype(np.result_type(group.y, float)))
    with precision(float):
        mean_square = float(squared(group.y).sum() / group.counts.sum())
        if not mean_square:
            raise InputError("the measured data are all zero: check that the right array was given")
        parts = 1 if group.real and not group.transform.is_complex else 2
        sizes = Sizes(
            rows=group.rows,
            components=problem.vectors * parts,
            redundancy=excess,
            measurements=group.counts.sum(),
            mean_square=mean_square,
            noise=float(group.noise.mean()) if group.noise_known else None,
            variance=max(np.mean(np.asarray(guess(group).energy)), 1e-12 * mean_square)
            / (problem.vectors * parts),
        )
        if group.small:
            group = replace(group, gram=np.asarray(dense_gram(group)))
    return Model(group, Hierarchy.of(prior, sizes), type(prior))
