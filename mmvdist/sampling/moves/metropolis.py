"""Random-walk Metropolis on a few unknowns, whose steps adapt during the warm-up.

The steps take the posterior's shape by the rule of Vihola (2012): they stretch along a direction
that was accepted, and shrink along one that was refused. It runs under `jit`, or with NumPy's
arrays for a density that cannot be compiled.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from mmvdist.arrays import Array, Scalar, Shape, is_traced, namespace
from mmvdist.operators.algebra import unflatten
from mmvdist.sampling.posterior.draw import Draw

ACCEPTED = 0.3  # the share of steps that the warm-up aims for
# Each step is stretched by the odds of a uniform number to this power: one in twenty by 6 or more,
# and as many by 1/6 or less. That serves a posterior whose width varies, and a start far from it.
JITTER, MOST_JITTER = 0.6, 30.0
MOST_ATTEMPTS = 8


def _values(draw: Draw, names: Sequence[str]) -> list[Any]:
    return [draw.latent[name] if name in draw.latent else getattr(draw, name) for name in names]


def first_steps(draw: Draw, names: Sequence[str], measurements: Scalar) -> Array:
    """The matrix that turns standard normal numbers into a step of the unknowns `names`.

    One step that is too long shrinks all others with it. So they start as short as if every
    measurement told of them. Only the few rows that are in use tell of the scale.
    """
    sizes = list(map(np.size, _values(draw, names)))
    is_scale = np.repeat(np.array(names, str) == "log_scale", sizes)
    step = 2.4 / measurements**0.5
    return jnp.diag(jnp.where(is_scale, jnp.maximum(10 * step, 1.0), step))


def random_shape(steps: Array, repeats: int = 1) -> Shape:
    """Of the `uniform` that `walk` takes. There is an attempt for each dimension."""
    return 1 + min(repeats * len(steps), MOST_ATTEMPTS), len(steps) + 2


def walk(
    log_density: Callable[[Draw], Scalar],
    draw: Draw,
    names: Sequence[str],
    steps: Array,
    gain: Scalar,
    uniform: Array,
) -> tuple[Draw, Array]:
    """The draw after all attempts, and the `steps`, which adapt by a `gain` between 0 and 1."""
    xp, values = namespace(uniform), _values(draw, names)
    ndtri = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri

    def at(position: Array) -> Draw:
        moved = dict(zip(names, unflatten(position, list(map(np.shape, values))), strict=True))
        latent = {name: moved.pop(name) for name in names if name in draw.latent}
        return draw._replace(**moved).with_latent(**latent)

    def attempt(carried: Any, inputs: Any) -> Any:
        (position, density, steps), (is_real, uniform) = carried, inputs
        normal = ndtri(uniform[2:])
        step = is_real * steps @ normal
        odds = uniform[0] / (1 - uniform[0])
        trial = position + xp.minimum(odds**JITTER, MOST_JITTER) * step
        found = xp.nan_to_num(log_density(at(trial)), nan=-math.inf)
        chance = xp.exp(xp.minimum(found - density, 0))
        stretch = xp.sqrt(1 + gain * (chance - ACCEPTED)) - 1
        steps = steps + stretch * xp.outer(step, normal) / (normal @ normal)
        choose = partial(xp.where, uniform[1] < chance)
        return (choose(trial, position), choose(found, density), steps), None

    # The first attempt stays in place, and only finds the density there.
    is_real = np.minimum(np.arange(len(uniform)), 1.0)
    carried = xp.concatenate(list(map(xp.ravel, values))), xp.asarray(-math.inf), steps
    if is_traced(uniform):
        carried, _ = jax.lax.scan(attempt, carried, (is_real, uniform))
    else:
        with np.errstate(all="ignore"):  # a step out of the range of floating point is just refused
            for inputs in zip(is_real, uniform, strict=True):
                carried, _ = attempt(carried, inputs)
    return at(carried[0]), carried[2]
