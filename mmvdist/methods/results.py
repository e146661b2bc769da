"""The variables that every method's result has, in the data's units."""

from typing import Any

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg import Group
from mmvdist.linalg.data_space import DataSpace
from mmvdist.methods.presenter import presenter_of
from mmvdist.protocol import Output, ProblemInfo, Result
from mmvdist.uncertainty.spread import Spread

UNEVEN = 8.0  # the norm of the strongest column over that of a weak one


def signal_result(
    info: ProblemInfo, group: Group, x: Any, noise_factor: float | None = None, weights: Any = None
) -> Result:
    """A group's share of the result. `std` is that of the Gaussian with these `weights`."""
    noise_factor = noise_factor or (1.0 if group.noise_known else None)
    spread = None
    if info.options.std:
        if weights is None or noise_factor is None:
            raise InputError("this method has no posterior: leave out std, or use Evidence")
        spread = Spread(group, weights, noise_factor)
    return presented(info, group, group.signal(x), noise_factor, spread)


def presented(
    info: ProblemInfo, group: Group, signal: Any, noise_factor: float | None, spread: Spread | None
) -> Result:
    """What the group's presenter makes of `signal`, with any warning about the draws."""
    result = presenter_of(group).result(info, group, signal, noise_factor, spread)
    return result._replace(warnings=spread.warnings()) if spread else result


def with_column_warning(info: ProblemInfo, group: Group, result: Result) -> Result:
    """`result`, with a warning if a convex prior with one weight for all rows cannot suit it."""
    if not info.in_data_space or info.measurements >= info.unknowns:
        return result
    norms = np.sqrt(DataSpace.of(group).column_power())
    unevenness = norms.max() / np.quantile(norms[norms > 0], 0.05) if norms.any() else 1.0
    if unevenness <= UNEVEN:
        return result
    warning = (
        f"the norms of the forward operator's columns differ {unevenness:.0f}-fold, so this method "
        "puts the signal on the strong ones, wherever it lies: divide each column by its norm, or "
        "use Evidence"
    )
    return result._replace(warnings=(*result.warnings, warning))


def as_variance(info: ProblemInfo, values: Any) -> np.ndarray:
    """Variances of x in the data's units. The square of a scale needs double precision."""
    return np.asarray(values, float) * info.x_scale**2


def variance_output(info: ProblemInfo, values: Any) -> Output:
    """One variance for each row, such as θ."""
    return Output(info.row_dims, as_variance(info, values))


def noise_variance(info: ProblemInfo, noise_factor: float) -> float:
    """The mean noise variance in the data's units."""
    return (info.noise_variance or 1.0) * noise_factor * info.y_scale**2
