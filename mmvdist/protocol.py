"""The types that pass between a `Method` and the engine: what a hook is given, and returns.

Hooks compute in working units, in which the data and x are near 1. `ProblemInfo` has the factors
that convert them to the data's units.
"""

from mmvdist.linalg.group import Group
from mmvdist.messages import Output, ProblemInfo, Result, Round, Stage
from mmvdist.reductions import Concatenated, DriverOnly, Max, Same, Sum

__all__ = ["Group", "Output", "ProblemInfo", "Result", "Round", "Stage"]
__all__ += ["Concatenated", "DriverOnly", "Max", "Same", "Sum"]  # the declarations of fields
