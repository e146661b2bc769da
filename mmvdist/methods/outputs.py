"""The variables that every method's result has, in the data's units."""

from typing import Any

import numpy as np

from mmvdist.linalg.group import Group
from mmvdist.linalg.variances import DRAW, variance_of_x
from mmvdist.problem.source import VECTOR
from mmvdist.protocol import Output, State, Summary


def signals(summary: Summary, group: Group, x: Any, weights: Any, noise: float) -> State:
    """`x`, `noise_variance` and, if asked for, `std` given `weights`.

    `noise` is the factor on the group's noise variances.
    """
    dims = (VECTOR, *summary.signal_dims)
    outputs: State = {"x": Output(dims, group.signal(x) * summary.x_scale)}
    if not group.stacked and group.rotation is None:
        outputs["noise_variance"] = Output((VECTOR,), noise_levels(summary, group, noise))
    if summary.request.std:
        variance, residual = variance_of_x(group, weights, noise)
        if residual > 3 * DRAW.tolerance:
            outputs["warning"] = (
                f"`std` is too small: its draws did not settle in {DRAW.max_steps} steps of "
                "conjugate gradients; check noise_variance, or keep θ further from 0"
            )
        outputs["std"] = Output(dims, np.sqrt(group.signal_variance(variance)) * summary.x_scale)
    return outputs


def variances(summary: Summary, values: Any) -> np.ndarray:
    """Variances of x in the data's units. Their squares of a scale need double precision."""
    return np.asarray(values, float) * summary.x_scale**2


def noise_level(summary: Summary, noise: float) -> float:
    """The mean noise variance, given the factor on the groups' noise variances."""
    return (summary.noise or 1.0) * noise * summary.y_scale**2


def noise_levels(summary: Summary, group: Group, noise: float) -> np.ndarray:
    """The same for each vector of `group`."""
    return np.asarray(group.noise, float) * noise * summary.y_scale**2


def record(statistics: State, objective: float, unsettled: Any = 0.0) -> State:
    """A round's line of the history. `unsettled` is a change that x does not show."""
    change = max(statistics["max_change"], float(unsettled))
    return {"objective": objective, "change": change, "residual": statistics["max_residual"]}
