"""A Dask array, cut into problems at a cost that does not grow with their number."""

import math
import uuid
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from graphlib import TopologicalSorter
from typing import Any, Self

import dask
import dask.array
import dask.threaded
import numpy as np
from dask.core import flatten, get_dependencies, quote
from dask.optimization import cull

from mmvdist.notices import log

# The results that problems share are held in memory up to this many bytes, or as many as this many
# problems have; but never beyond this share of all the data.
HELD_BYTES, HELD_PROBLEMS, HELD_SHARE = 2**27, 4, 0.25
SEVERAL = "several"  # in place of the one problem that needs a task


class LazyArray:
    """The graph of `array`, laid out once. Its first `batch_axes` axes count the problems."""

    def __init__(self, array: Any, batch_axes: int, client: Any):
        self.array, self.batch_axes = array, batch_axes
        self.graph = dict(array.__dask_graph__())
        self.edges = [np.cumsum([0, *sizes]) for sizes in array.chunks]
        self.client = client  # on whose cluster the array is persisted, if it is

    def select(self, box: Sequence[int | slice]) -> Any:
        """`array[box]`, with no tasks but its own, since those are sent to a worker."""
        firsts, chunks, within = [], [], []
        for axis, edges in enumerate(self.edges):
            side = box[axis] if axis < len(box) else slice(0, edges[-1])
            start, stop = (side.start, side.stop) if isinstance(side, slice) else (side, side + 1)
            first, end = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)
            firsts.append(int(first))
            chunks.append(self.array.chunks[axis][first:end])
            start, stop = int(start - edges[first]), int(stop - edges[first])
            within.append(slice(start, stop) if isinstance(side, slice) else start)
        name = f"chunks-{uuid.uuid4().hex}"
        aliases = {
            (name, *place): (self.array.name, *np.add(firsts, place).tolist())
            for place in np.ndindex(*map(len, chunks))
        }
        graph = cull(self.graph, list(aliases.values()))[0] | aliases
        selected = dask.array.Array(graph, name, tuple(chunks), meta=self.array._meta)
        if self.client:
            return selected[tuple(within)].compute(scheduler=self.client)
        return dask.optimize(selected[tuple(within)])[0]

    def with_shared_results(self, client: Any) -> Self:
        """A copy that holds the small results which several problems need, such as `y.std()`.

        Each problem would otherwise compute them anew, and read all the others' data for that.
        """
        client, holding = self.client or client, copy(self)
        compute = client.get if client else dask.threaded.get
        holding.graph = dict(self.graph)
        for keys in self._shared_keys():
            try:
                values = compute(cull(holding.graph, keys)[0], keys)
            except Exception as error:  # each problem that it concerns will meet it and report it
                log.info("what the problems share could not be computed ahead: %s", error)
                break
            holding.graph.update(zip(keys, map(quote, values), strict=True))
        return holding

    def _shared_keys(self) -> list[list[Any]]:
        """The tasks whose results are to be held, in groups that need only earlier groups.

        Given a mean and a result that needs it together, Dask would keep all chunks in memory
        until it had the mean.
        """
        needs = {key: get_dependencies(self.graph, key) - {key} for key in self.graph}
        order = list(TopologicalSorter(needs).static_order())
        held = self._worth_holding(needs, reversed(order))
        depth: dict[Hashable, int] = {}
        groups = defaultdict(list)
        for key in order:
            depth[key] = max((depth[one] + (one in held) for one in needs.get(key, ())), default=0)
            if key in held:
                groups[depth[key]].append(key)
        return [groups[number] for number in sorted(groups)]

    def _worth_holding(self, needs: dict[Any, set], last_first: Iterable[Any]) -> set[Hashable]:
        """The last tasks that several problems need, the smallest arrays first while they fit."""
        array, axes = self.array, self.batch_axes
        each = array.nbytes / math.prod(array.shape[:axes])
        room = min(max(HELD_BYTES, HELD_PROBLEMS * each), HELD_SHARE * array.nbytes)
        sizes = _sizes(array.__dask_graph__())
        user: dict[Hashable, Hashable] = {}  # which problem needs each task
        for key in flatten(array.__dask_keys__()):
            place = key[1 : 1 + axes]
            problems = math.prod(array.chunks[axis][at] for axis, at in enumerate(place))
            user[key] = place if problems == 1 else SEVERAL
        shared = defaultdict(list)  # by the name of their array
        for key in filter(user.__contains__, last_first):
            name = key[0] if isinstance(key, tuple) else key
            if user[key] == SEVERAL and needs.get(key) and sizes.get(name, math.inf) <= room:
                shared[name].append(key)
                continue
            for needed in needs.get(key, ()):
                user[needed] = user[key] if user.get(needed, user[key]) == user[key] else SEVERAL
        held = set()
        for name in sorted(shared, key=sizes.__getitem__):
            if (room := room - sizes[name]) >= 0:
                held.update(shared[name])
        return held


def _sizes(graph: Any) -> dict[str, float]:
    """The bytes of each array on the way to a Dask array, by its name."""
    notes = {name: layer.collection_annotations or {} for name, layer in graph.layers.items()}
    return {
        name: math.prod(note["shape"]) * np.dtype(note["dtype"]).itemsize
        for name, note in notes.items()
        if "shape" in note and "dtype" in note
    }
