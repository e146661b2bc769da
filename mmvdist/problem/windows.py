"""Windows: the runs of vectors within which a local covariance is learned.

Its cost for each vector grows with their number, so a long series is cut into windows of about
equal length. Time and memory then grow in proportion to the series' length.
"""

import math

from mmvdist.errors import InputError

WINDOW = 32  # the most vectors in one window
LONGEST = 1000  # the most vectors in a series, all of which one worker must hold
BYTES = 1400  # for each pixel of each vector in the window that is being solved


def window_of(vector: int, vectors: int) -> int:
    """The number of the window in which a vector lies."""
    return vector * math.ceil(vectors / WINDOW) // vectors


def window_bytes(pixels: int, vectors: int) -> int:
    """The scratch memory that the longest window needs in a round."""
    return BYTES * pixels * math.ceil(vectors / math.ceil(vectors / WINDOW))


def check_length(vectors: int) -> None:
    if vectors > LONGEST:
        raise InputError(
            f"a covariance is learned across at most {LONGEST} vectors, and there are {vectors}: "
            "cut the series into a batch of shorter ones, or share only the variances with "
            "ImagePrior(group_covariance=None)"
        )
