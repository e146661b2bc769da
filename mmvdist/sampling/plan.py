"""How long chains run, which of their draws are kept, and where those go in the result."""

import math
from dataclasses import dataclass

import numpy as np

from mmvdist.engine.run import RunOptions
from mmvdist.engine.storage.records import stored_settings
from mmvdist.errors import InputError
from mmvdist.messages import DRAW, Output
from mmvdist.parameters import check_count
from mmvdist.problem.base import BaseProblem

CHAIN = "chain"
# The streams of random numbers in a chain.
START, WORKERS, DRIVER, RECORD, PREDICTIVE, NOISE, PRIOR, SYSTEMATIC = range(8)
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
        cls,
        problem: BaseProblem,
        chains: int,
        draws: int,
        warmup: int | None,
        thin: int | None,
        seed: int,
        options: RunOptions,
        usual_warmup: int = 0,
    ) -> "Plan":
        """From the caller's arguments.

        Without `warmup` or `thin`, a run that is resumed keeps its own. In a new one, the problem
        says how many draws to keep.
        """
        check_count("chains", chains)
        check_count("draws", draws)
        check_count("thin", thin, optional=True)
        check_count("warmup", warmup, least=0, optional=True)
        check_count("seed", seed, least=0)
        stored = _stored(options, draws)
        warmup = stored.get("warmup", usual_warmup) if warmup is None else warmup
        thin = thin or stored.get("thin")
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
        dims = (CHAIN, DRAW, *batch, *variable.dims)
        return Output(dims, variable.values, {DRAW: (start, self.kept)})

    def attributes(self) -> dict[str, int]:
        return {name: value for name, value in vars(self).items() if name != "batch"}


def _stored(options: RunOptions, draws: int) -> dict[str, int]:
    """The plan of the run which these options continue, if there is one."""
    if not options.get("resume") or (store := options.get("store")) is None:
        return {}
    stored = stored_settings(store).get("method", {}).get("plan", {})
    return stored if stored.get("draws", 0) <= draws else {}
