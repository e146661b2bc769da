"""Which chain samples a problem. That follows from the problem alone, so a seed fixes the draws."""

import math

import numpy as np

from mmvdist.linalg.group import Group, structure
from mmvdist.problem.arguments import once_each
from mmvdist.problem.definition import Problem
from mmvdist.sampling.chains.batch import Chains
from mmvdist.sampling.chains.matrix_free import GibbsRounds
from mmvdist.sampling.chains.observations import ProblemChains, WholeChains
from mmvdist.sampling.chains.sampler import Sampler
from mmvdist.sampling.chains.whole import KernelChain, LargeChain
from mmvdist.sampling.moves.edges import differences_in
from mmvdist.sampling.plan import Plan
from mmvdist.sampling.posterior.target import Target

MOST_UNKNOWNS = 2**20  # in all vectors, beyond which a chain is split among workers if it can be


def chain_for(problem: Problem, target: Target, plan: Plan, nuts: bool) -> tuple[Chains, Sampler]:
    if nuts or problem.is_small():
        return WholeChains(problem, plan), KernelChain(plan, target, nuts)
    has_effects = problem.names_noise_model or problem.parameter_prior is not None
    has_edges = differences_in(problem.transforms[0]) and _can_stay_whole(problem)
    if has_effects or not problem.splits or has_edges or is_factorised(problem):
        return WholeChains(problem, plan), LargeChain(plan, target)
    return ProblemChains(problem, plan), GibbsRounds(plan, target)


def is_factorised(problem: Problem) -> bool:
    """Whether an exact solver suits it: a dense one, a banded one, or one in the data's space."""
    if problem.is_small():
        return True
    if not _can_stay_whole(problem):
        return False
    forward = problem.forwards[0]
    y = np.zeros((1, *forward.out_shape), problem.data.dtype)
    survey = Group.of(y, forward, problem.transforms[0], None, real=problem.real).survey()
    return not (survey.has_wide_rows and survey.needs_own_space)


def _can_stay_whole(problem: Problem) -> bool:
    """Whether its vectors make one group that fits on a worker."""
    if problem.vectors * math.prod(problem.shape) > MOST_UNKNOWNS:
        return False
    if problem.whiteners and (problem.skipna or len(set(map(np.shape, problem.whiteners))) > 1):
        return False  # whitening gives its vectors different lengths
    forwards, transforms = (
        once_each(structure, operators) for operators in (problem._all_forwards, problem.transforms)
    )
    return all(each.count(each[0]) == len(each) for each in (forwards, transforms))
