"""The loop of IAS and GSBL: minimise over x with θ fixed, then over θ with x fixed."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax import Array

from mmvdist.errors import InputError
from mmvdist.linalg import compiled
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.conditional import conditional
from mmvdist.linalg.group import Group, change
from mmvdist.methods import outputs
from mmvdist.methods.noise import NoiseLevel
from mmvdist.operators.base import squared
from mmvdist.parameters import check_choice, check_positive, per_row
from mmvdist.problem.source import VECTOR
from mmvdist.protocol import Method, Output, Stage, State, Stopping, Summary

Sharing = Literal["joint", "separate", "sequential"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Alternating(Stage, Method):
    """A MAP estimate with one θ for all vectors. A subclass gives the hyper-prior.

    `components` is the number of real values that share a θ, and `energy` the sum of their squares.
    """

    sharing: Sharing = "joint"
    group_covariance: Any = field(default=None, repr=False)
    data_weight: float = 1.0

    if TYPE_CHECKING:  # a subclass's field, in its own place among the positional ones

        @property
        def vartheta(self) -> Any: ...

    # θ is a variance (1) or a precision (−1).
    _power = 1

    def __post_init__(self) -> None:
        check_choice("sharing", self.sharing, ("joint", "separate", "sequential"))
        check_positive("vartheta", self.vartheta, per_row=True)
        check_positive("data_weight", self.data_weight)
        if self.sharing != "joint" and self.group_covariance is not None:
            raise InputError("group_covariance couples the vectors: use it with sharing='joint'")

    @abstractmethod
    def _eta(self, components: int) -> float:
        """The objective's coefficient of −Σ log θ. Raises `InputError` if θ could be negative."""

    @abstractmethod
    def _default_vartheta(self, components: int, variance: Any) -> Any:
        """ϑ for coefficients whose mean square is `variance`."""

    @abstractmethod
    def _mode(self, components: int, vartheta: Any, energy: np.ndarray) -> np.ndarray:
        """The best θ for this energy."""

    @abstractmethod
    def _penalty(self, ratio: np.ndarray) -> np.ndarray:
        """The hyper-prior's exponent, at θ/ϑ."""

    @abstractmethod
    def _parameters(self, components: int, largest: float) -> State:
        """The result's attributes, given the largest θ/ϑ."""

    def _components(self, summary: Summary) -> int:
        return summary.components if self.sharing == "joint" else summary.parts

    def _unit(self, summary: Summary) -> float:
        """One working unit of θ, in the data's units."""
        return summary.x_scale ** (2 * self._power)

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        return 1 / theta if self._power == 1 else theta

    def stages(self, summary: Summary) -> Sequence[Stage]:
        self._eta(self._components(summary))
        if self.vartheta is not None:
            per_row("vartheta", self.vartheta, summary.rows)
        return [*([] if summary.noise else [NoiseLevel()]), *self._loops(summary)]

    def _loops(self, summary: Summary) -> Sequence[Stage]:
        if self.sharing == "joint":
            return [self]
        turns = [None] if self.sharing == "separate" else range(summary.vectors)
        return [Unshared(self, turn) for turn in turns]

    def _first(self, summary: Summary, energy: np.ndarray) -> tuple[np.ndarray, Any]:
        """The first θ, and ϑ, from the energy of the back-projection."""
        components = self._components(summary)
        if self.vartheta is None:
            variance = max(float(energy.mean()) / components, 1e-12)
            theta = (energy / components + variance) ** self._power
            return theta, self._default_vartheta(components, variance)
        vartheta = per_row("vartheta", self.vartheta, summary.rows) / self._unit(summary)
        if np.ndim(vartheta):
            vartheta = vartheta.astype(summary.dtype)
        return np.full(summary.rows, 1 / self._unit(summary), summary.dtype), vartheta

    def _improve(self, summary: Summary, vartheta: Any, energy: np.ndarray) -> tuple[Any, float]:
        """The next θ, and all of the objective in the data's units but for the misfit."""
        components = self._components(summary)
        theta = self._mode(components, vartheta, energy)
        eta = self._eta(components)
        terms = energy * self._weights(theta) / 2 + self._penalty(theta / vartheta)
        logs = float(np.log(theta).sum()) + theta.size * np.log(self._unit(summary))
        return theta, float(terms.sum()) - eta * logs

    def _accuracy(self, summary: Summary) -> Accuracy:
        # θ moves anyway, so a round need only cut the error that the last move left.
        return Accuracy((self.stopping(summary).tolerance or 0.0) / 100, 100, 0.3)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        x, back, energy = compiled.guess(group)
        return {"x": local.get("x", x), "back": back}, {"energy": energy}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        theta, vartheta = self._first(summary, statistics["energy"])
        noise = shared.get("noise", 1.0)
        return {"theta": shared.get("theta", theta), "vartheta": vartheta, "noise": noise}

    def message(self, shared: State) -> State:
        return {"weights": self._weights(shared["theta"]), "noise": shared["noise"]}

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        noise = message["noise"] / self.data_weight
        x, statistics = _step(group, local, message["weights"], noise, self._accuracy(summary))
        return local | {"x": x}, statistics

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        theta, prior = self._improve(summary, shared["vartheta"], statistics["energy"])
        return shared | {"theta": theta}, outputs.record(
            statistics, statistics["misfit"] / 2 + prior
        )

    def finish(self, summary: Summary, group: Group, local: State, shared: State) -> State:
        theta = shared["theta"] if self.sharing == "joint" else np.asarray(local["theta"])
        found = outputs.signals(summary, group, local["x"], self._weights(theta), shared["noise"])
        if self.sharing != "joint":
            dims, unit = (VECTOR, *summary.row_dims), self._unit(summary)
            found["theta"] = Output(dims, theta.astype(float) * unit)
            if self.vartheta is None:
                found["vartheta"] = Output(
                    (VECTOR,), local["vartheta"].astype(float).ravel() * unit
                )
            found["max_ratio"] = np.max(theta / local["vartheta"])
        return found

    def conclude(self, summary: Summary, shared: State, statistics: State) -> State:
        found: State = {"sharing": self.sharing, "data_weight": self.data_weight}
        found["noise_variance"] = outputs.noise_level(summary, shared["noise"])
        vartheta = (
            None if self.vartheta is None else per_row("vartheta", self.vartheta, summary.rows)
        )
        if self.sharing == "joint":
            unit = self._unit(summary)
            found["theta"] = Output(summary.row_dims, shared["theta"].astype(float) * unit)
            vartheta = shared["vartheta"] * unit if vartheta is None else vartheta
            statistics = {"max_ratio": np.max(shared["theta"] / shared["vartheta"])}
        if vartheta is not None:
            found["vartheta"] = (
                Output(summary.row_dims, vartheta) if np.ndim(vartheta) else vartheta
            )
        return found | self._parameters(self._components(summary), statistics["max_ratio"])


