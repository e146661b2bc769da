"""What the samplers on the engine have in common."""

from abc import abstractmethod
from collections.abc import Sequence

import xarray as xr

from mmvdist.messages import ProblemInfo, Stage
from mmvdist.methods.base import Rounds
from mmvdist.sampling import diagnostics
from mmvdist.sampling.plan import CHAIN, Plan

FOREGROUND = 0.1  # of an image's 99th percentile: the bulk of an image is what is brighter


class Sampler(Rounds):
    """One chain, which delivers its draws as it goes."""

    _activity = "sampling"
    _ignores_offsets = True
    _length = ("plan", "draws")

    plan: Plan

    @abstractmethod
    def _rounds(self, info: ProblemInfo) -> int:
        """How many rounds the chain takes."""

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return [Stage(self, None, self._rounds(info), preliminary=True)]  # draws are its history

    def review(self, result: xr.Dataset) -> xr.Dataset:
        """The summary and the diagnostics, once all chains are done. An image's go in the root."""
        summary = diagnostics.summarise(result, self.plan)
        judged = dict(summary)
        root = {name: summary.pop(name) for name in list(summary) if name.startswith("image_")}
        if root:
            mean = root["image"] = root.pop("image_mean")
            own = [dim for dim in mean.dims if dim not in self.plan.batch]
            bright = mean >= FOREGROUND * mean.quantile(0.99, own, skipna=False)
            bulk = {name: root[name].where(bright) for name in ("image_rhat", "image_ess")}
        else:
            bulk = judged
        if (name := "moments/outlier_probability") in result:
            root["outlier_probability"] = result[name].variable.mean(CHAIN, skipna=False).compute()
        verdict = diagnostics.verdict(result, self.plan, judged, bulk)
        verdict = verdict.assign(root | diagnostics.labelled(result, self.plan, summary))
        return diagnostics.with_reliability(verdict, result)
