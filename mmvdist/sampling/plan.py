"""How long chains run, which of their draws are kept, and where those go in the result."""

import math
from dataclasses import dataclass

import numpy as np

from mmvdist.errors import InputError
from mmvdist.messages import Output
from mmvdist.parameters import check_count
from mmvdist.problem.base import BaseProblem
from mmvdist.sampling.chains import CHAIN

START, WORKERS, DRIVER, RECORD = range(4)  # the streams of random numbers within a chain
LEAST_KEPT = 25  # in a chain, however large they are


@dataclass(frozen=True)
class Plan:
    chains: int
    draws: int  # in each chain, after the warm-up
    warmup: int
    thin: int
    seed: int
    batch: tuple[str, ...]  # the dimensions of the input's own batch

    @classmethod
    def of(
        cls, problem: BaseProblem, chains: int, draws: int, warmup: int, thin: int | None, seed: int
    ) -> "Plan":
        """From the caller's arguments. Without `thin`, the problem says how many draws to keep."""
        check_count("chains", chains)
        check_count("draws", draws)
        check_count("thin", thin, optional=True)
        check_count("warmup", warmup, least=0)
        check_count("seed", seed, least=0)
        thin = thin or math.ceil(draws / max(problem.kept_draws(chains), LEAST_KEPT))
        if draws // thin < 4:
            less = ", or thin them less" if thin > 1 else ""
            raise InputError(
                f"R-hat needs at least 4 draws in a chain, and {draws // thin} would be kept: "
                f"ask for more draws{less}"
            )
        batch = tuple(problem.labels.batch)
        return cls(int(chains), int(draws), int(warmup), int(thin), int(seed), batch)

    @property
    def kept(self) -> int:
        return self.draws // self.thin

    def random(self, *place: int) -> np.random.Generator:
        """Random numbers that depend on the seed and `place` alone."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=place))

    def key(self, *place: int) -> np.ndarray:
        """A JAX key that depends on the seed and `place` alone."""
        return self.random(*place).integers(2**32, size=2, dtype=np.uint32)

    def placed(self, variable: Output, start: int) -> Output:
        """Kept draws from number `start` on, given on the first axis, in ArviZ's layout."""
        batch = [dim for dim in self.batch if dim not in variable.dims]
        dims = (CHAIN, "draw", *batch, *variable.dims)
        return Output(dims, variable.values, {"draw": (start, self.kept)})

    def attributes(self) -> dict[str, int]:
        return {name: value for name, value in vars(self).items() if name != "batch"}
