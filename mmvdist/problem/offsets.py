"""Offsets: the part of a signal that lies in the transform's null space, such as a constant.

The prior does not see an offset, yet a large one would dominate the scale of the data. So it is
fitted to the data and subtracted before solving, and added to the solution afterwards.
"""

import numpy as np

from mmvdist.precision import in_precision_of


def split_offset(
    y: np.ndarray, basis: np.ndarray, images: np.ndarray, real: bool, least_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The data of one vector without its offset, and that offset as a signal.

    Args:
        y: The data, with zeros where nothing was measured.
        basis: Signals that span the null space, along the first axis.
        images: The forward operator applied to each of those signals.
        real: Whether the offset must be real.
        least_share: An offset that explains a smaller share of the energy of `y` is left in it.
    """
    matrix = images.reshape(len(basis), y.size).T
    amounts = _least_squares(matrix, y.ravel(), real)
    rest = y - (matrix @ amounts).reshape(y.shape)
    share_left = np.linalg.norm(rest) ** 2 / (np.linalg.norm(y.astype(complex)) ** 2 or 1)
    # Data that are all offset would leave only rounding errors to take a scale from.
    rounding = np.finfo(y.dtype).eps ** 2 * 100
    if not rounding < share_left <= 1 - least_share:
        rest, amounts = y, 0 * amounts
    return in_precision_of(rest, y.dtype), np.tensordot(amounts, basis, 1)


def _least_squares(matrix: np.ndarray, y: np.ndarray, real: bool) -> np.ndarray:
    if real:
        matrix, y = (np.concatenate([each.real, each.imag]) for each in (matrix, y))
    return np.linalg.lstsq(matrix, y)[0]
