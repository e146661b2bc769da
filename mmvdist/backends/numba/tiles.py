"""The change of basis across a series' vectors, with eight tiles in the lanes of a register."""

from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import kernel
from mmvdist.backends.numba.lanes import LANES, add_multiple, load, load_four, store, zeros


@kernel
def mix(bases: NDArray, transpose: bool, values: NDArray, out: NDArray) -> None:
    """out[c] = Σ_k bases[c, k] · values[k], for each pixel of each tile.

    Two rows and four pixels go at once, so that each number that is loaded serves several sums.
    """
    count, tiles, size = len(bases), bases.shape[2], values.shape[1]
    row_step, column_step = (tiles, count * tiles) if transpose else (count * tiles, tiles)
    for tile in range(0, tiles, LANES):
        for at in range(tile, size, 4 * tiles):
            for c in range(0, count, 2):
                below, zero = min(c + 1, count - 1), zeros(out)
                upper = lower = zero, zero, zero, zero
                for k in range(count):
                    pixels, column = load_four(values, k * size + at, tiles), k * column_step + tile
                    upper = add_multiple(upper, load(bases, c * row_step + column), pixels)
                    lower = add_multiple(lower, load(bases, below * row_step + column), pixels)
                for place in range(4):
                    store(out, c * size + at + place * tiles, upper[place])
                    store(out, below * size + at + place * tiles, lower[place])
