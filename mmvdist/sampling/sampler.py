"""What the samplers on the engine have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mmvdist.linalg.group import Group
from mmvdist.priors.hyperprior import Hyperprior
from mmvdist.problem.source import VECTOR
from mmvdist.protocol import Method, Output, Stage, State, Summary
from mmvdist.sampling import diagnostics
from mmvdist.sampling.hierarchy import Hierarchy, Sizes
from mmvdist.sampling.plan import Plan


@dataclass(frozen=True, eq=False)
class Sampler(Stage, Method):
    """One chain, which delivers its draws as it goes."""

    plan: Plan

    preliminary = True  # its draws are its history

    def stages(self, summary: Summary) -> Sequence[Stage]:
        return (self,)

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        return {}

    def review(self, result: Callable[[], xr.Dataset]) -> xr.Dataset:
        found = result()
        summary = diagnostics.summarise(found, self.plan)
        verdict = diagnostics.verdict(found, self.plan, summary)
        return verdict.assign(diagnostics.labelled(found, self.plan, summary))


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior under `prior`, between the engine's working units and the data's."""

    prior: Hyperprior
    redundancy: float

    def hierarchy(self, summary: Summary, variance: float) -> Hierarchy:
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

    def variables(self, summary: Summary, named: State) -> dict[str, Output]:
        """The model's variables, which may have draws on a first axis, in the data's units."""
        prior, variance = self.prior, summary.x_scale**2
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

    def attributes(self, summary: Summary) -> State:
        prior = self.prior
        found = {"prior": type(prior).__name__} | prior._parameters(summary.components)
        if (scale := getattr(prior, prior._scale_name)) is not None and np.size(scale) == 1:
            found[prior._scale_name] = np.asarray(scale, float).item()
        return found


def rough_variance(summary: Summary, energy: np.ndarray) -> float:
    """The mean square of the real numbers in R x, from the back-projection's energy."""
    return max(float(np.mean(energy, dtype=float)) / summary.components, 1e-12)


def signal_layout(summary: Summary) -> tuple[str, ...]:
    return (VECTOR, *summary.signal_dims, *["part"] * (not summary.real))
