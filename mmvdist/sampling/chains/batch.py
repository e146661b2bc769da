"""Chains as the first dimension of a batch, so that the engine runs them side by side."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

from mmvdist.errors import InputError
from mmvdist.problem.batch import POSTERIOR_NAMES, Batch, Vectors
from mmvdist.problem.helpers import Division
from mmvdist.sampling.plan import CHAIN


class Chains(Batch):
    """Each problem of `batch`, once for each chain."""

    noun = "chains"

    def __init__(self, batch: Batch, chains: int):
        labels = batch.labels
        if taken := POSTERIOR_NAMES & labels.names:
            raise InputError(f"posteriors use the name {taken.pop()!r}: rename it in the input")
        if slashed := [name for name in labels.coords if "/" in name]:
            raise InputError(
                f"a posterior is a DataTree, which takes no slash in the name of a coordinate: "
                f"rename {slashed[0]!r} in the input"
            )
        self.batch, self.vectors, self.splits = batch, batch.vectors, batch.splits
        self.copies, self.parameter_prior = chains, batch.parameter_prior
        self.no_data, self.empty_is_zero = batch.no_data, batch.empty_is_zero
        spare = {name: coord for name, coord in labels.spare_coords.items() if "/" not in name}
        self.labels = replace(labels, batch={CHAIN: chains, **labels.batch}, spare_coords=spare)

    def cuts(self) -> Sequence[int]:
        return self.batch.cuts() if self.splits else super().cuts()

    def division(self) -> Division | None:
        division = self.batch.division()
        return division and division._replace(driver=2 * division.driver)

    def with_shared_results(self, client: Any) -> Self:
        ready = copy(self)
        ready.batch = self.batch.with_shared_results(client)
        return ready

    def without_corrections(self) -> Self:
        plain = copy(self)
        plain.batch = self.batch.without_corrections()
        return plain

    def select(self, index: Mapping[str, int], vectors: range) -> Vectors:
        own = {dim: at for dim, at in index.items() if dim != CHAIN}
        return self.batch.select(own, vectors)

    def footprint(self) -> tuple[int, int]:
        # Running moments in double precision take several times a solver's state.
        once, each = self.batch.footprint()
        return 2 * once, 6 * each

    def settings(self) -> dict[str, Any]:
        return self.batch.settings()

    def settings_in_0_1(self) -> Any:
        return self.batch.settings_in_0_1()
