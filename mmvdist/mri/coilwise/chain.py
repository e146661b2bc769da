"""The chain of the paper's coil-by-coil model, whose draws are images.

A draw is the image that a full scan might give. The measured samples go back in as they were, and
the others get noise. The noise in the measured ones moves the image either way, and leaves its
mean alone: with every sample measured, the mean is the scan's own image.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from mmvdist.arrays import Array, Shape, squared
from mmvdist.engine.run import RunOptions
from mmvdist.linalg.group import Group
from mmvdist.messages import Output, ProblemInfo, Result, State
from mmvdist.mri.coilwise.method import TOO_NARROW, with_samples
from mmvdist.mri.coilwise.problem import CoilProblem
from mmvdist.mri.data.slices import Slices
from mmvdist.mri.grid import cropped
from mmvdist.notices import warn
from mmvdist.operators import Difference
from mmvdist.priors.gamma_precision import GammaPrecision
from mmvdist.priors.generalized_gamma import GeneralizedGamma
from mmvdist.sampling.chains.batch import Chains
from mmvdist.sampling.chains.matrix_free import GibbsRounds
from mmvdist.sampling.chains.stepwise import Drawn, Variables
from mmvdist.sampling.plan import RECORD, Plan
from mmvdist.sampling.posterior.target import Target
from mmvdist.sampling.results import run_chains

PRIORS = {"ias": GeneralizedGamma(), "gsbl": GammaPrecision()}


def sample_coils(
    slices: Slices, name: str, lengths: dict[str, Any], options: RunOptions
) -> xr.DataTree:
    """Run the chains under one of the `PRIORS`. `lengths` are the arguments of `Plan.of`."""
    coils = CoilProblem(slices)
    plan = Plan.of(coils, **lengths, options=options)
    warn(f"however well the chains mix, {TOO_NARROW}")  # the run may take long
    rows, rank = Difference(slices.shape).out_shape[0], math.prod(slices.shape) - 1
    target = Target(PRIORS[name], 2.0 * slices.coils * (rows - rank))
    chain = CoilChain(plan, target, slices.final, "trajectory" not in slices.scan)
    return run_chains(Chains(coils, plan.chains), chain, **options)


class CoilChain(GibbsRounds, kind="coil-by-coil Gibbs"):
    """On the groups of a `CoilProblem`. Workers hold coils, so the driver forms the image."""

    final: Shape
    cartesian: bool

    def _observe(
        self, info: ProblemInfo, group: Group, x: Array, shared: State
    ) -> tuple[Variables, Any]:
        power_and_shift = (squared(np.asarray(x)), np.zeros(x.shape))
        if self.cartesian:
            coils = np.asarray(group.index).tolist()
            randoms = [self.plan.random(info.entry, RECORD, info.round, coil) for coil in coils]
            noises = [random.standard_normal((2, *info.shape), np.float32) for random in randoms]
            white = np.stack(noises).astype(info.dtype)
            power_and_shift = _replicate_coils(group, x, white)
        return {}, cropped(np.array(power_and_shift).sum(1, float), self.final)

    def _draw_rest(self, info: ProblemInfo, shared: State, drawn: Drawn) -> tuple[State, Variables]:
        shared, variables = super()._draw_rest(info, shared, drawn)
        del variables["theta"]
        if drawn.observed is not None:
            image = _magnitude(*drawn.observed) * info.x_scale
            variables["image"] = Output(info.signal_dims, image)
        return shared, variables

    def local_result(self, info: ProblemInfo, group: Group, local: State, shared: State) -> Result:
        return Result(attributes={"model": "coil by coil"}, doubts=(TOO_NARROW,))


def _magnitude(power: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The root sum of squares, moved by the noise that lies along the coils' vector."""
    return abs(power + shift) / np.sqrt(np.maximum(power, np.finfo(power.dtype).tiny), dtype=float)


@jax.jit
def _replicate_coils(group: Group, x: Array, white: Array) -> Any:
    """What each coil adds to the two arguments of `_magnitude`."""

    def one(sampling: Any, _: Any, x: Array, y: Array, level: Array, white: Array) -> Any:
        noise = jnp.sqrt(level) * jax.lax.complex(*white)
        measured = sampling.gram()(noise)
        coil = with_samples(sampling, x, y) + noise - measured
        return squared(coil), (coil.conj() * measured).real

    return group.map(one, x, group.y, group.noise_variance, white)
