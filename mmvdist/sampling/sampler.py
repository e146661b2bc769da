"""What the samplers on the engine have in common."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mmvdist.linalg import Group
from mmvdist.methods.base import Method
from mmvdist.methods.evidence.noise import noise_stages
from mmvdist.priors.base import Prior
from mmvdist.problem.batch import VECTOR
from mmvdist.protocol import Output, ProblemInfo, Result, Stage
from mmvdist.sampling import diagnostics
from mmvdist.sampling.hierarchy import Hierarchy, needs_estimate
from mmvdist.sampling.plan import Plan

FOREGROUND = 0.1  # of an image's 99th percentile: only what is brighter is judged for mixing


class Sampler(Method):
    """One chain, which delivers its draws as it goes."""

    _ignores_offsets = True

    plan: Plan

    @abstractmethod
    def _rounds(self, info: ProblemInfo) -> int:
        """How many rounds the chain takes."""

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return [Stage(self, None, self._rounds(info), preliminary=True)]  # draws are its history

    def local_result(self, info: ProblemInfo, group: Group, local: Any, shared: Any) -> Result:
        return Result()

    def review(self, result: xr.Dataset) -> xr.Dataset:
        """The summary and the diagnostics, once all chains are done. An image's go in the root."""
        summary = diagnostics.summarise(result, self.plan)
        images = {name: summary.pop(name) for name in list(summary) if name.startswith("image_")}
        judged = summary
        if images:
            mean = images["image"] = images.pop("image_mean")
            own = [dim for dim in mean.dims if dim not in self.plan.batch]
            bright = mean >= FOREGROUND * mean.quantile(0.99, own, skipna=False)
            judged = {name: images[name].where(bright) for name in ("image_rhat", "image_ess")}
        verdict = diagnostics.verdict(result, self.plan, judged)
        verdict = verdict.assign(images | diagnostics.labelled(result, self.plan, summary))
        return diagnostics.with_reliability(verdict, result)


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior under `prior`, between the engine's working units and the data's."""

    prior: Prior
    redundancy: float

    def hierarchy(
        self, info: ProblemInfo, variance: float, noise: float | None = None
    ) -> Hierarchy:
        return Hierarchy.of(self.prior, info, self.redundancy, variance, 1.0, noise)

    def variables(self, info: ProblemInfo, named: Mapping[str, Any]) -> dict[str, Output]:
        """The model's variables, which may have draws on a first axis, in the data's units."""
        prior, variance = self.prior, info.x_scale**2
        layouts = {
            "x": (signal_layout(info), info.x_scale),
            "theta": (info.row_dims, variance**prior._theta_power),
            prior._scale_name: ((), variance**prior._scale_power),
            "noise_variance": ((), info.y_scale**2),
        }
        scaled = {name: np.asarray(named[name], float) * layouts[name][1] for name in named}
        return {name: Output(layouts[name][0], values) for name, values in scaled.items()}

    def attributes(self, info: ProblemInfo) -> dict[str, Any]:
        prior = self.prior
        attributes = {"prior": prior._kind, **prior._law(info.components)._attributes()}
        if prior._scale is not None and np.size(prior._scale) == 1:
            attributes[prior._scale_name] = np.asarray(prior._scale, float).item()
        return attributes


def estimating_stages(info: ProblemInfo) -> list[Stage]:
    """What runs before a chain of `Target`. `estimated_noise` reads its result."""
    return noise_stages(info) if needs_estimate(info) else []


def estimated_noise(info: ProblemInfo, shared: Any) -> float | None:
    return shared.noise_factor if needs_estimate(info) else None


def rough_variance(info: ProblemInfo, energy: Any) -> float:
    """The mean square of the real numbers in R x, from the back-projection's energy."""
    return max(float(np.mean(np.asarray(energy), dtype=float)) / info.components, 1e-12)


def signal_layout(info: ProblemInfo) -> tuple[str, ...]:
    dims = (VECTOR, *info.signal_dims)
    return dims if info.real else (*dims, "part")