@dataclass(frozen=True, eq=False)
class Unshared(Stage):
    """The same loop with a θ for each vector, which stays on its worker.

    With `turn`, only that vector moves, starting from the θ of the one before it (section 6.5).
    """

    method: Alternating
    turn: int | None

    @property
    def preliminary(self) -> bool:
        return self.method.preliminary

    def stopping(self, summary: Summary) -> Stopping:
        return self.method.stopping(summary)

    def begin(
        self, summary: Summary, group: Group, local: State, shared: State
    ) -> tuple[State, State]:
        if group.stacked or group.rotation is not None:
            raise InputError("vector_covariance couples the vectors: use it with sharing='joint'")
        if self.turn:
            # The worker that holds the vector before this one hands its θ on.
            before = np.asarray(group.index) == self.turn - 1
            return local, {"handed": local["theta"][before].sum(0)}
        x, back, _ = compiled.guess(group)
        energies = squared(np.asarray(compiled.coefficients(group, x)))
        theta, vartheta = zip(*(self.method._first(summary, e) for e in energies), strict=True)
        rows = summary.rows if np.ndim(vartheta[0]) else [1] * len(summary.rows)
        scales = np.array(vartheta, summary.dtype).reshape(-1, *rows)
        carried = {name: local[name] for name in ("x", "theta") if name in local}
        return {"x": x, "back": back, "theta": np.stack(theta), "vartheta": scales} | carried, {}

    def start(self, summary: Summary, shared: State, statistics: State) -> State:
        return {"noise": shared.get("noise", 1.0)} | statistics

    def step(
        self, summary: Summary, group: Group, local: State, message: State
    ) -> tuple[State, State]:
        if self.turn is None:
            return self._move(summary, group, local, message["noise"])
        places = np.flatnonzero(np.asarray(group.index) == self.turn)
        if not places.size:
            return local, {}
        own = {name: np.asarray(values)[places] for name, values in local.items()}
        if "handed" in message:
            own["theta"] = message["handed"][None]
        own, statistics = self._move(
            summary, compiled.single(group, places[0]), own, message["noise"]
        )
        local = {name: np.array(values) for name, values in local.items()}
        for name, values in own.items():
            local[name][places] = values
        return local, statistics

    def _move(
        self, summary: Summary, group: Group, local: State, noise: float
    ) -> tuple[State, State]:
        method = self.method
        weights, accuracy = method._weights(local["theta"]), method._accuracy(summary)
        state = {"x": local["x"], "back": local["back"]}
        x, statistics = _step(group, state, weights, noise / method.data_weight, accuracy)
        energy = squared(np.asarray(compiled.coefficients(group, x)))
        theta, prior = method._improve(summary, local["vartheta"], energy)
        del statistics["energy"]
        return local | {"x": x, "theta": theta}, statistics | {"prior": prior}

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        objective = statistics["misfit"] / 2 + statistics["prior"]
        return {"noise": shared["noise"]}, outputs.record(statistics, objective)


@jax.jit
def _step(
    group: Group, local: State, weights: Array, noise: Any, accuracy: Accuracy
) -> tuple[Array, State]:
    gaussian = conditional(group, weights, noise)
    x, residual = gaussian.solve(gaussian.data_term(local["back"]), local["x"], accuracy)
    return x, {
        "energy": group.energy(x),
        "misfit": group.misfit(x).sum() / noise,
        "max_change": change(x, local["x"]),
        "max_residual": residual,
    }
