"""The noise level, for methods that need it before they start."""

from dataclasses import dataclass

from mmvdist.methods.evidence import TINY, Evidence
from mmvdist.protocol import State, Stopping, Summary


@dataclass(frozen=True, eq=False)
class NoiseLevel(Evidence):
    """A stage that leaves "noise", the factor on the groups' noise variances, in the shared state.

    A MAP estimate cannot find the noise level: it can always fit the data better, and drive the
    level to zero. The evidence counts the degrees of freedom that the fit has used up.
    """

    preliminary = True

    def stopping(self, summary: Summary) -> Stopping:
        return Stopping(None, 100 if summary.exact else 25)

    def update(self, summary: Summary, shared: State, statistics: State) -> tuple[State, State]:
        state, record = super().update(summary, shared, statistics)
        # MacKay's update has the fixed points of EM's, and reaches them in far fewer rounds.
        unused = max(summary.measurements - statistics["fit"] / shared["noise"], 1.0)
        noise = max(statistics["misfit"] / unused, shared["noise"] / 2, TINY)
        if statistics["round"] + 1 == self.stopping(summary).max_rounds:
            return {"noise": noise}, record
        return state | {"noise": noise}, record
