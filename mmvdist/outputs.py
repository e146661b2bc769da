"""The variables of a result that come from a group's signals, in the data's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmvdist.arrays import Shape, as_parts
from mmvdist.messages import ERROR_DRAW, OTHER_VECTOR, VECTOR, Output, ProblemInfo, Result
from mmvdist.uncertainty.spread import KEPT_DRAWS, Spread, shuffle

Variables = dict[str, Output]
AnyGroup = Any  # a `Group`, or the `Images` that stand for groups under `ImagePrior`


class Error(NamedTuple):
    """One draw of the error of a group's signals."""

    deviation: NDArray  # in the signals' shape
    white: Callable[[Shape], NDArray]  # gives, once, the white noise on the data that went into it
    random: np.random.Generator  # for anything else that is to be drawn with it


class Outputs:
    """Those of a problem whose result is x itself. A subclass shows something else of x."""

    def on_grid(self, info: ProblemInfo, dims: tuple[str, ...], values: NDArray) -> Output:
        """An array whose axes are `dims` and then those of one signal."""
        return Output((*dims, *info.signal_dims), values)

    def of_estimate(
        self,
        info: ProblemInfo,
        group: AnyGroup,
        signal: NDArray,
        noise_factor: float | None,
        spread: Spread | None,
    ) -> Variables:
        """`x`, each vector's `noise_variance` if it is known, and error bars from any `spread`."""
        x = np.asarray(group.with_offset(signal))
        variables = {"x": self.on_grid(info, (VECTOR,), x * info.x_scale)}
        if noise_factor is not None and not info.coupled:
            levels = noise_variances(info, group, noise_factor)
            variables["noise_variance"] = Output((VECTOR,), levels)
        if spread:
            variance, deviations = spread.variance_and_draws(info.options.draws or KEPT_DRAWS)
            kept = [sign * deviations[n] for n, sign in shuffle(info.entry, len(deviations))]
            draws = x[:, None] + np.stack(kept, 1)
            std = np.sqrt(variance).astype(x.real.dtype)
            variables["std"] = self.on_grid(info, (VECTOR,), std * info.x_scale)
            variables["x_draws"] = self.on_grid(info, (VECTOR, ERROR_DRAW), draws * info.x_scale)
        return variables

    def of_operator(self, group: AnyGroup) -> Variables:
        """What was learned of the forward operator."""
        return {}

    def of_draw(
        self,
        info: ProblemInfo,
        group: AnyGroup,
        signal: NDArray,
        noise_factor: float,
        random: np.random.Generator | None,
    ) -> Variables:
        """The variables that a sampler records for a draw of the signals."""
        x = np.asarray(group.with_offset(signal))
        x = as_parts(x.astype(np.result_type(x, float)) * info.x_scale, -1)
        return {"x": Output(draw_dims(info), x)}

    def beside_draws(
        self,
        info: ProblemInfo,
        group: AnyGroup,
        signal: NDArray,
        noise_factor: float,
        error: Error | None = None,
    ) -> Variables:
        """Further variables that a sampler keeps, for the estimate and with each kept `error`."""
        return {}


@dataclass(frozen=True)
class OutputsWithErrors(Outputs):
    """Those of a problem whose forward operator was learned."""

    errors: NDArray  # (source, vector, *shape): what its errors do to the signals

    def of_estimate(
        self,
        info: ProblemInfo,
        group: AnyGroup,
        signal: NDArray,
        noise_factor: float | None,
        spread: Spread | None,
    ) -> Variables:
        wider = spread and spread.with_errors(self.errors)
        return super().of_estimate(info, group, signal, noise_factor, wider)


def signal_result(
    info: ProblemInfo,
    group: AnyGroup,
    signal: NDArray,
    noise_factor: float | None,
    spread: Spread | None = None,
) -> Result:
    """A group's share of the result: its outputs, and the verdict of its checks."""
    spread = spread if info.options.std else None
    verdict = group.checks.verdict(info, group, signal, noise_factor)
    variables = group.outputs.of_estimate(info, group, signal, noise_factor, spread)
    return verdict._replace(variables=variables, warnings=spread.warnings() if spread else ())


def with_empty_vectors(info: ProblemInfo, variables: Mapping[str, Output]) -> Variables:
    """Coupled vectors are one group, whose outputs need NaN where a vector was left out."""
    if not (info.coupled and info.empty):
        return dict(variables)
    places = np.array(sorted(info.empty)) - np.arange(len(info.empty))

    def widened(output: Output) -> Output:
        values = output.values
        for axis, dim in enumerate(output.dims):
            if dim in (VECTOR, OTHER_VECTOR):
                values = np.insert(values, places, np.nan, axis)
        return output._replace(values=values)

    return {name: widened(output) for name, output in variables.items()}


def draw_dims(info: ProblemInfo) -> tuple[str, ...]:
    """The dimensions of a draw of x. Diagnostics need real numbers, so a complex x has parts."""
    return (VECTOR, *info.signal_dims, *(() if info.real else ("part",)))


def noise_variances(info: ProblemInfo, group: AnyGroup, noise_factor: float) -> NDArray:
    """The noise variance of each vector of `group`, in the data's units."""
    return np.asarray(group.noise_variance, float) * noise_factor * info.y_scale**2
