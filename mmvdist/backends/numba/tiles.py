"""The change of basis across a series' vectors, with eight tiles in the lanes of a register."""

from numpy.typing import NDArray

from mmvdist.backends.numba.compiler import kernel
from mmvdist.backends.numba.lanes import LANES, load, store, zeros


@kernel
def mix(bases: NDArray, transpose: bool, values: NDArray, out: NDArray) -> None:
    """out[c] = Σ_k bases[c, k] · values[k], for each pixel of each tile.

    Four pixels go at once, so that no sum waits for its own last term.
    """
    count, tiles, size = len(bases), bases.shape[2], values.shape[1]
    row_step, column_step = (tiles, count * tiles) if transpose else (count * tiles, tiles)
    for tile in range(0, tiles, LANES):
        for at in range(tile, size, 4 * tiles):
            for c in range(count):
                first = second = third = fourth = zeros(out)
                for k in range(count):
                    entry = load(bases, c * row_step + k * column_step + tile)
                    source = k * size + at
                    first = first + entry * load(values, source)
                    second = second + entry * load(values, source + tiles)
                    third = third + entry * load(values, source + 2 * tiles)
                    fourth = fourth + entry * load(values, source + 3 * tiles)
                target = c * size + at
                store(out, target, first)
                store(out, target + tiles, second)
                store(out, target + 2 * tiles, third)
                store(out, target + 3 * tiles, fourth)
