"""Variance based joint sparsity. Gelb and Scarnati (2018), algorithm 1."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from mmvdist.errors import InputError
from mmvdist.linalg import compiled
from mmvdist.linalg.group import Group
from mmvdist.linalg.splitting import Search
from mmvdist.methods import convex, outputs
from mmvdist.methods.consensus import Consensus
from mmvdist.methods.noise import NoiseLevel
from mmvdist.parameters import check_choice, check_positive
from mmvdist.priors import variance_weights
from mmvdist.problem.source import VECTOR
from mmvdist.protocol import Method, Output, Stage, State, Stopping, Summary


@dataclass(frozen=True, eq=False)
class VBJS(Stage, Method):
    """One signal from several measurements of it, some of which may be false.

    Each vector is solved alone. How the solutions' coefficients vary gives a weight w for each row
    of R, and the two closest solutions show a vector to trust. With that vector's data, x minimises
    Σ_k w_k |(R x)_k|^p / p + mu · ‖F x − y‖² / 2.

    The result's `x` is that signal, with no vector dimension. It also has `weights`, `variance`,
    `chosen`, and by vector `x_separate`, `distance`, `suspicion` and `agrees`. There is no `std`.

    Args:
        p: 1 or 2.
        rule: The weights: "edges" for (3.6), or "reciprocal" for 1 / (variance + epsilon), (3.8).
        pool: Fit the data of all vectors that agree with the best one, not its data alone.
        mu: In the data's units. By default the noise sets it.
        weight: That of ‖R x‖₁ in the separate solves (2.4), as for `L21`: one, or one a vector.
        threshold: For "edges": a row is an edge if its mean size is above this part of the largest.
        epsilon: For "reciprocal". The default is 1% of the largest mean square of a coefficient.
    """

    p: int = 1
    _: KW_ONLY
    rule: Literal["edges", "reciprocal"] = "edges"
    pool: bool = False
    mu: float | None = None
    weight: Any = None
    threshold: float = 0.1
    epsilon: float | None = None

    def __post_init__(self) -> None:
        check_choice("p", self.p, (1, 2))
        check_choice("rule", self.rule, ("edges", "reciprocal"))
        check_choice("pool", self.pool, (False, True))
        for name in ("mu", "threshold", "epsilon"):
            check_positive(name, getattr(self, name))
        for each in np.asarray(self.weight, object).flat:
            check_positive("weight", each)
        if self.threshold is None or self.threshold >= 1:
            raise InputError(f"threshold is a fraction between 0 and 1, not {self.threshold}")

    def stages(self, summary: Summary) -> Sequence[Stage]:
        convex.refuse_std(summary, "VBJS")
        if summary.vectors < 2:
            raise InputError(
                "VBJS takes a variance across vectors and y has only one: give at least two "
                "measurements of the signal, or use L21 or Evidence"
            )
        if np.shape(self.weight) not in ((), (summary.vectors,)):
            raise InputError(
                f"weight has shape {np.shape(self.weight)}: give one number, or one for each of "
                f"the {summary.vectors} vectors"
            )
        last = Consensus(self, int(self.p)) if self.pool else self
        return [*([] if summary.noise else [NoiseLevel()]), Separate(self.weight), last]

    def prepare(self, summary: Summary, group: Group) -> Group:
        if group.stacked or group.rotation is not None:
            raise InputError("VBJS solves each vector alone: leave out vector_covariance")
        return super().prepare(summary, group)

    def stopping(self, summary: Summary) -> Stopping:
        return convex.stopping(summary)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        x, first = np.asarray(local["x"]), int(np.asarray(group.index)[0])
        statistics: State = variance_weights.sums(np.asarray(local["z"]))
        # The driver compares whole solutions, so each group's go there under names of their own.
        own = {"x": x, "noise": group.noise, "curvature": local["curvature"]}
        own["empty"] = ~np.asarray(local["z"]).reshape(len(x), -1).any(1)
        statistics |= {f"{name} {first:09}": values for name, values in own.items()}
        statistics["x_separate"] = Output((VECTOR, *summary.signal_dims), x * summary.x_scale)
        return local | {"dual": np.zeros_like(local["z"])}, statistics

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        x, noise, curvature, empty = (
            np.concatenate([statistics[key] for key in sorted(statistics) if key.startswith(name)])
            for name in ("x ", "noise ", "curvature ", "empty ")
        )
        spread = variance_weights.Spread.of(statistics, summary.vectors)
        verdict = variance_weights.compare(x, empty)
        used = verdict.agrees if self.pool else np.arange(summary.vectors) == verdict.best
        if self.rule == "edges":
            weights, unit, epsilon = spread.edge_weights(self.threshold), 1.0, 0.0
        else:
            epsilon = float(self.epsilon or spread.peak * summary.x_scale**2 / 100)
            weights = spread.reciprocal_weights(epsilon / summary.x_scale**2)
            unit = summary.x_scale**-2
        # What a strength of 1 in working units is as mu. Weights are held with a mean of 1.
        mean = float(weights.mean()) or 1.0
        level = float(noise[used].mean()) * shared["noise"] * summary.y_scale**2
        mu = mean * unit * summary.x_scale**self.p / level
        # The paper's mu = 1 holds where the noise moves Fᴴ y by 1. That choice, in any units,
        # stands unless it leaves a misfit three deviations above the noise's.
        paper = self.p == 1 and self.rule == "edges"
        strength = math.sqrt(curvature[used].sum()) * (mean if paper else 1)
        slack = 3 * math.sqrt(2 / (summary.measurements * used.mean())) if paper else 0.0
        search = Search.at(mu / self.mu if self.mu else strength, not self.mu, slack)
        other = f"{VECTOR}_"
        return search._asdict() | {
            "row_weights": (weights / mean).astype(summary.dtype),
            "noise": shared["noise"],
            "used": used,
            "mu": mu,
            "epsilon": epsilon,
            "curvature": float(curvature[used].mean()),
            "weights": Output(summary.row_dims, weights * unit),
            "variance": Output(summary.row_dims, outputs.variances(summary, spread.variance)),
            "distance": Output((VECTOR, other), verdict.distance * summary.x_scale),
            "suspicion": Output((VECTOR,), verdict.suspicion),
            "agrees": Output((VECTOR,), verdict.agrees),
            "chosen": Output((), verdict.best),
        }

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        places = np.flatnonzero(message["used"][np.asarray(group.index)])
        if not places.size:
            return local, {}
        local = {name: np.array(values) for name, values in local.items()}
        for name in Search._fields:
            local[name][places] = message[name]
        own, statistics = convex.solve_apart(
            compiled.single(group, places[0]),
            {name: values[places] for name, values in local.items()},
            message["row_weights"],
            int(self.p),
            message["noise"],
            message["round"],
            convex.accuracy(summary),
        )
        for name, values in own.items():
            local[name][places] = values
        return local, statistics | {name: local[name][places[0]] for name in Search._fields}

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        return shared | {name: statistics[name] for name in Search._fields}, outputs.record(
            statistics, statistics["objective"]
        )

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        used = shared["used"][np.asarray(group.index)]
        levels = outputs.noise_levels(summary, group, shared["noise"])
        return {
            "x": np.asarray(local["x"])[used].sum(0),
            "noise_variance": Output((VECTOR,), levels),
        }

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        x = statistics["x"] * (summary.x_scale / int(shared["used"].sum()))
        edges = self.rule == "edges"
        return {
            "method": "VBJS",
            "p": int(self.p),
            "rule": self.rule,
            "pool": bool(self.pool),
            "mu": self.mu or shared["mu"] / shared["strength"],
            "threshold" if edges else "epsilon": self.threshold if edges else shared["epsilon"],
            "noise_variance": outputs.noise_level(summary, shared["noise"]),
            "x": Output(summary.signal_dims, x),
        }


@dataclass(frozen=True, eq=False)
class Separate(Stage):
    """(2.4): the lasso for each vector alone."""

    weight: Any

    preliminary = True

    def stopping(self, summary: Summary) -> Stopping:
        return summary.stopping(1e-4 if summary.exact else 1e-3, 200)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        noise = shared.get("noise", 1.0)
        local = {name: np.asarray(values) for name, values in convex.guess(group, noise).items()}
        strength = np.sqrt(local["curvature"])
        if self.weight is not None:
            given = np.broadcast_to(self.weight, summary.vectors)[np.asarray(group.index)]
            levels = outputs.noise_levels(summary, group, noise)
            strength = (given * summary.x_scale / levels).astype(summary.dtype)
        local |= {"dual": np.zeros_like(local["z"]), "rho": np.ones_like(local["z"].real)}
        return local | Search.at(strength, self.weight is None)._asdict(), {}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        return {"noise": shared.get("noise", 1.0)}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        noise, number = message["noise"], message["round"]
        return convex.solve_apart(group, local, 1.0, 1, noise, number, convex.accuracy(summary))

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        return shared, outputs.record(statistics, statistics["objective"])
