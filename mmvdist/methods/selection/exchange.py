"""Which other groups of rows could stand in for those that a selection has put in use.

Neighbouring dipoles look alike to the sensors, and a selection settles on one of them early. So
each source that it has found is taken out in turn, and all groups compete for its place by their
exact evidence. The source is then spread over them by their probabilities, as in the sum of single
effects of Wang et al. (2020). That moves a misplaced source, and shows where the data cannot tell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from mmvdist.linalg.data_space import DataSpace, Directions
from mmvdist.linalg.group import Group
from mmvdist.messages import ProblemInfo, Reply, Round, Stage, State
from mmvdist.methods.base import Rounds
from mmvdist.methods.selection.expectation import TINY
from mmvdist.methods.selection.row_odds import Selection, odds_against
from mmvdist.reductions import DriverOnly

SWEEPS = 4  # over all sources
LARGEST_GROUP = 32  # rows; the cost grows with the square of this
STEPS = 30  # of MacKay's rule, which find the best θ of each group


class Sources(NamedTuple):
    theta: NDArray
    noise_factor: float
    selection: DriverOnly[Selection]
    without: NDArray  # θ without the source whose turn it is
    background: DriverOnly[NDArray]  # θ without any source
    probabilities: DriverOnly[NDArray]  # (source, group): that the source lies there
    variances: DriverOnly[NDArray]  # (source, group): its θ if it does


def exchange_stages(info: ProblemInfo) -> list[Stage]:
    groups = info.row_groups
    if groups.numbers is None or not info.in_data_space or np.max(groups.sizes) > LARGEST_GROUP:
        return []
    return [Stage(Exchange(), None, SWEEPS * groups.numbers.size, preliminary=True)]


class Exchange(Rounds):
    """A round finds the place of one source anew."""

    Shared = Sources

    def _is_needed(self, info: ProblemInfo, shared: State) -> bool:
        return bool((shared.selection.in_use > 0.5).any())

    def prepare(self, info: ProblemInfo, group: Group) -> DataSpace:
        return DataSpace.build(group)

    def init_global(self, info: ProblemInfo, shared: State, statistics: State) -> Sources:
        firsts, in_use = info.row_groups.members[:, 0], shared.selection.in_use > 0.5
        sources = np.flatnonzero(in_use.flat[firsts])
        probabilities = 1.0 * (sources[:, None] == np.arange(len(firsts)))
        background = np.where(in_use, TINY, shared.theta)
        variances = probabilities * shared.theta.flat[firsts]
        theta, factor, selection = shared.theta, shared.noise_factor, shared.selection
        start = Sources(theta, factor, selection, theta, background, probabilities, variances)
        return _spread(info, start, turn=0)

    def local_step(
        self, info: ProblemInfo, group: DataSpace, local: State, shared: Sources
    ) -> Reply:
        return None, group.directions(shared.without, shared.noise_factor, info.row_groups.members)

    def global_step(
        self, info: ProblemInfo, shared: Sources, seen: Directions
    ) -> tuple[Sources, Round]:
        sources, sizes = len(shared.probabilities), (info.row_groups.members >= 0).sum(1)
        best, gains = _best_variances(seen)
        log_odds = gains - odds_against(shared.selection.share, info.components * sizes)
        probabilities, variances = shared.probabilities.copy(), shared.variances.copy()
        # The last choice is that the source is not needed at all.
        probabilities[info.round % sources] = softmax(np.append(log_odds, 0))[:-1]
        variances[info.round % sources] = best
        moved = shared._replace(probabilities=probabilities, variances=variances)
        is_over = info.round + 1 >= SWEEPS * sources
        return _spread(info, moved, (info.round + 1) % sources), Round(final=is_over)


def _spread(info: ProblemInfo, shared: Sources, turn: int) -> Sources:
    """With θ and the rows' probabilities that follow from the sources."""
    numbers, each = info.row_groups.numbers, shared.probabilities * shared.variances
    in_use = 1 - np.prod(1 - shared.probabilities, 0)
    return shared._replace(
        theta=shared.background + each.sum(0)[numbers],
        without=shared.background + np.delete(each, turn, 0).sum(0)[numbers],
        selection=shared.selection._replace(in_use=in_use[numbers]),
    )


def _best_variances(seen: Directions) -> tuple[NDArray, NDArray]:
    """For each group, the θ that it would take, and what that gains in the log evidence."""
    precisions, energies, counts = seen.precisions, seen.energies, seen.counts[:, None, None]

    def total(values: NDArray) -> NDArray:
        return values.sum((0, 2))

    theta = total(energies) / np.maximum(total(counts * precisions**2), TINY)
    for _ in range(STEPS):
        left = 1 / (1 + theta[:, None] * precisions)
        theta *= total(energies * left**2) / np.maximum(total(counts * precisions * left), TINY)
    left = 1 / (1 + theta[:, None] * precisions)
    return theta, total(theta[:, None] * energies * left + counts * np.log(left)) / 2
