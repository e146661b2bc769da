"""The attribute `units` of a result's variables, in the notation of UDUNITS and Pint."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from mmvdist.methods.base import Rounds
from mmvdist.problem.batch import Units

SUMMARIES = ("mean", "std", "lower", "upper")  # those of a posterior that have a variable's units


def units_by_variable(units: Units, method: Rounds) -> dict[str, str]:
    """The units of each variable that a result may have, as far as they are known."""
    of_theta = _power(units.rows, 2 * _theta_power(method))
    sampled = {"x": units.signal, "theta": of_theta, "noise_variance": _power(units.noise, 2)}
    of_x = dict.fromkeys(("std", "x_draws", "x_separate"), units.signal)
    found: dict[str, str | None] = {**of_x, "theta_image": of_theta}
    for name, own in sampled.items():
        names = [
            name,
            f"posterior/{name}",
            f"prior/{name}",
            *(f"summary/{name}_{key}" for key in SUMMARIES),
        ]
        found |= dict.fromkeys(names, own)
    of_data = ("observed_data/y", "posterior_predictive/y", "prior_predictive/y")
    found |= dict.fromkeys(of_data, units.data)
    return {name: own for name, own in found.items() if own}


def with_units(result: xr.Dataset, units: Mapping[str, str]) -> xr.Dataset:
    result = result.copy()
    for name in units.keys() & result.data_vars.keys():
        result.variables[name].attrs["units"] = units[name]
    return result


def _theta_power(method: Any) -> int:
    """1 if θ is a variance, −1 if it is a precision, and 0 if it is the user's and so unknown."""
    if not type(method).__module__.startswith("mmvdist."):
        return 0
    if hasattr(method, "target"):  # a sampler
        return int(method.target.prior._theta_power)
    return getattr(method, "_power", 1)


def _power(units: str | None, exponent: int) -> str | None:
    if units is None or not exponent:
        return None
    if units == "1":
        return units
    is_one_word = units.replace("_", "").isalpha()
    return f"{units}^{exponent}" if is_one_word else f"({units})^{exponent}"
