"""All stages of a run: those of a noise model that the user has named, and then the method's."""

from collections.abc import Sequence

from mmvdist.messages import ProblemInfo, Stage
from mmvdist.methods.base import Rounds


def stages_of(method: Rounds, info: ProblemInfo) -> Sequence[Stage]:
    own = method.stages(info)
    if info.noise.model in ("auto", "white"):
        return own
    from mmvdist.methods.noise.choice import named_stages  # it needs JAX, and a scan does not

    return [*named_stages(method, info), *own]
