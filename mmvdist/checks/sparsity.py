"""Whether a selection of rows can be believed: that the signals are sparse, and the noise is known.

A wrong forward operator, or a signal that is not sparse, leaves no trace in the residuals: more
rows come into use until the data fit. So the selection is set against a dense prior, which spreads
the same total variance evenly over all rows.
"""

import math

from mmvdist.messages import ProblemInfo

MOST_USED = 0.8  # of the measurements: a fit that uses up more leaves too few to show the noise
# Of the degrees of freedom that the dense prior uses. Past about half, other sets of rows fit too.
MOST_FREEDOM = 0.55
MOST_LOSS = 0.35  # in the log evidence against the dense prior, for each such degree of freedom
FEW_ROWS = 5  # if the data determine fewer, the comparison says nothing
DETERMINED = 0.9  # if they determine this share of all rows, no prior matters
MOSTLY_NOISE = 0.6  # of the data's power


def noise_doubts(used: float, noise_factor: float = 0.0) -> tuple[str, ...]:
    """For an unknown noise level, from the share of the measurements that the fit has `used`."""
    if used > MOST_USED:
        cause = "the signals can fit nearly all measurements"
    elif noise_factor > 0.99:
        cause = "no row stands out, so all of the data were taken for noise"
    else:
        return ()
    return (
        f"the data cannot tell the noise level: {cause}; give noise_variance, or a transform in "
        "which the signals are sparser",
    )


def sparsity_doubts(
    info: ProblemInfo, noise_factor: float, used: float, freedom: float, loss: float
) -> tuple[str, ...]:
    """For a selection that has `used` a share of the measurements.

    The dense prior has `freedom` degrees of freedom, and its log evidence is higher by `loss`.
    """
    # Under any prior, both fits spend a degree of freedom on each signal that the transform misses.
    unseen = max(info.unknowns - math.prod(info.rows) * info.components, 0)
    rows = (freedom - unseen) / info.components
    is_telling = FEW_ROWS <= rows <= DETERMINED * math.prod(info.rows)
    share = (used * info.measurements - unseen) / (freedom - unseen) if is_telling else 0.0
    # With few measurements, a dense signal looks just like noise.
    can_hide = info.noise_variance is None and info.measurements < info.unknowns
    loses_clearly = is_telling and loss > MOST_LOSS * freedom
    may_be_hidden = can_hide and noise_factor > MOSTLY_NOISE and loss > 0
    if share > MOST_FREEDOM:
        seen = f"about {share * rows:.0f} rows are in use, of the {rows:.0f} that the data can tell"
    elif loses_clearly or may_be_hidden:
        seen = "one variance for all rows explains the data better"
    else:
        return ()
    return (
        f"the signals do not look sparse, since {seen}: check the forward operator and any "
        "noise_variance, choose a transform in which they are sparser, or measure more",
    )
