"""The convex ℓ2,1 estimate. Gelb and Scarnati (2018), (2.6), for data with noise."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.linalg import splitting
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import conditional
from mmvdist.linalg.group import Group
from mmvdist.linalg.splitting import Search
from mmvdist.methods import convex, outputs
from mmvdist.methods.noise import NoiseLevel
from mmvdist.operators.base import squared
from mmvdist.parameters import check_positive
from mmvdist.protocol import Method, Output, Stage, State, Stopping, Summary


@dataclass(frozen=True, eq=False)
class L21(Stage, Method):
    """The minimum of  Σ_l ‖F_l x_l − y_l‖² / 2 + weight · Σ_k ‖(R_1 x_1, ..., R_L x_L)_k‖₂.

    With one vector it is the lasso, or total variation. Where noise variances differ, each vector's
    misfit is multiplied by the mean variance over its own. There is no posterior, and so no `std`.

    Args:
        weight: In the data's units. By default the discrepancy principle sets it, so that the
            misfit is what the noise explains.
    """

    weight: float | None = None

    def __post_init__(self) -> None:
        check_positive("weight", self.weight)

    def stages(self, summary: Summary) -> Sequence[Stage]:
        convex.refuse_std(summary, "L21")
        return [self] if summary.noise or self.weight else [NoiseLevel(), self]

    def stopping(self, summary: Summary) -> Stopping:
        return convex.stopping(summary)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        first = convex.guess(group, shared.get("noise", 1.0))
        energy = group.pool(squared(np.asarray(first["z"])))
        local = {name: first[name] for name in ("x", "z", "back", "floor")}
        return local, {
            "energy": energy,
            "curvature": np.asarray(first["curvature"]).mean() * group.count,
        }

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        noise, curvature = shared.get("noise", 1.0), statistics["curvature"] / summary.vectors
        if self.weight is None:
            strength = math.sqrt(curvature * summary.components)
        else:
            strength = float(self.weight) * summary.x_scale / outputs.noise_level(summary, noise)
        size = np.sqrt(statistics["energy"])
        rho = convex.first_penalty(strength, 1, size, curvature)
        found = {"noise": noise, "curvature": curvature, "factor": np.ones_like(size)}
        return found | {"rho": rho, "before": rho} | Search.at(strength, not self.weight)._asdict()

    def message(self, shared: State) -> State:
        return {name: shared[name] for name in ("factor", "before", "rho", "noise")}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        return _step(group, local, message, convex.accuracy(summary))

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        objective = (
            statistics["misfit"] / 2 + shared["strength"] * np.sqrt(statistics["energy"]).sum()
        )
        misfit, size = statistics["misfit"] / summary.measurements, np.sqrt(statistics["unshrunk"])
        found, stalled = convex.shrink(shared, 1.0, 1, size, misfit, statistics["round"])
        level = outputs.noise_level(summary, shared["noise"])
        return found, outputs.record(statistics, objective * level, stalled)

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        found = outputs.signals(summary, group, local["x"], None, shared["noise"])
        if self.weight and not summary.noise:
            del found["noise_variance"]  # it was neither given nor needed
        return found | {"unshrunk": group.pool(squared(np.asarray(local["z"])))}

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        level = outputs.noise_level(summary, shared["noise"])
        # The variances of the Gaussian prior that has the same mode.
        theta = shared["factor"] * np.sqrt(statistics["unshrunk"]) / shared["strength"]
        if self.weight is None and shared["excess"] > 0.1:
            logging.getLogger("mmvdist").warning(
                "even least squares leaves %.3g times the misfit that the noise explains, so L21 "
                "did not regularise: give a larger noise_variance, None, or a weight",
                math.exp(shared["excess"]),
            )
        return {
            "method": "L21",
            "weight": self.weight or shared["strength"] * level / summary.x_scale,
            "noise_variance": level if summary.noise or not self.weight else None,
            "theta": Output(summary.row_dims, outputs.variances(summary, theta)),
        }


@jax.jit
def _step(group: Group, local: State, message: State, accuracy: Accuracy) -> tuple[State, State]:
    """The shrinkage that the driver found, then the x-update. "z" is held before its shrinkage."""
    z, rho, noise = message["factor"] * local["z"], message["rho"], message["noise"]
    dual = message["before"] * (local["z"] - z)
    gaussian = conditional(group, rho, noise)
    step = splitting.descend(gaussian, rho, local["back"], local["x"], z, dual, accuracy)
    return local | {"x": step.x, "z": step.unshrunk}, {
        "unshrunk": group.pool(squared(step.unshrunk)),
        "energy": group.pool(squared(step.coefficients)),
        "misfit": group.misfit(step.x).sum() / noise,
        "max_change": jnp.max(splitting.distance(step, local["x"], z, local["floor"])),
        "max_residual": step.residual,
    }
