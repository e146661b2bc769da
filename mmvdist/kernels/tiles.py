"""The change of basis across a series' vectors, with eight tiles in the lanes of a register."""

from numpy.typing import NDArray

from mmvdist.kernels.compiler import kernel
from mmvdist.kernels.lanes import LANES, load, store, zeros


@kernel
def mix(bases: NDArray, values: NDArray, out: NDArray) -> None:
    """out[c] = Σ_k bases[c, k] · values[k] in complex numbers, for each pixel of each tile.

    `bases` is (c, k, part, tile), and the others are (vector · part, pixel of a tile · tile).
    Two pixels go at once, so that no sum waits for its own last term.
    """
    count, tiles, size = len(bases), bases.shape[3], values.shape[1]
    for first in range(0, size, 2 * tiles):
        for tile in range(0, tiles, LANES):
            at = first + tile
            for c in range(count):
                real = imaginary = next_real = next_imaginary = zeros()
                for k in range(count):
                    entry, source = 2 * (c * count + k) * tiles + tile, 2 * k * size + at
                    a, b = load(bases, entry), load(bases, entry + tiles)
                    u, v = load(values, source), load(values, source + size)
                    real, imaginary = real + a * u - b * v, imaginary + a * v + b * u
                    u, v = load(values, source + tiles), load(values, source + size + tiles)
                    next_real = next_real + a * u - b * v
                    next_imaginary = next_imaginary + a * v + b * u
                target = 2 * c * size + at
                store(out, target, real)
                store(out, target + size, imaginary)
                store(out, target + tiles, next_real)
                store(out, target + size + tiles, next_imaginary)
