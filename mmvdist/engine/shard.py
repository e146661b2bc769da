"""One worker's shard of a problem: its vectors, their states, and the calls that it answers."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mmvdist.engine import heap, states
from mmvdist.engine.job import Box, Job
from mmvdist.engine.storage import checkpoints
from mmvdist.engine.storage.hashes import digest
from mmvdist.engine.storage.integrity import is_intact, joined
from mmvdist.engine.storage.pieces import Piece, as_pieces, extent, write_whole_files
from mmvdist.errors import InputError, RunError
from mmvdist.io.store.location import Location
from mmvdist.messages import Gathered, LearnedOperator, ProblemInfo, Result, State
from mmvdist.methods.stages import stages_of
from mmvdist.noise.model import Whitening
from mmvdist.outputs import AnyGroup, with_empty_vectors
from mmvdist.precision import precision
from mmvdist.problem.batch import Batch, Vectors
from mmvdist.reductions import Concatenated, Max, numbers_on_host, on_host, reduce
from mmvdist.survey import Survey

# Their names in a checkpoint, which no field of a named tuple can have.
WHITENING, OPERATOR = "_whitening", "_operator"


class Answer(NamedTuple):
    """What a shard sends back to the driver."""

    statistics: State = None
    pieces: tuple[Piece, ...] = ()
    attributes: Mapping[str, Any] = {}
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    residuals: State = None
    # Where the pieces lie in a store, also those that are written by now.
    written: Mapping[str, Box | None] = {}
    seconds: float = 0.0  # that the slowest worker took


class Arrays(NamedTuple):
    """The local states as a checkpoint holds them."""

    by_name: Concatenated[dict[str, np.ndarray]]


class Losses(NamedTuple):
    any: Max[bool]


def combine(answers: Iterable[Answer], store: Location | None = None) -> Answer:
    """Reduce the answers in order. Pieces go into any `store` once they make up a whole file."""
    total = Answer()
    for answer in answers:
        total = Answer(
            reduce(total.statistics, answer.statistics),
            write_whole_files(total.pieces + answer.pieces, store),
            _merged(total.attributes, answer.attributes),
            total.warnings + answer.warnings,
            total.doubts + answer.doubts,
            reduce(total.residuals, answer.residuals),
            joined(total.written, answer.written),
            max(total.seconds, answer.seconds),
        )
    return total


def _merged(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    both = {**later, **earlier}
    for name in earlier.keys() & later.keys():
        if isinstance(earlier[name], Gathered):
            both[name] = Gathered(earlier[name].share + later[name].share)
    return both


def vector_hash(vector: int, array: np.ndarray) -> int:
    return int(digest((vector, array)), 16)


def _as_learned(
    group: AnyGroup, operator: LearnedOperator | None, whitening: Whitening | None
) -> AnyGroup:
    """`group` with what the stages so far have learned of its operator and its noise."""
    if operator is not None:
        errors = np.stack([group.signal(one) for one in operator.errors.swapaxes(0, 1)])
        group = group.with_parameters(operator.table()).with_errors(errors)
    return group.whitened(whitening) if whitening else group


class Shard:
    def __init__(self, job: Job, selected: Vectors, vectors: range):
        self.job, self.selected, self.vectors = job, selected, vectors
        self.groups: Sequence[AnyGroup] = []
        self.states: list[State] = []
        self.whitenings: list[Whitening | None] = []  # once a stage has learned the noise's model
        self.operators: list[LearnedOperator | None] = []  # likewise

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

    def losses(self) -> Answer:
        """The first shard looks at all that an earlier run has written of this problem."""
        job = self.job
        if job.store is None or self.vectors.start:
            return Answer()
        job.check_store()
        return Answer(Losses(not is_intact(job.store, job.written, job.index)))

    def survey(self) -> Answer:
        """Read the vectors. Only a run with a store can be resumed, and so needs their hashes."""
        self.job.check_store()
        data, hashes = self._read(hashed=self.job.store is not None)
        method, selected = self.job.method, self.selected
        if method._ignores_offsets:
            selected = selected.centred()
        empty = selected.empty(data) if method._skips_empty_vectors else ()
        self.groups = selected.groups_without(empty, data) if empty else selected.groups(data)
        surveys = [group.survey() for group in self.groups]
        self.single = any(survey.single for survey in surveys)
        own = Survey(hashes, empty=np.array(empty, int), rim=selected.rim(data))
        return combine(map(Answer, [own, *surveys]))

    def normalise(self, info: ProblemInfo) -> None:
        self.info, self.stages = info, stages_of(self.job.method, info)
        self.spans = [range(group.index[0], group.index[-1] + 1) for group in self.groups]
        with precision(info.dtype):
            self.groups = [group.normalised(info) for group in self.groups]
        self.restore(None)

    def enter_stage(self, number: int) -> None:
        stage = self.stages[number]
        self.method, self.info = stage.method, replace(self.info, tolerance=stage.tolerance or 0.0)
        with precision(self.info.dtype):
            groups = map(_as_learned, self.groups, self.operators, self.whitenings)
            self.prepared = [self.method.prepare(self.info, group) for group in groups]

    def init_local(self, shared: State) -> Answer:
        return self._each(self.method.init_local, self.info, shared)

    def local_step(self, number: int, shared: State) -> Answer:
        return self._each(self.method.local_step, replace(self.info, round=number), shared)

    def local_result(self, shared: State) -> Answer:
        def hook(info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> State:
            return local, self.job.method.local_result(info, group, local, shared)

        return self._each(hook, self.info, shared)

    def _each(self, hook: Callable[..., Any], info: ProblemInfo, shared: State) -> Answer:
        def answer(place: int) -> Answer:
            group, local = self.prepared[place], self.states[place]
            self.states[place], result = hook(info, group, local, shared)
            if not isinstance(result, Result):
                return Answer((numbers_on_host if self.method._keeps_arrays else on_host)(result))
            self.whitenings[place] = result.whitening or self.whitenings[place]
            self.operators[place] = result.operator or self.operators[place]
            variables = with_empty_vectors(info, result.variables)
            pieces = as_pieces(variables, self.job, self.single, self.spans[place].start)
            statistics, attributes = on_host((result.statistics, result.attributes))
            verdict = result.warnings, result.doubts, result.residuals
            reply = Answer(statistics, pieces, attributes, *verdict)
            if not (pieces and self.job.store):
                return reply
            self.job.check_store()
            return reply._replace(written=extent(pieces))

        with precision(info.dtype):
            return combine(map(answer, range(len(self.groups))), self.job.store)

    def _arrays(self, place: int) -> dict[str, np.ndarray]:
        arrays = states.flatten(self.states[place], self.method.Local)
        arrays |= states.flatten(self.whitenings[place], Whitening, WHITENING)
        return arrays | states.flatten(self.operators[place], LearnedOperator, OPERATOR)

    def save(self, folder: Location) -> None:
        self.job.check_store()
        for place, span in enumerate(self.spans):
            checkpoints.save_local(folder, span, self._arrays(place))

    def arrays(self) -> Answer:
        """What `save` would write."""
        return combine(Answer(Arrays(self._arrays(place))) for place in range(len(self.spans)))

    def restore(self, folder: Location | None, stage: int = 0) -> None:
        """Take up that stage's states from `folder`, or with None drop all states."""
        self._take_up(
            [checkpoints.load_local(folder, s) if folder else {} for s in self.spans], stage
        )

    def restore_start(self) -> None:
        assert self.job.start is not None
        position, _, local = self.job.start
        arrays = [{name: own[s.start : s.stop] for name, own in local.items()} for s in self.spans]
        self._take_up(arrays, position.stage)

    def _take_up(self, arrays: list[dict[str, np.ndarray]], stage: int) -> None:
        self.whitenings = [states.unflatten(own, Whitening, WHITENING) for own in arrays]
        self.operators = [states.unflatten(own, LearnedOperator, OPERATOR) for own in arrays]
        learned = WHITENING, OPERATOR
        rest = [{k: v for k, v in own.items() if not k.startswith(learned)} for own in arrays]
        self.states = [states.unflatten(own, self.stages[stage].method.Local) for own in rest]
