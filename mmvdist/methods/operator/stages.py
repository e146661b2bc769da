"""The stages that learn an operator before a method runs, and what the result says of it."""

import numpy as np

from mmvdist.messages import (
    LearnedOperator,
    ProblemInfo,
    Reply,
    Result,
    Round,
    Stage,
    State,
)
from mmvdist.methods.base import Rounds, Shared
from mmvdist.methods.image.evidence import ImageEvidence
from mmvdist.methods.operator.fitting import TOLERANCE, OperatorFit, Restart, best
from mmvdist.methods.operator.images import ImageOperatorFit
from mmvdist.methods.operator.scoring import row_sets
from mmvdist.outputs import AnyGroup

BESIDE = 4.0  # standard deviations
UNSETTLED = 0.5  # a last step of so many posterior standard deviations


def operator_stages(method: Rounds) -> list[Stage]:
    adoption = Stage(Adoption(), None, 1, preliminary=True)
    if isinstance(method, ImageEvidence):
        return [Stage(ImageOperatorFit(method), TOLERANCE, 80, preliminary=True), adoption]
    fits = OperatorFit(), Restart(BESIDE), Restart(-BESIDE)
    return [*(Stage(fit, TOLERANCE, 300, preliminary=True) for fit in fits), adoption]


class Adoption(Rounds):
    """Gives all later stages the learned operator, and reports it. It has nothing to iterate."""

    def init_local(self, info: ProblemInfo, group: AnyGroup, local: State, shared: State) -> Reply:
        estimate, sets = best(info, shared).estimate, row_sets(group)
        if not sets:  # this group's operator is known
            return None, None
        rows = np.stack([np.broadcast_to(own, len(local.fit.x)) for own in sets], 1)
        sizes, directions = np.linalg.eigh(estimate.covariance[rows])
        roots = directions * np.sqrt(sizes.clip(0))[..., None, :]
        responses = np.stack(local.responses, 1)
        by_row = responses.reshape(*roots.shape[:3], -1)
        errors = (roots.mT @ by_row).reshape(responses.shape).astype(responses.dtype)
        learned = LearnedOperator(rows, estimate.values[rows], errors)
        doubt = (
            "the forward operator's parameters did not settle: give a closer guess or a smaller "
            "std, or fewer parameters"
        )
        return None, Result(operator=learned, doubts=(doubt,) if estimate.moved > UNSETTLED else ())

    def global_step(self, info: ProblemInfo, shared: State, sums: State) -> tuple[State, Round]:
        prior, estimate = info.parameter_prior, best(info, shared).estimate
        assert prior is not None
        variables = {
            "forward_parameters": prior.output(estimate.values),
            "forward_parameters_std": prior.output(estimate.std),
        }
        return Shared(), Round(variables=variables, final=True)
