"""One worker's share of a problem: its vectors, their state, and the calls that it answers."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mmvdist.engine import checkpoints, heap
from mmvdist.engine.fingerprints import digest_of_data
from mmvdist.engine.job import Job
from mmvdist.engine.pieces import Piece, deliver
from mmvdist.errors import InputError
from mmvdist.io.store import Location
from mmvdist.linalg.group import Group
from mmvdist.operators.base import squared
from mmvdist.precision import precision
from mmvdist.problem.source import Part
from mmvdist.protocol import State, Summary

Reply = tuple[State, list[Piece]]

# A forward operator is rescaled only if its gain is beyond this factor from 1.
GAIN = 1e3


def combine(replies: Iterable[Reply]) -> Reply:
    total: State = {}
    pieces: list[Piece] = []
    for statistics, more in replies:
        pieces += more
        for name, value in statistics.items():
            if name not in total or name in ("layout", "warning"):
                total[name] = value
            elif name.startswith("max_"):
                largest = np.maximum(total[name], value)
                total[name] = largest if largest.ndim else largest.item()
            else:
                total[name] = total[name] + value
    return total, pieces


class Share:
    def __init__(self, job: Job, part: Part, vectors: range):
        self.job, self.part, self.vectors = job, part, vectors
        self.groups: list[Group] = []
        self.states: list[State] = []

    def answer(self, call: str, *arguments: Any) -> Reply:
        return getattr(self, call)(*arguments)

    def checkpointed(self) -> None:
        """A single share has no workers to gain."""

    def _read(self) -> list[np.ndarray]:
        if self.job.entry:
            heap.give_back()
        try:
            return self.part.read()
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"the data cannot be read ({error}): a chunk may be damaged or out of this "
                "worker's reach; restore it, or convert the source again"
            ) from error

    def digest(self) -> Reply:
        return {"digest": digest_of_data(self._read(), self.vectors)}, []

    def survey(self) -> Reply:
        """Read the vectors, and report what `summarise` needs."""
        self.job.check_store()
        data = self._read()
        self.groups = self.part.groups(data)
        totals, _ = combine((_survey(group), []) for group in self.groups)
        # Only a run with a store can be resumed, and so needs to know its data again.
        return totals | {"digest": digest_of_data(data, self.vectors) if self.job.store else 0}, []

    def normalise(self, summary: Summary) -> Reply:
        self.summary, self.stages = summary, self.job.method.stages(summary)
        self.single = np.finfo(self.groups[0].y.dtype).bits == 32
        self.firsts = [int(group.index[0]) for group in self.groups]
        with precision(summary.dtype):
            prepare = self.job.method.prepare
            self.groups = [prepare(summary, _normalised(group, summary)) for group in self.groups]
        self.states = [{} for _ in self.groups]
        return {}, []

    def begin(self, stage: int, shared: State) -> Reply:
        return self._each(self.stages[stage].begin, shared)

    def step(self, stage: int, message: State) -> Reply:
        return self._each(self.stages[stage].step, message)

    def finish(self, shared: State) -> Reply:
        def finish(summary: Summary, group: Group, local: State, shared: State) -> Any:
            return local, self.job.method.finish(summary, group, local, shared)

        self.job.check_store()
        return self._each(finish, shared)

    def _each(self, step: Any, message: State) -> Reply:
        def reply(place: int) -> Reply:
            self.states[place], found = step(
                self.summary, self.groups[place], self.states[place], message
            )
            return deliver(found, self.job, self.single, self.firsts[place])

        with precision(self.summary.dtype):
            return combine(map(reply, range(len(self.groups))))

    def _spans(self) -> list[range]:
        return [range(i, i + g.count) for i, g in zip(self.firsts, self.groups, strict=True)]

    def save(self, folder: Location) -> Reply:
        self.job.check_store()
        for span, state in zip(self._spans(), self.states, strict=True):
            checkpoints.save_local(folder, span, state)
        return {}, []

    def restore(self, folder: Location | None) -> Reply:
        """Take up the states in `folder`, or with None drop them."""
        self.states = [checkpoints.load_local(folder, s) if folder else {} for s in self._spans()]
        return {}, []


def _survey(group: Group) -> State:
    operators = range(group.count if group.own_forward else 1)
    gain = np.mean([group.single(place).forward.gain() ** 2 for place in operators])
    transform = group.single(0).transform
    return {
        "energy": sum(float(squared(abs(y).astype(float)).sum()) for y in group.y),
        "measurements": float(group.counts.sum()),
        "noise": float(group.noise.sum()),
        "gain": float(gain) * group.count,
        "count": group.count,
        "max_single": np.finfo(group.y.dtype).bits == 32,
        "layout": {
            "shape": group.shape,
            "rows": group.rows,
            "leverage": transform.leverage(),
            "real": group.real,
            "parts": 1 if group.real and not transform.is_complex else 2,
            "exact": group.small,
            "dtype": np.dtype(float) if group.small else np.finfo(group.y.dtype).dtype,
            "noise": group.noise_known,
        },
    }


def summarise(job: Job, totals: State) -> Summary:
    if not totals["gain"] or not totals["measurements"]:
        raise InputError("the forward operator measures nothing: check its entries or its mask")
    # Class labels sit in the potentials, which leaves y zero and its noise to set the scale.
    labelled = totals["layout"]["noise"] and getattr(job.method, "labelled", False)
    if not totals["energy"] and not labelled:
        raise InputError("the measured data are all zero: check that the right array was given")
    y_scale = math.sqrt(
        totals["energy"] / totals["measurements"] or totals["noise"] / totals["count"]
    )
    if not math.isfinite(y_scale):
        raise InputError("the data hold NaN or infinity, or their squares overflow: rescale them")
    gain, layout = math.sqrt(totals["gain"] / totals["count"]), totals["layout"]
    noise = totals["noise"] / totals["count"] / y_scale**2 if layout["noise"] else None
    return Summary(
        request=job.request,
        entry=job.entry,
        vectors=job.vectors,
        measurements=totals["measurements"],
        y_scale=y_scale,
        x_scale=y_scale if 1 / GAIN < gain < GAIN else y_scale / gain,
        **layout | {"noise": noise},
    )


def _normalised(group: Group, summary: Summary) -> Group:
    """`group` in working units, on the device."""
    dtype = np.result_type(summary.dtype, group.y.dtype)
    forward = group.forward
    if summary.x_scale != summary.y_scale:
        forward = forward * (summary.x_scale / summary.y_scale)
        if group.own_forward:
            forward = eqx.tree_at(lambda f: f.factor, forward, np.full(group.count, forward.factor))  # type: ignore[attr-defined]
    y = group.y.astype(dtype, copy=False) / summary.y_scale
    noise = group.noise / summary.y_scale**2 if group.noise_known else group.noise
    return jax.device_put(replace(group, y=y, noise=noise, forward=forward))
