"""All stages of a run: those of an unknown operator, of a named noise model, and of the method."""

from collections.abc import Sequence

from mmvdist.messages import ProblemInfo, Stage
from mmvdist.methods.base import Rounds


def stages_of(method: Rounds, info: ProblemInfo) -> Sequence[Stage]:
    """The first two kinds are imported only for a run that has them, since they need JAX."""
    stages = list(method.stages(info))
    if method._learns_its_model:
        return stages
    if info.noise.model not in ("auto", "white"):
        from mmvdist.methods.noise.choice import named_stages

        stages = named_stages(method, info) + stages
    if info.parameter_prior is not None:
        from mmvdist.methods.operator.stages import operator_stages

        stages = operator_stages(method) + stages
    return stages
