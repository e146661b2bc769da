"""One x for the data of several vectors, which may lie on different workers."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg import compiled, splitting
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import conditional
from mmvdist.linalg.group import Group
from mmvdist.methods import convex, outputs
from mmvdist.operators import Identity, Stack
from mmvdist.operators.base import signs
from mmvdist.protocol import Stage, State, Stopping, Summary

# The penalty that ties the copies of x together, as a part of the data's curvature.
TIE = 0.2


@dataclass(frozen=True, eq=False)
class Consensus(Stage):
    """The weighted ℓp solve by consensus ADMM: each vector's (R x, x) is tied to one (z, mean).

    `single` is the stage for one vector. Its start gives "used", "row_weights" and the `Search`.
    """

    single: Stage
    p: int

    def stopping(self, summary: Summary) -> Stopping:
        return self.single.stopping(summary)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        _, statistics = self.single.begin(summary, group, local, shared)
        z, x = (np.asarray(local[name]).reshape(group.count, -1) for name in ("z", "x"))
        probe = np.broadcast_to(signs(group.shape), np.shape(local["x"])).astype(x.dtype)
        marks = np.asarray(compiled.coefficients(group, probe)).real.reshape(group.count, -1)
        statistics |= {"max_mark": marks.max(0), "max_negated": -marks.min(0)}
        statistics["max_row_energy"] = np.asarray(local["row_energy"]).max()
        kept = {name: local[name] for name in ("x", "back", "floor")}
        return kept | {"z": np.hstack([z, x])}, statistics

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        highest, lowest = statistics["max_mark"], -statistics["max_negated"]
        if (highest - lowest).max() > 1e-4 * abs(highest).max():
            raise InputError("pool=True fits one signal: give one transform for all vectors")
        shared = self.single.start(summary, shared, statistics)
        weights = shared["row_weights"].ravel()
        size = np.sqrt(statistics["squares"].ravel() / summary.vectors).astype(summary.dtype)
        share = weights * (shared["strength"] / int(shared["used"].sum()))
        rho = convex.first_penalty(share, self.p, size, shared["curvature"])
        tie = TIE * shared["curvature"] * statistics["max_row_energy"]
        return shared | {"row_weights": weights, "rho": rho, "before": rho, "tie": tie}

    def message(self, shared: State) -> State:
        names = ("used", "rho", "before", "tie", "noise", "common")
        return {name: shared[name] for name in names if name in shared}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        if not message["used"][np.asarray(group.index)].any():
            return local, {}
        # In the first round each vector follows its own solution.
        common = np.broadcast_to(
            message["common"] if message["round"] else local["z"], local["z"].shape
        )
        return _step(group, local, message | {"common": common}, convex.accuracy(summary))

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        count, weights = int(shared["used"].sum()), shared["row_weights"]
        z, x = np.split(statistics["unshrunk"] / count, [len(weights)])
        misfit = statistics["misfit"] / statistics["measurements"]
        found, stalled = convex.shrink(
            shared, weights / count, self.p, abs(z), misfit, statistics["round"]
        )
        z = np.asarray(found["factor"]) * z
        penalty = shared["strength"] * np.sum(weights * abs(z) ** self.p) / self.p
        record = outputs.record(statistics, statistics["misfit"] / 2 + penalty, stalled)
        return found | {"common": np.concatenate([z, x])}, record


@jax.jit
def _step(group: Group, local: State, message: State, accuracy: Accuracy) -> tuple[State, State]:
    group = replace(group, transform=Stack([group.transform, Identity(group.shape)]))
    ties = jnp.full(local["x"][0].size, message["tie"])
    rho, before = (jnp.concatenate([message[name], ties]) for name in ("rho", "before"))
    z, used = message["common"], message["used"][group.index]
    gaussian, dual = conditional(group, rho, message["noise"]), before * (local["z"] - z)
    step = splitting.descend(gaussian, rho, local["back"], local["x"], z, dual, accuracy)
    return local | {"x": step.x, "z": step.unshrunk}, {
        "unshrunk": (used[:, None] * step.unshrunk).sum(0),
        "misfit": (used * group.misfit(step.x)).sum() / message["noise"],
        "measurements": (used * group.counts).sum(),
        "max_change": (used * splitting.distance(step, local["x"], z, local["floor"])).max(),
        "max_residual": step.residual,
    }
