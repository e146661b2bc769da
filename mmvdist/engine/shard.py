"""One worker's shard of a problem: its vectors, their states, and the calls that it answers."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mmvdist.engine import checkpoints, heap, release_0_1, states
from mmvdist.engine.hashes import digest
from mmvdist.engine.job import Job
from mmvdist.engine.pieces import Piece, as_pieces, write_whole_files
from mmvdist.engine.survey import Survey, normalised, survey
from mmvdist.errors import InputError, RunError
from mmvdist.io.store.location import Location
from mmvdist.linalg import Group
from mmvdist.precision import precision
from mmvdist.problem.batch import Batch, Vectors
from mmvdist.protocol import ProblemInfo, Result


class Answer(NamedTuple):
    """What a shard sends back to the driver."""

    statistics: Any = None
    pieces: tuple[Piece, ...] = ()
    attributes: Mapping[str, Any] = {}
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    residuals: Any = None
    seconds: float = 0.0  # that the slowest worker took


def combine(answers: Iterable[Answer], store: Location | None = None) -> Answer:
    """Reduce the answers in order. Pieces go into any `store` once they make up a whole file."""
    total = Answer()
    for answer in answers:
        total = Answer(
            states.reduce(total.statistics, answer.statistics),
            write_whole_files(total.pieces + answer.pieces, store),
            {**answer.attributes, **total.attributes},
            total.warnings + answer.warnings,
            total.doubts + answer.doubts,
            states.reduce(total.residuals, answer.residuals),
            max(total.seconds, answer.seconds),
        )
    return total


def vector_hash(vector: int, array: np.ndarray) -> int:
    return int(digest((vector, array)), 16)


class Shard:
    def __init__(self, job: Job, selected: Vectors, vectors: range):
        self.job, self.selected, self.vectors = job, selected, vectors
        self.groups: list[Group] = []
        self.states: list[Any] = []

    @classmethod
    def of(cls, batch: Batch, job: Job, vectors: range | None = None) -> "Shard":
        """The shard with these `vectors` of the job's problem, or all. Nothing is read yet."""
        vectors = range(batch.vectors) if vectors is None else vectors
        return cls(job, batch.select(job.index, vectors), vectors)

    def answer(self, call: str, *arguments: Any) -> Answer:
        """The driver's call of one of the public methods below, by its name."""
        return getattr(self, call)(*arguments) or Answer()

    def checkpointed(self) -> None:
        """A single shard has no workers to gain."""

    def _read(self, hashed: bool) -> tuple[list[np.ndarray], Counter[str]]:
        """The data, and the hash of each input: a sum over vectors, however they are sharded."""
        if self.job.entry:
            heap.trim()
        hashes = Counter[str]()
        try:
            data = self.selected.read()
            if hashed:
                hashes["data"] = sum(map(vector_hash, self.vectors, data))
                for name, vector, array in self.selected.other_inputs():
                    hashes[name] += vector_hash(vector, array)
        except (InputError, RunError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"the data cannot be read ({error}): a chunk may be damaged or out of this "
                "worker's reach; restore it, or convert the source again"
            ) from error
        return data, hashes

    def hashes(self) -> Answer:
        return Answer(Survey(self._read(hashed=True)[1]))

    def survey(self) -> Answer:
        """Read the vectors. Only a run with a store can be resumed, and so needs their hashes."""
        self.job.check_store()
        data, hashes = self._read(hashed=self.job.store is not None)
        centres = self.job.method._ignores_offsets and not self.job.begun_by_0_1
        self.groups = (self.selected.centred() if centres else self.selected).groups(data)
        return combine([Answer(Survey(hashes)), *(Answer(survey(group)) for group in self.groups)])

    def normalise(self, info: ProblemInfo) -> None:
        self.info, self.stages = info, self.job.method.stages(info)
        self.single = np.finfo(self.groups[0].y.dtype).bits == 32
        self.spans = [range(group.index[0], group.index[-1] + 1) for group in self.groups]
        with precision(info.dtype):
            self.groups = [normalised(group, info) for group in self.groups]
        self.restore(None)

    def enter_stage(self, number: int) -> None:
        stage = self.stages[number]
        self.method, self.info = stage.method, replace(self.info, tolerance=stage.tolerance or 0.0)
        with precision(self.info.dtype):
            self.groups = [self.method.prepare(self.info, group) for group in self.groups]

    def init_local(self, shared: Any) -> Answer:
        return self._each(self.method.init_local, self.info, shared)

    def local_step(self, number: int, shared: Any) -> Answer:
        return self._each(self.method.local_step, replace(self.info, round=number), shared)

    def local_result(self, shared: Any) -> Answer:
        def hook(info: ProblemInfo, group: Group, local: Any, shared: Any) -> Any:
            return local, self.job.method.local_result(info, group, local, shared)

        self.job.check_store()
        return self._each(hook, self.info, shared)

    def _each(self, hook: Callable[..., Any], info: ProblemInfo, shared: Any) -> Answer:
        def answer(place: int) -> Answer:
            self.states[place], result = hook(info, self.groups[place], self.states[place], shared)
            if not isinstance(result, Result):
                return Answer(states.on_host(result))
            pieces = as_pieces(result.variables, self.job, self.single, self.spans[place].start)
            statistics, attributes = states.on_host((result.statistics, result.attributes))
            verdict = result.warnings, result.doubts, result.residuals
            return Answer(statistics, pieces, attributes, *verdict)

        with precision(info.dtype):
            return combine(map(answer, range(len(self.groups))), self.job.store)

    def outdated(self) -> Answer:
        """A warning if the restored states are those of another model than the groups have."""
        if all(map(release_0_1.fits, self.groups, self.states)):
            return Answer()
        return Answer(warnings=("the checkpoint is from before this scan had coil sensitivities",))

    def save(self, folder: Location) -> None:
        self.job.check_store()
        for span, state in zip(self.spans, self.states, strict=True):
            checkpoints.save_local(folder, span, states.flatten(state, self.method.Local))

    def restore(self, folder: Location | None, stage: int = 0) -> None:
        """Take up that stage's states from `folder`, or with None drop all states."""
        arrays = [checkpoints.load_local(folder, span) if folder else {} for span in self.spans]
        arrays = [release_0_1.widened(own, self.info.dtype) for own in arrays]
        self.states = [states.unflatten(own, self.stages[stage].method.Local) for own in arrays]
