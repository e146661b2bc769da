"""A signal model of the user's own: a JAX function of the echo times and of named parameters."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain, combinations
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Array, ratio, squared
from mmvdist.errors import InputError
from mmvdist.mri.fitting.model import Fit, Model
from mmvdist.mri.fitting.signed import signed_magnitudes
from mmvdist.precision import precision

MOST_AMPLITUDES = 3

Guess = Mapping[str, float | Callable[[NDArray], NDArray]]


class OwnModel(Model):
    """Each parameter is counted in units of its guess. A fit that does not settle is NaN."""

    most_steps = 200

    def __init__(self, times_ms: NDArray, function: Callable[..., Array], guess: Guess | None):
        self.times_ms, self.function = times_ms, function
        self.guess = _with_defaults(function, guess or {})
        self.units = dict.fromkeys(self.guess)
        try:
            with precision(np.float64):
                signal = jax.eval_shape(function, times_ms, **dict.fromkeys(self.guess, 1.0))
        except Exception as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"JAX cannot trace the model ({reason}): write it with jax.numpy, as a function of "
                f"the echo times and of {', '.join(self.guess)}"
            ) from error
        if getattr(signal, "shape", None) != times_ms.shape:
            raise InputError(f"the model must return one array of {len(times_ms)} echoes")
        self.is_complex = signal.dtype.kind == "c"
        self.least_echoes = math.ceil(len(self.guess) / (1 + self.is_complex))

    def measured(self, echoes: NDArray) -> NDArray:
        return echoes if self.is_complex else signed_magnitudes(echoes)

    def start(self, echoes: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
        as_given = np.moveaxis(echoes * sizes[..., None], -1, 0)
        values = [guess(as_given) if callable(guess) else guess for guess in self.guess.values()]
        guesses = np.stack([np.broadcast_to(value, sizes.shape) for value in values], -1)
        guesses = self._scaled_to(sizes, guesses.astype(float))
        units = np.where(guesses == 0, 1.0, abs(guesses))
        return guesses / units, np.concatenate([ratio(1, sizes)[..., None], units], -1)

    def _scaled_to(self, sizes: NDArray, guesses: NDArray) -> NDArray:
        """The `guesses` with their amplitudes at the echoes' size, which a user cannot know.

        The amplitudes are the fewest parameters that double the signal when all of them double.
        """

        def signals(values: NDArray) -> NDArray:
            def one(own: Array) -> Array:
                return self.function(self.times_ms, **dict(zip(self.guess, own, strict=True)))

            with precision(np.float64):
                return np.asarray(jax.vmap(one)(values.reshape(-1, len(self.guess))))

        brightest = guesses[np.unravel_index(sizes.argmax(), sizes.shape)]
        numbers = range(len(self.guess))
        for chosen in chain(*(combinations(numbers, n + 1) for n in range(MOST_AMPLITUDES))):
            is_amplitude = np.isin(numbers, chosen)
            plain, doubled = signals(np.stack([brightest, brightest * (1 + is_amplitude)]))
            if plain.any() and np.allclose(doubled, 2 * plain, atol=0):
                own_sizes = np.sqrt(squared(signals(guesses)).mean(-1)).reshape(sizes.shape)
                return np.where(is_amplitude, guesses * ratio(sizes, own_sizes)[..., None], guesses)
        return guesses

    def signal(self) -> tuple[Any, Any]:
        return _InUnits(self.function, tuple(self.guess)), self.times_ms

    def maps(self, fit: Fit) -> dict[str, NDArray]:
        values = np.where(fit.has_ended, fit.parameters * fit.known[1:, None], np.nan)
        return dict(zip(self.guess, values, strict=True))


@dataclass(frozen=True)
class _InUnits:
    """Two of these for one function are equal, so that it is compiled once."""

    function: Callable[..., Array]
    names: tuple[str, ...]

    def __call__(self, parameters: Array, known: Array, times_ms: Array) -> Array:
        values = dict(zip(self.names, parameters * known[1:], strict=True))
        return known[0] * jnp.asarray(self.function(times_ms, **values))


def _with_defaults(function: Callable[..., Array], guess: Guess) -> Guess:
    """The `guess`, and the default of each parameter that it leaves out."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    named = [
        each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    found = {each.name: each.default for each in named} | dict(guess)
    if not found:
        raise InputError("the model has nothing to fit: give it parameters after the echo times")
    for name, value in found.items():
        is_number = isinstance(value, Real) and math.isfinite(value)
        if value is inspect.Parameter.empty or not (is_number or callable(value)):
            raise InputError(
                f"the model's parameter {name} needs a start: give guess={{{name!r}: ...}} a real "
                "number, or a function of the echoes"
            )
    return found
