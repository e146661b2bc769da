"""`Rounds`: the hooks that the engine calls. The public `Method` explains them."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from numpy.typing import NDArray

from mmvdist.messages import ProblemInfo, Reply, Result, Round, Stage, State
from mmvdist.outputs import AnyGroup
from mmvdist.parameters import Settings
from mmvdist.reductions import ABSENT


class Shared(NamedTuple):
    """The shared state with which every run begins, and that of `Method`'s usual round."""

    theta: NDArray = ABSENT
    noise_factor: float = 1.0  # on the groups' noise variances; it is 1 if those are known


class Rounds(Settings):
    """A loop of rounds in which nothing happens but `global_step`. It needs no JAX.

    Stages that only serve another method derive from this, as do the rounds of `ImagePrior`.
    """

    Local: ClassVar[Any] = tuple
    Shared: ClassVar[Any] = Shared
    state_version: ClassVar[int] = 1
    _activity: ClassVar[str] = "solving"  # what progress says of its rounds
    _takes_zero_data: ClassVar[Any] = False  # whether its parameters hold data, such as labels
    _ignores_offsets: ClassVar[bool] = False  # whether its prior is flat where R x = 0
    _skips_empty_vectors: ClassVar[bool] = False  # which then come back as NaN
    # Whether the arrays of its statistics and shared state stay on an accelerator, in one process.
    _keeps_arrays: ClassVar[bool] = False
    _learns_its_model: ClassVar[bool] = False  # so no stages fit the noise model or the operator
    # The path among its parameters to one that only lengthens the last stage, such as a number of
    # draws. A finished run then keeps a checkpoint, from which a longer one goes on.
    _length: ClassVar[tuple[str, ...]] = ()
    # Whether all copies of a problem are alike up to the first round of the last stage, so that one
    # of them can get there for all.
    _shares_start: ClassVar[bool] = False

    def _amended(self, info: ProblemInfo) -> ProblemInfo:
        """`info` with what the parameters add to it, for all stages."""
        return info

    def stages(self, info: ProblemInfo) -> Sequence[Stage]:
        return [info.stage(self, 1e-6 if info.exact else 1e-4, 1000)]

    def _is_needed(self, info: ProblemInfo, shared: State) -> bool:
        """Whether its stage runs, after those that have left `shared`."""
        return True

    def prepare(self, info: ProblemInfo, group: AnyGroup) -> AnyGroup:
        return group

    def init_local(self, info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> Reply:
        return local, None

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> State:
        return shared

    def local_step(self, info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> Reply:
        return local, None

    @abstractmethod
    def global_step(
        self, info: ProblemInfo, shared: State, statistics: State
    ) -> tuple[State, Round]:
        """On the driver: the next shared state, and what there is to say of the round."""

    def local_result(
        self, info: ProblemInfo, group: AnyGroup, local: State, shared: State
    ) -> Result:
        return Result()

    def global_result(self, info: ProblemInfo, shared: State, statistics: State) -> Result:
        return Result()
