"""Tiles of a series side by side, as (image, pixel of a tile, tile), so that loops run over tiles.

Images come in pairs: a vector's real and imaginary part. `places` (pixel of a tile · tile) says
where each entry lies in a flat image.
"""

from numpy.typing import NDArray

from mmvdist.kernels.compiler import kernel


@kernel
def cut(images: NDArray, places: NDArray, tiles: NDArray) -> None:
    for number in range(len(images)):
        image, own = images[number], tiles[number]
        for i in range(len(places)):
            own[i] = image[places[i]]


@kernel
def paste(tiles: NDArray, places: NDArray, images: NDArray) -> None:
    """Add the transpose of `cut` to `images`."""
    for number in range(len(images)):
        image, own = images[number], tiles[number]
        for i in range(len(places)):
            image[places[i]] += own[i]


@kernel
def mix(bases: NDArray, tiles: NDArray, out: NDArray) -> None:
    """out[c] = Σ_k bases[c, k] · tiles[k] in complex numbers. `bases` is (c, k, 2, tile)."""
    count, _, _, lanes = bases.shape
    for c in range(count):
        for start in range(0, tiles.shape[1], lanes):
            real, imaginary = out[2 * c, start:], out[2 * c + 1, start:]
            for i in range(lanes):
                real[i], imaginary[i] = 0, 0
            for k in range(count):
                a, b = bases[c, k, 0], bases[c, k, 1]
                one, other = tiles[2 * k, start:], tiles[2 * k + 1, start:]
                for i in range(lanes):
                    p, q, u, v = a[i], b[i], one[i], other[i]
                    real[i] = real[i] + p * u - q * v
                    imaginary[i] = imaginary[i] + p * v + q * u
