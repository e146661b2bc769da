"""Whether a hyper-prior and a transform give a posterior at all."""

import math

import numpy as np

from mmvdist.arrays import DENSE_LIMIT
from mmvdist.errors import ConvergenceWarning
from mmvdist.notices import warn
from mmvdist.operators.base import Operator
from mmvdist.parameters import per_row
from mmvdist.priors.base import Prior
from mmvdist.priors.density import profile
from mmvdist.problem.definition import Problem


def redundancy(problem: Problem, prior: Prior) -> float:
    """The real numbers in all R x_l, less their rank. Warns if the posterior is improper for it.

    Shrink R x and the √θ of all K rows by ε. The rows' densities grow as ε^(−numbers), the volume
    of x falls as ε^rank, and the probability of such θ as ε^(2 K order). If the product does not
    vanish, the mass near R x = 0 is infinite.
    """
    transforms, real = problem.transforms, problem.real
    rows = transforms[0].out_shape
    if prior._scale is not None:
        per_row(prior._scale_name, prior._scale, rows)
    distinct = {id(each): each for each in transforms}
    rank = {key: _rank(each, real) for key, each in distinct.items()}
    components = problem.vectors * (1 if real and not transforms[0].is_complex else 2)
    excess = components * math.prod(rows) - sum(rank[id(each)] for each in transforms)
    order = profile(prior._law(components)).order_at_zero
    # Short of that, a few dependent rows can still do the same, unless no row's density has a pole.
    if excess > 0 and 2 * order < components:
        warn(
            f"the posterior {'is' if 2 * order * math.prod(rows) <= excess else 'may be'} improper:"
            f" the transform's rows are not independent, and {prior._kind} gives so much "
            "weight to θ near 0 that chains can sink to R x = 0; use GeneralizedGamma with r < 0 "
            f"or r·beta ≥ {components / 2:g}, GammaPrecision, or a transform such as Wavelet",
            ConvergenceWarning,
        )
    return float(excess)


def _rank(transform: Operator, real: bool) -> int:
    """The rank over the real numbers. A large transform of unknown null space counts as full."""
    size, rows = math.prod(transform.in_shape), math.prod(transform.out_shape)
    if (kernel := transform.kernel()) is not None:
        return (size - len(kernel)) * (1 if real else 2)
    split = real and transform.is_complex
    if size > DENSE_LIMIT:
        return min(size, 2 * rows if split else rows) * (1 if real else 2)
    matrix = transform.to_matrix()
    matrix = np.vstack([matrix.real, matrix.imag]) if split else matrix
    return int(np.linalg.matrix_rank(matrix)) * (1 if real else 2)
