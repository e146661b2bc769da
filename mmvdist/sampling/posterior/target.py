"""What the user has asked to sample, as the record of a run keeps it."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mmvdist.errors import InputError
from mmvdist.linalg.group import Group
from mmvdist.messages import OTHER_VECTOR, VECTOR, Output, ProblemInfo
from mmvdist.methods.variational.terms import positions
from mmvdist.operators.parametric import nodes
from mmvdist.outputs import Variables, draw_dims
from mmvdist.parameters import check_choice
from mmvdist.priors.base import Prior, checked_prior
from mmvdist.priors.generalized_gamma import GeneralizedGamma
from mmvdist.priors.potentials import Potential
from mmvdist.problem.definition import Problem
from mmvdist.row_groups import RowGroups, as_group_numbers, in_shape_of_rows
from mmvdist.sampling.posterior.covariance import Covariance
from mmvdist.sampling.posterior.draw import Named
from mmvdist.sampling.posterior.hierarchy import Hierarchy
from mmvdist.sampling.posterior.joint import Posterior
from mmvdist.sampling.posterior.noise import noise_model
from mmvdist.sampling.posterior.parameters import Parameters
from mmvdist.sampling.posterior.propriety import redundancy

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior under `prior`, between the engine's working units and the data's."""

    prior: Prior
    redundancy: float
    groups: NDArray | None = None  # the number of each row's group
    group_covariance: ArrayLike | None = None  # a matrix, or "learn"
    noise_prior: "Distribution | None" = None

    @classmethod
    def posed(
        cls,
        problem: Problem,
        prior: Prior | None,
        groups: ArrayLike | None,
        group_covariance: ArrayLike | None,
    ) -> tuple[Problem, "Target"]:
        """From the caller's arguments: the problem with any covariance, and its target."""
        prior = GeneralizedGamma() if prior is None else prior
        transform = problem.transforms[0]
        if isinstance(prior, Potential) and prior._groups is not None:
            if groups is not None:
                raise InputError(f"{prior._kind} has groups of its own: leave out one of the two")
            groups = positions(transform) if isinstance(prior._groups, str) else prior._groups
            prior = replace(prior, groups=None)  # type: ignore[call-arg]
        prior = checked_prior(prior)
        if groups is not None:
            groups = in_shape_of_rows(as_group_numbers(groups), transform.out_shape)
            if np.asarray(prior._scale).size > 1:
                raise InputError(
                    f"the rows of a group share one θ: with groups, give one {prior._scale_name}"
                )
        excess = redundancy(problem, prior)
        if isinstance(group_covariance, str):
            check_choice("group_covariance", group_covariance, ("learn",))
            problem = problem.with_group_covariance(np.eye(problem.vectors))
        elif group_covariance is not None:
            problem = problem.with_group_covariance(group_covariance)
            group_covariance = problem.group_covariance
        return problem, cls(prior, excess, groups, group_covariance, problem.noise_prior)

    @property
    def learns_covariance(self) -> bool:
        return isinstance(self.group_covariance, str)

    def hierarchy(self, info: ProblemInfo, variance: float, mean_square: float = 1.0) -> Hierarchy:
        """`variance` and `mean_square` are as for `Hierarchy.of`."""
        info = replace(info, row_groups=RowGroups(self.groups))
        return Hierarchy.of(
            self.prior, self.noise_prior, info, self.redundancy, variance, mean_square
        )

    def posterior(self, info: ProblemInfo, group: Group, hierarchy: Hierarchy) -> Posterior:
        """For a `group` that holds all vectors."""
        parameters = covariance = None
        if (prior := info.parameter_prior) is not None:
            parameters = Parameters(prior.guess, prior.std)
        if self.learns_covariance:
            parts = 1 if info.real else 2
            numbers = info.components * math.prod(info.rows) - self.redundancy
            rank = numbers / (info.vectors * parts)
            covariance = Covariance(rank, group.rotation, info.vectors, parts)
        noise = noise_model(info.noise.model).of(group.measured())
        return Posterior(group, hierarchy, noise, parameters, covariance, _is_pointwise(group))

    def variables(self, info: ProblemInfo, named: Named) -> Variables:
        """The model's variables, which may have draws on a first axis, in the data's units."""
        prior, variance = self.prior, info.x_scale**2
        parts = () if info.real else ("part",)
        layouts = {
            "x": (draw_dims(info), info.x_scale),
            "theta": (info.row_dims, variance**prior._theta_power),
            prior._scale_name: ((), variance**prior._scale_power),
            "noise_variance": ((), info.y_scale**2),
            "group_covariance": ((VECTOR, OTHER_VECTOR, *parts), 1.0),
        }
        variables = {}
        for name, values in named.items():
            dims, unit = layouts.get(name, ((), 1.0))
            variables[name] = Output(dims, np.asarray(values, float) * unit)
        if (parameters := info.parameter_prior) is not None:
            variables["forward_parameters"] = parameters.output(named["forward_parameters"])
        return variables

    def attributes(self, info: ProblemInfo) -> dict[str, Any]:
        prior = self.prior
        attributes = {"prior": prior._kind, **prior._law(info.components)._attributes()}
        if prior._scale is not None and np.size(prior._scale) == 1:
            attributes[prior._scale_name] = np.asarray(prior._scale, float).item()
        return attributes | {"noise_model": noise_model(info.noise.model).name}


def _is_pointwise(group: Group) -> bool:
    if group.forward.in_shape != group.forward.out_shape:
        return False
    count = group.count if group.own_forward else 1
    matrix = jax.tree.map(np.asarray, group.forward)._sparse(count)
    return matrix is not None and np.array_equal(*matrix.nonzero()) and not nodes(group.forward)
