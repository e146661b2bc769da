"""The evidence with a price on each row that is in use, which also finds the noise level.

The plain evidence keeps every row whose data exceed the noise at all. About a third of the empty
rows do, so they fit the noise, and its level comes out far too low. Here a row must stand out by
enough to beat the odds against it, which come from the share of rows that are in use.

For one row, with all others held, the data are like direct measurements of its coefficients
(Tipping and Faul, 2003). `strength` is their mean square over their noise variance, and the
evidence is largest where the row's variance explains all of it above 1. A round multiplies each θ
by MacKay's factor, lowered for rows in doubt. That needs exact variances and independent rows.
Rows that share a θ are taken as one row with that many more components.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from mmvdist.linalg.moments import Moments
from mmvdist.messages import ProblemInfo, State
from mmvdist.reductions import ABSENT

PRICE = 1.5  # with half the log of its components: the log evidence that a row's own θ costs
FIRST_SHARE, MOST_SHARE = 0.1, 0.9  # of the rows in use
# A step is MacKay's factor to a power, which grows while the steps keep their direction.
LEAST_POWER, MOST_POWER, ACCELERATION = 0.7, 4.0, 1.2
LOG_STEP_LIMITS = (-1.5, 1.0)
UNDAMPED_ROUNDS, DAMPING = 150, 0.97
# The least θ, over the noise variance of the row's coefficients: for rows that sink, and that rise.
ASLEEP, WAKING = 1e-6, 1e-2
MOST_HIDDEN = 0.8  # the share of the noise that error bars may put down to small signal in all rows


class Selection(NamedTuple):
    """What the driver keeps of a selection from round to round. Arrays have one number a row."""

    share: float  # of the rows that are in use
    powers: NDArray  # to which MacKay's factor was raised in the last round
    log_steps: NDArray  # the logarithm of that factor
    sizes: NDArray  # the root of each row's energy in the last round
    doubt: NDArray  # what error bars add to θ, for rows that may be in use after all
    used: float  # the share of the measurements that the fit uses up
    cost: float  # minus the log evidence, and the price of the rows
    in_use: NDArray = ABSENT  # the probability of that


def damping(info: ProblemInfo) -> float:
    """The share of a step that is taken. Late in a run, rows in doubt may only be taking turns."""
    return DAMPING ** max(info.round - UNDAMPED_ROUNDS, 0)


def hidden_share(info: ProblemInfo) -> float:
    """With fewer measurements than rows, small signal in all rows looks just like noise."""
    unseen = 1 - info.measurements / (math.prod(info.rows) * info.components)
    return min(max(unseen, 0.0), MOST_HIDDEN)


def select_rows(
    info: ProblemInfo, shared: State, moments: Moments, objective: float
) -> tuple[NDArray, Selection]:
    """The next θ, and the selection that goes with it."""
    theta, last, groups = shared.theta, shared.selection, info.row_groups
    prior, components = info.components * theta, info.components * groups.sizes
    left = (groups.mean(moments.variance) / prior).clip(1e-12, 1 - 1e-12)  # of the prior variance
    mackay = groups.mean(moments.energy) / (prior * (1 - left))
    strength = np.maximum(mackay / left, 1)
    own_noise = np.minimum(theta * left / (1 - left), theta.max() / ASLEEP)

    price = PRICE + np.log(components) / 2
    against = price + math.log((1 - last.share) / last.share)
    in_use = expit(components / 2 * (strength - 1 - np.log(strength)) - against)
    # About the strength, less 1, at which a row's odds are even.
    needed = 2 * np.maximum(against, 0) / components
    margin = np.sqrt(2 * needed) + 0.75 * needed
    log_steps = np.log(np.maximum(mackay / (1 + margin * (1 - in_use)), 1e-9))

    steady = log_steps * last.log_steps > 0
    powers = np.where(steady, ACCELERATION * last.powers, last.powers / 3)
    powers = powers.clip(LEAST_POWER, MOST_POWER)
    step = np.exp(damping(info) * (powers * log_steps).clip(*LOG_STEP_LIMITS))
    least = np.minimum(np.where(log_steps > 0, WAKING, ASLEEP) * own_noise, theta.max())
    moved = np.maximum(theta * step, least)

    chosen = in_use / groups.sizes  # each group counts as one row
    count, rows = float(chosen.sum()), float(np.mean(1 / groups.sizes)) * in_use.size
    share = min((last.share + (count + 1) / (rows + 2)) / 2, MOST_SHARE)
    choices = math.lgamma(rows + 1) - math.lgamma(count + 1) - math.lgamma(rows - count + 1)
    seen = min(info.measurements / (in_use.size * info.components), 1)
    doubt = np.maximum(in_use**0.25 * (strength - 1) * own_noise - moved, 0)
    doubt += hidden_share(info) * seen * own_noise
    used = moments.used(shared.noise_factor) / info.measurements
    cost, sizes = objective + float(np.sum(chosen * price)) + choices, np.sqrt(moments.energy)
    return moved, Selection(share, powers, log_steps, sizes, doubt, used, cost, in_use)
