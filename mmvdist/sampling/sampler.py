"""What the samplers on the engine have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mmvdist.priors.hyperprior import Hyperprior
from mmvdist.problem.source import VECTOR
from mmvdist.protocol import Method, Output, State, Summary
from mmvdist.sampling import diagnostics
from mmvdist.sampling.hierarchy import Hierarchy, Sizes
from mmvdist.sampling.plan import Plan


@dataclass(frozen=True, eq=False)
class Sampler(Method):
    """One chain. Its shared state has "variance", the rough mean square of R x."""

    plan: Plan
    prior: Hyperprior
    redundancy: float

    preliminary = True  # its draws are its history

    @property
    @abstractmethod
    def name(self) -> str: ...

    def _hierarchy(self, summary: Summary, variance: float) -> Hierarchy:
        sizes = Sizes(
            rows=summary.rows,
            components=summary.components,
            redundancy=self.redundancy,
            measurements=summary.measurements,
            mean_square=1.0,
            noise=summary.noise,
            variance=variance,
            x_unit=summary.x_scale,
        )
        return Hierarchy.of(self.prior, sizes)

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        prior, found = self.prior, {"method": self.name, "prior": type(self.prior).__name__}
        if (scale := getattr(prior, prior._scale_name)) is not None and np.size(scale) == 1:
            found[prior._scale_name] = np.asarray(scale, float).item()
        return found | prior._parameters(summary.components) | self.plan.attributes()

    def review(self, result: Callable[[], xr.Dataset]) -> xr.Dataset:
        return diagnostics.review(result(), self.plan)


def rough_variance(summary: Summary, energy: np.ndarray) -> float:
    return max(float(np.mean(energy, dtype=float)) / summary.components, 1e-12)


def in_data_units(summary: Summary, prior: Hyperprior, named: State) -> dict[str, Output]:
    """The model's variables, which may have draws on a first axis, with their dimensions."""
    variance = summary.x_scale**2
    layouts = {
        "x": (signal_layout(summary), summary.x_scale),
        "theta": (summary.row_dims, variance**prior._theta_power),
        prior._scale_name: ((), variance**prior._scale_power),
        "noise_variance": ((), summary.y_scale**2),
    }
    return {
        name: Output(layouts[name][0], np.asarray(values, float) * layouts[name][1])
        for name, values in named.items()
    }


def signal_layout(summary: Summary) -> tuple[str, ...]:
    return (VECTOR, *summary.signal_dims, *["part"] * (not summary.real))
