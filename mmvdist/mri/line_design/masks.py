"""The usual ways to choose phase-encode lines.

They are the rivals of a design in Seeger and Nickisch (2011), section 7.4. The centre of k-space is
at `size // 2`.
"""

import numpy as np

from mmvdist.arrays import Mask
from mmvdist.errors import InputError
from mmvdist.parameters import check_count


def low_pass(size: int, lines: int) -> Mask:
    """The `lines` central ones of `size` lines."""
    check_lines(size, lines, 0)
    first = size // 2 - lines // 2
    return (first <= np.arange(size)) & (np.arange(size) < first + lines)


def equispaced(size: int, lines: int, *, start: int = 32) -> Mask:
    """The `start` central lines, and others evenly spread over the rest, to make `lines`."""
    mask, rest = _centre(size, lines, start)
    places = (np.arange(lines - start) + 0.5) * len(rest) / max(lines - start, 1)
    mask[rest[places.astype(int)]] = True
    return mask


def variable_density(
    size: int, lines: int, *, start: int = 32, power: float = 4.0, seed: int = 0
) -> Mask:
    """The `start` central lines, and others drawn at random, to make `lines`.

    A line's weight is (1 − r) ^ `power`, where r runs from 0 at the centre to 1 past the edge.
    """
    mask, rest = _centre(size, lines, start)
    if not (isinstance(power, int | float | np.number) and 0 <= power < np.inf):
        raise InputError(f"power must be a number that is not negative; it is {power!r}")
    # The largest log weights under Gumbel noise are a draw without replacement.
    keys = power * np.log1p(-abs(rest - size // 2) / (size // 2 + 1))
    keys += np.random.default_rng(seed).gumbel(size=len(rest))
    mask[rest[np.argsort(-keys)[: lines - start]]] = True
    return mask


def _centre(size: int, lines: int, start: int) -> tuple[Mask, np.ndarray]:
    """The mask of the `start` central lines, and the indices of all other lines."""
    check_lines(size, lines, start)
    mask = low_pass(size, start)
    return mask, np.flatnonzero(~mask)


def check_lines(size: int, lines: int, start: int) -> None:
    """Raise an `InputError` unless these are counts with `start` ≤ `lines` ≤ `size`."""
    for name, value in (("size", size), ("lines", lines), ("start", start)):
        check_count(name, value, least=0)
    if lines > size:
        raise InputError(f"{lines} lines are asked for and only {size} exist: ask for fewer")
    if start > lines:
        raise InputError(
            f"the {lines} lines include the {start} central ones: ask for more lines, or for "
            "fewer central ones with --start (start=)"
        )
