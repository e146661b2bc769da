"""The echo times and the field strength of a scan, which a fit of its echoes needs."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mmvdist.notices import warn

ECHO_TIME = "echo_time_ms"  # a coordinate
FIELD_STRENGTH = "field_strength_t"  # an attribute
ECHO_DIMS = ("contrast", "echo")  # what raw files call the echoes' dimension, and what users do
PROTON_MHZ_PER_T = 42.577478
STRONGEST = 25.0  # in tesla. A header that states more holds a placeholder
SHORTEST_TRAIN = 0.5  # in ms. Several echoes that are all earlier were stated in seconds


def coordinate(
    stated: Sequence[float], numbers: Sequence[int], dim: str, name: object
) -> dict[str, xr.Variable]:
    """The coordinate for the echoes with these `numbers`, if the file `name` states all of them.

    `stated` has a time for each number from 0 on. A single echo gets a coordinate without `dim`.
    """
    if max(numbers) >= len(stated):
        return {}
    times = np.array(stated, float)[np.asarray(numbers)]
    if not (np.isfinite(times) & (times > 0)).all():
        return {}
    if len(times) > 1 and times.max() < SHORTEST_TRAIN:
        warn(f"{name} has echo times up to {times.max():.3g}, which are taken to be in seconds")
        times = 1e3 * times
    # Headers hold single precision, whose rounding errors would show in every label.
    variable = xr.Variable(dim, times.round(5), {"units": "ms"})
    return {ECHO_TIME: variable.squeeze()}


def field_strength(nominal: float, hertz: float) -> float:
    """In tesla, from a header's two statements of it. Each is 0 if unknown.

    The frequency tells it more exactly, unless it is that of another nucleus.
    """
    exact = hertz / 1e6 / PROTON_MHZ_PER_T
    return exact if not nominal or abs(exact - nominal) < 0.1 * nominal else nominal


def attribute(tesla: float) -> dict[str, float]:
    """The attribute for a field strength, unless that is 0 for unknown."""
    return {FIELD_STRENGTH: round(float(tesla), 5)} if 0 < tesla < STRONGEST else {}
